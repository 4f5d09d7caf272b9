//! Where the database is, and connections to it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::{FutureExt, select_ok};
use tokio::time::{sleep, timeout};
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::error::DatabaseError;
use super::tls::Trust;
use crate::formats::Source;

const CONNECT_TIME: Duration = Duration::from_secs(3);
/// A host that accepts and then stays silent holds an attempt up. So with several hosts, further
/// attempts follow this closely, each with the hosts in another order.
const ATTEMPTS: u32 = 8;
const ATTEMPT_GAP: Duration = Duration::from_millis(250);
/// A connection whose packets go unanswered for this long is given up.
const SILENCE: Duration = Duration::from_secs(10);

/// What the fence and the promise of durability rest on, whatever the server's defaults are. A
/// statement that we have given up on must not go on waiting, and so use up the connections.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SET lock_timeout = '2s';
    SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout';
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

/// Changes nothing, and fails unless every right that a leader needs is there.
const RIGHTS: &str = "
    INSERT INTO dagstow_records SELECT * FROM dagstow_records WHERE false;
    UPDATE dagstow_records SET value = value WHERE false;
    DELETE FROM dagstow_records WHERE false;
    INSERT INTO dagstow_leader SELECT * FROM dagstow_leader WHERE false;
    UPDATE dagstow_leader SET term = term WHERE false";

/// Keys are bytes, since names may hold what text columns refuse.
const TABLES: &str = "
    SET LOCAL client_min_messages = warning;
    SELECT pg_advisory_xact_lock(hashtext('dagstow tables'));
    CREATE TABLE IF NOT EXISTS dagstow_records (key bytea PRIMARY KEY, value bytea NOT NULL)
        WITH (fillfactor = 70);
    CREATE TABLE IF NOT EXISTS dagstow_leader (
        is_only_row boolean PRIMARY KEY DEFAULT true CHECK (is_only_row),
        term text NOT NULL UNIQUE,
        expires timestamptz NOT NULL,
        address text NOT NULL,
        pass text NOT NULL)";

#[derive(Clone)]
pub struct Database {
    config: Config,
    password_file: Option<PathBuf>,
    trust: Trust,
}

pub struct Connection {
    pub(super) client: Client,
    _driver: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Database {
    /// Without a password in the URL or the file, that of `PGPASSWORD` is used.
    pub fn new(
        url: &str,
        password_file: Option<&Path>,
        authority: Option<&Path>,
    ) -> Result<Self, DatabaseError> {
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            let advice = "it must be postgres://USER@HOST:PORT/DATABASE";
            return Err(DatabaseError::Settings(advice.to_owned()));
        }
        let (url, trust) = Trust::split_from(url, authority);
        let mut config: Config = url.parse()?;
        if config.get_hosts().is_empty() {
            return Err(DatabaseError::Settings("the URL names no host".to_owned()));
        }
        if let Some(password) = std::env::var_os("PGPASSWORD")
            && config.get_password().is_none()
        {
            config.password(password.as_encoded_bytes());
        }
        if trust != Trust::Anyone {
            if config.get_ssl_mode() == SslMode::Disable {
                let conflict = "sslmode=disable contradicts an authority for the certificate";
                return Err(DatabaseError::Settings(conflict.to_owned()));
            }
            config.ssl_mode(SslMode::Require);
        }
        config
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            .load_balance_hosts(LoadBalanceHosts::Random)
            .connect_timeout(CONNECT_TIME)
            .tcp_user_timeout(SILENCE)
            .keepalives_idle(SILENCE);
        Ok(Self { config, password_file: password_file.map(Path::to_owned), trust })
    }

    /// Whether another machine could pose as the database.
    pub fn is_unverified(&self) -> bool {
        let is_remote = |host: &Host| match host {
            Host::Tcp(name) => {
                name != "localhost"
                    && !name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
            }
            Host::Unix(_) => false,
        };
        self.trust == Trust::Anyone && self.config.get_hosts().iter().any(is_remote)
    }

    /// Makes do with a server that takes no writes.
    pub fn for_reading(mut self) -> Self {
        self.config.target_session_attrs(TargetSessionAttrs::Any);
        self
    }

    /// Reads the password and the authority afresh, so that they can be rotated.
    pub async fn connect(&self) -> Result<Connection, DatabaseError> {
        self.connect_as("dagstow").await
    }

    pub(super) async fn connect_as(&self, name: &str) -> Result<Connection, DatabaseError> {
        let mut config = self.config.clone();
        config.application_name(name);
        if let Some(path) = &self.password_file {
            config.password(password(path)?);
        }
        let tls = MakeRustlsConnect::new(self.trust.client_config()?);
        let (config, tls, hosts) = (&config, &tls, config.get_hosts().len() as u32);
        let attempt = |number| async move {
            sleep(ATTEMPT_GAP * number).await;
            let (client, driver) = config.connect(tls.clone()).await?;
            let driver = AbortOnDropHandle::new(tokio::spawn(driver));
            client.batch_execute(SESSION).await?;
            Ok::<_, DatabaseError>(Connection { client, _driver: driver })
        };
        let attempts = (0..if hosts > 1 { ATTEMPTS } else { 1 }).map(|it| attempt(it).boxed());
        Ok(timeout(CONNECT_TIME * (hosts + 1), select_ok(attempts)).await??.0)
    }
}

impl Connection {
    /// Needs the right to create tables only if they are missing.
    pub async fn create_tables(&self) -> Result<(), DatabaseError> {
        let create = async {
            let missing = "SELECT WHERE to_regclass(quote_ident(current_schema()) || '.dagstow_leader') IS NULL";
            if !self.client.query_typed(missing, &[]).await?.is_empty() {
                self.client.batch_execute(TABLES).await?;
            }
            Ok(self.client.batch_execute(RIGHTS).await?)
        };
        timeout(SILENCE, create).await?
    }
}

/// The first line of the file.
fn password(path: &Path) -> Result<String, DatabaseError> {
    let name = path.display().to_string();
    let bytes =
        std::fs::read(path).map_err(|error| DatabaseError::Settings(format!("{name}: {error}")))?;
    let source = Source::new(name, bytes);
    let text = source.text().map_err(|error| DatabaseError::Settings(error.to_string()))?;
    Ok(text.lines().next().unwrap_or_default().to_owned())
}
