//! Which certificates the database may show. `sslmode` means what it means to libpq, except that
//! whenever the authority is checked, so is the host's name.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::error::DatabaseError;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Trust {
    Anyone,
    System,
    Authority(PathBuf),
}

impl Trust {
    /// Takes the parameters that the client crate does not know out of the URL.
    pub fn split_from(url: &str, authority: Option<&Path>) -> (String, Self) {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut trust, mut kept) = (Self::Anyone, Vec::new());
        for pair in query.split('&') {
            let Some((key, value)) = form_urlencoded::parse(pair.as_bytes()).next() else {
                continue;
            };
            match (&*key, &*value) {
                ("sslrootcert", "system") => trust = Self::System,
                ("sslrootcert", path) => trust = Self::Authority(path.into()),
                ("sslmode", "verify-ca" | "verify-full") if trust == Self::Anyone => {
                    trust = Self::System;
                }
                ("sslmode", "verify-ca" | "verify-full") => {}
                _ => kept.push(pair),
            }
        }
        let url =
            if kept.is_empty() { base.to_owned() } else { format!("{base}?{}", kept.join("&")) };
        (url, authority.map_or(trust, |path| Self::Authority(path.to_owned())))
    }

    pub fn client_config(&self) -> Result<ClientConfig, DatabaseError> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| DatabaseError::Settings(error.to_string()))?;
        let certificates = match self {
            Self::Anyone => {
                let verifier = Arc::new(AnyCertificate(algorithms));
                let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
                return Ok(builder.with_no_client_auth());
            }
            Self::System => rustls_native_certs::load_native_certs().certs,
            Self::Authority(path) => CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| self.unusable(error))?,
        };
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(certificates) {
            (0, _) => Err(self.unusable("no certificate was found")),
            _ => Ok(builder.with_root_certificates(roots).with_no_client_auth()),
        }
    }

    fn unusable(&self, cause: impl Display) -> DatabaseError {
        DatabaseError::Settings(match self {
            Self::Authority(path) => format!("{path:?} cannot be used for TLS: {cause}"),
            _ => format!("the system's authorities cannot be used for TLS: {cause}"),
        })
    }
}

/// Encrypts, and leaves open who is at the other end.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
