//! The way to a running service.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::api;
use crate::cli::failure::with_causes;
use crate::cli::{Failure, inputs};
use crate::proto::scheduler_service_client::SchedulerServiceClient;

pub type Client = SchedulerServiceClient<InterceptedService<Channel, Bearer>>;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// The service's gRPC address: HOST:PORT, https://HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDRESS", default_value = api::DEFAULT_GRPC_ADDR)]
    server: String,
    /// A file whose first line is a bearer token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust this authority
    #[arg(long, value_name = "PEM")]
    server_ca: Option<PathBuf>,
    /// The certificate to show for mutual TLS
    #[arg(long, value_name = "PEM", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

impl ConnectionArgs {
    pub async fn connect(&self) -> Result<Client, Failure> {
        let bearer = self.bearer()?;
        let channel = self.endpoint()?.connect().await.map_err(|error| self.unreachable(&error))?;
        if self.is_secure() {
            // In TLS 1.3, a client learns only from its first call that it was turned away.
            let probe =
                HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
            if let Some(cause) = probe.as_ref().err().and_then(Error::source) {
                return Err(self.turned_away(&with_causes(cause)));
            }
        }
        Ok(SchedulerServiceClient::with_interceptor(channel, bearer)
            .max_decoding_message_size(usize::MAX))
    }

    fn unreachable(&self, error: &tonic::transport::Error) -> Failure {
        let cause = with_causes(error);
        let advice = if cause.contains("received fatal alert") {
            return self.turned_away(&cause);
        } else if cause.contains("received corrupt message") {
            "; it does not seem to use TLS"
        } else if cause.contains("invalid peer certificate") {
            "; --server-ca must be the authority of its certificate, and --server a name in it"
        } else {
            ""
        };
        Failure::Runtime(format!("cannot reach {}: {cause}{advice}", self.server))
    }

    fn turned_away(&self, cause: &str) -> Failure {
        let advice = match self.client_cert {
            Some(_) => "it does not seem to accept the certificate of --client-cert",
            None => "it seems to demand a certificate, so give --client-cert and --client-key",
        };
        Failure::Runtime(format!("{} ended the TLS handshake ({cause}); {advice}", self.server))
    }

    fn is_secure(&self) -> bool {
        self.server_ca.is_some() || self.client_cert.is_some() || self.server.starts_with("https:")
    }

    fn endpoint(&self) -> Result<Endpoint, Failure> {
        let is_secure = self.is_secure();
        let address = match self.server.rsplit("://").next() {
            Some(host) if !self.server.starts_with("unix:") => {
                format!("{}://{host}", if is_secure { "https" } else { "http" })
            }
            _ => self.server.clone(),
        };
        let endpoint = Endpoint::from_shared(address)
            .map_err(|_| Failure::Usage(format!("{:?} is not an address", self.server)))?
            .connect_timeout(Duration::from_secs(10))
            .http2_keep_alive_interval(Duration::from_secs(30));
        if !is_secure {
            return Ok(endpoint);
        }
        let mut tls = match &self.server_ca {
            Some(path) => ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(inputs::load(path)?.bytes)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((cert, key)) = self.client_cert.as_ref().zip(self.client_key.as_ref()) {
            tls = tls
                .identity(Identity::from_pem(inputs::load(cert)?.bytes, inputs::load(key)?.bytes));
        }
        endpoint.tls_config(tls).map_err(Failure::runtime)
    }

    fn bearer(&self) -> Result<Bearer, Failure> {
        let Some(path) = &self.token_file else { return Ok(Bearer(None)) };
        let source = inputs::load(path)?;
        let text = source.text()?;
        let token =
            api::token_lines(&text).next().and_then(|(_, line)| line.split_whitespace().next());
        let value = token.and_then(|token| format!("Bearer {token}").parse().ok());
        value
            .map(|value| Bearer(Some(value)))
            .ok_or_else(|| Failure::Usage(format!("{} holds no token", source.name)))
    }
}

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}
