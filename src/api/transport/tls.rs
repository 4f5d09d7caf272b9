use std::error::Error;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig};

pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With it, every client needs a certificate from this authority.
    pub client_ca: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("{path:?} cannot be used for TLS: {problem}")]
pub struct TlsError {
    path: PathBuf,
    problem: String,
}

pub struct Tls {
    files: TlsFiles,
    config: RwLock<Arc<ServerConfig>>,
}

impl Tls {
    pub fn load(files: TlsFiles) -> Result<Self, TlsError> {
        Ok(Self { config: RwLock::new(files.config()?), files })
    }

    /// Takes up renewed certificates, and keeps the earlier ones if the files are bad.
    pub fn reload(&self) -> Result<(), TlsError> {
        let fresh = self.files.config()?;
        *self.config.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        Ok(())
    }

    pub(super) fn config(&self) -> Arc<ServerConfig> {
        self.config.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl TlsFiles {
    fn config(&self) -> Result<Arc<ServerConfig>, TlsError> {
        let verifier = match &self.client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => client_verifier(certificates(path)?).map_err(blame(path))?,
        };
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(blame(&self.key))?;
        server_config(certificates(&self.certificate)?, key, verifier)
            .map_err(blame(&self.certificate))
    }
}

pub(super) fn client_verifier(
    authorities: Vec<CertificateDer>,
) -> Result<Arc<dyn ClientCertVerifier>, Box<dyn Error + Send + Sync>> {
    let mut roots = RootCertStore::empty();
    authorities.into_iter().try_for_each(|one| roots.add(one))?;
    Ok(WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build()?)
}

pub(super) fn server_config(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    all.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(blame(path))
}

fn blame<E: Display>(path: &Path) -> impl FnOnce(E) -> TlsError {
    move |error| TlsError { path: path.to_owned(), problem: error.to_string() }
}
