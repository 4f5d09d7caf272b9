//! Finds out who is at the other end of a new connection.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::rustls::server::Acceptor;
use tokio_rustls::server::TlsStream;

use super::listener::Socket;
use super::pass::{self, ReplicaDoor};
use super::tls::Tls;

/// The first byte that a TLS client sends.
const TLS_HANDSHAKE_RECORD: u8 = 22;

/// The handshakes that a port takes.
#[derive(Clone, Default)]
pub struct Doors {
    /// If set, callers must use it.
    pub tls: Option<Arc<Tls>>,
    pub replicas: Option<Arc<ReplicaDoor>>,
}

pub(super) enum Greeted {
    Plain(BufReader<Socket>),
    Secured(TlsStream<BufReader<Socket>>),
    Replica(TlsStream<BufReader<Socket>>),
}

impl Doors {
    pub(super) async fn handshake(&self, socket: Socket) -> io::Result<Greeted> {
        let mut socket = BufReader::with_capacity(1, socket);
        let takes_tls = self.tls.is_some() || self.replicas.is_some();
        if !takes_tls || socket.fill_buf().await? != [TLS_HANDSHAKE_RECORD] {
            return Ok(Greeted::Plain(socket));
        }
        let mut start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let is_replica = start.client_hello().server_name() == Some(pass::NAME);
        let config = match is_replica {
            true => self.replicas.as_ref().and_then(|door| door.config()),
            false => self.tls.as_ref().map(|tls| tls.config()),
        };
        let Some(config) = config else {
            // As any port without TLS would, which clients recognize.
            start.io.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await?;
            return Err(io::Error::other("the client asked for TLS"));
        };
        match start.into_stream(config).into_fallible().await {
            Ok(secured) if is_replica => Ok(Greeted::Replica(secured)),
            Ok(secured) => Ok(Greeted::Secured(secured)),
            Err((error, mut socket)) => {
                // Closing with unread bytes resets the connection, and the client would miss the alert.
                let _ = socket.shutdown().await;
                let _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
                Err(error)
            }
        }
    }
}
