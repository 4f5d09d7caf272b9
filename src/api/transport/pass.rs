//! How replicas know each other. A leader makes up a key and a certificate for its term, and leaves
//! them in the database. Both ends of a relay show them, so it is encrypted and mutually
//! authenticated whatever the port demands of other callers, and never reaches a former leader.

use std::error::Error;
use std::sync::{Arc, PoisonError, RwLock};

use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::tls;

/// The server name by which a replica asks for this handshake.
pub(super) const NAME: &str = "replica.dagstow.invalid";

/// A certificate and its key, as PEM.
pub struct Pass(pub String);

impl Pass {
    pub(in crate::api) fn client_config(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .domain_name(NAME)
            .ca_certificate(Certificate::from_pem(&self.0))
            .identity(Identity::from_pem(&self.0, &self.0))
    }
}

/// Marks the requests of a connection that has shown the pass.
#[derive(Debug, Clone, Copy)]
pub struct FromReplica;

/// Lets in whoever shows the latest pass.
#[derive(Default)]
pub struct ReplicaDoor(RwLock<Option<Arc<ServerConfig>>>);

impl ReplicaDoor {
    #[cfg(feature = "postgres")]
    pub fn issue_pass(&self) -> Result<Pass, Box<dyn Error + Send + Sync>> {
        let made = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
        let pass = made.cert.pem() + &made.signing_key.serialize_pem();
        let certificate = CertificateDer::from_pem_slice(pass.as_bytes())?;
        let key = PrivateKeyDer::from_pem_slice(pass.as_bytes())?;
        let verifier = tls::client_verifier(vec![certificate.clone()])?;
        let config = tls::server_config(vec![certificate], key, verifier)?;
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Some(config);
        Ok(Pass(pass))
    }

    pub(super) fn config(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
