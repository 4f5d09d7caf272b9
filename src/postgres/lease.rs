//! The one row that says who leads. Only the database's clock decides when a lease has expired.

use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::database::Connection;
use super::error::DatabaseError;

/// How long a leader stays one without renewing.
pub const LEASE: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, PartialEq, Eq)]
pub struct Leader {
    /// Is new with each election, and fences the commits.
    pub term: String,
    pub address: String,
    /// What the other replicas prove themselves with.
    pub pass: String,
}

/// The name of the connection on which the leader of `term` commits.
pub fn writer_name(term: &str) -> String {
    format!("dagstow {term}")
}

impl Connection {
    pub async fn leader(&self) -> Result<Option<Leader>, DatabaseError> {
        let query =
            "SELECT term, address, pass FROM dagstow_leader WHERE expires > clock_timestamp()";
        let leader = |row: Row| {
            Ok(Leader { term: row.try_get(0)?, address: row.try_get(1)?, pass: row.try_get(2)? })
        };
        self.ask(query, &[]).await?.map(leader).transpose()
    }

    /// Begins a term, if the last one has expired or is this replica's `former`.
    pub async fn take_lease(
        &self,
        former: &str,
        address: &str,
        pass: &str,
    ) -> Result<Option<String>, DatabaseError> {
        let first = "INSERT INTO dagstow_leader (term, expires, address, pass)
             SELECT 'none', '-infinity', '', '' WHERE NOT EXISTS (SELECT FROM dagstow_leader)
             ON CONFLICT DO NOTHING";
        self.ask(first, &[]).await?;
        let is_vacant = "(expires <= clock_timestamp() OR term = $1)";
        // A commit that is stuck halfway would hold the row. Without the right to end it, we wait.
        let end_writer = format!(
            "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity, dagstow_leader
             WHERE application_name = $2 || term AND {is_vacant}"
        );
        let _ = self.ask(&end_writer, &[former, &writer_name("")]).await;
        let take = format!(
            "UPDATE dagstow_leader
             SET term = gen_random_uuid(), expires = {}, address = $2, pass = $3
             WHERE {is_vacant} RETURNING term",
            expiry()
        );
        let row = self.ask(&take, &[former, address, pass]).await?;
        Ok(row.map(|row| row.try_get(0)).transpose()?)
    }

    pub async fn renew_lease(&self, term: &str) -> Result<(), DatabaseError> {
        let renew = format!(
            "UPDATE dagstow_leader SET expires = {}
             WHERE term = $1 AND expires > clock_timestamp() RETURNING term",
            expiry()
        );
        self.ask(&renew, &[term]).await?.map(drop).ok_or(DatabaseError::Deposed)
    }

    pub async fn resign(&self, term: &str) -> Result<(), DatabaseError> {
        let resign = "UPDATE dagstow_leader SET expires = '-infinity' WHERE term = $1";
        self.ask(resign, &[term]).await.map(drop)
    }

    async fn ask(&self, query: &str, values: &[&str]) -> Result<Option<Row>, DatabaseError> {
        let values: Vec<_> =
            values.iter().map(|value| (value as &(dyn ToSql + Sync), Type::TEXT)).collect();
        Ok(timeout(ANSWER_TIME, self.client.query_typed(query, &values)).await??.pop())
    }
}

fn expiry() -> String {
    format!("clock_timestamp() + interval '{} seconds'", LEASE.as_secs())
}
