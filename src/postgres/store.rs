//! The store of one term.

use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_postgres::types::Type;
use tokio_util::sync::CancellationToken;

use super::database::{Connection, Database};
use super::error::DatabaseError;
use super::lease::writer_name;
use crate::live::store::{Batch, Records, Store, StoreError};

const READ_TIME: Duration = Duration::from_secs(300);
/// A commit gets a second more for each MiB.
const COMMIT_TIME: Duration = Duration::from_secs(8);

/// The lock on `term` makes an election wait for a commit that is under way, and a later commit find
/// no row. Renewals change no key, so they pass it.
const COMMIT: &str = "
    WITH fence AS (SELECT FROM dagstow_leader WHERE term = $1 FOR KEY SHARE),
    written AS (
        INSERT INTO dagstow_records SELECT * FROM unnest($2, $3) WHERE EXISTS (SELECT FROM fence)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value),
    removed AS (DELETE FROM dagstow_records WHERE key = ANY ($4) AND EXISTS (SELECT FROM fence))
    SELECT FROM fence";

/// Takes commits only while its term is the latest.
///
/// Any failure ends the term: the commit may still be on its way, and only a new term shuts it out.
pub struct Fenced {
    connection: Connection,
    term: String,
    ended: CancellationToken,
    runtime: Handle,
}

impl Fenced {
    /// Needs a runtime with several threads.
    pub async fn open(
        database: &Database,
        term: &str,
        ended: CancellationToken,
    ) -> Result<Self, DatabaseError> {
        let connection = database.connect_as(&writer_name(term)).await?;
        Ok(Self { connection, term: term.to_owned(), ended, runtime: Handle::current() })
    }

    fn wait_for<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, DatabaseError>>,
    ) -> Result<T, StoreError> {
        let work = self.ended.run_until_cancelled(async { timeout(limit, work).await? });
        let outcome = tokio::task::block_in_place(|| self.runtime.block_on(work));
        Ok(outcome.unwrap_or(Err(DatabaseError::Deposed)).inspect_err(|_| self.ended.cancel())?)
    }
}

impl Store for Fenced {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        self.wait_for(READ_TIME, self.connection.records())
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let (mut keys, mut values, mut removed) = (Vec::new(), Vec::new(), Vec::new());
        for (key, value) in batch {
            match value {
                Some(value) => {
                    keys.push(key.as_bytes());
                    values.push(value.as_slice());
                }
                None => removed.push(key.as_bytes()),
            }
        }
        let bytes: usize = keys.iter().chain(&values).chain(&removed).map(|part| part.len()).sum();
        self.wait_for(COMMIT_TIME + Duration::from_secs(bytes as u64 >> 20), async {
            let list = Type::BYTEA_ARRAY;
            let fence = self
                .connection
                .client
                .query_typed(
                    COMMIT,
                    &[
                        (&self.term, Type::TEXT),
                        (&keys, list.clone()),
                        (&values, list.clone()),
                        (&removed, list),
                    ],
                )
                .await?;
            if fence.is_empty() { Err(DatabaseError::Deposed) } else { Ok(()) }
        })
    }
}

impl Connection {
    /// Every record as of one moment, whoever leads.
    pub async fn records(&self) -> Result<Records, DatabaseError> {
        let query = "SELECT key, value FROM dagstow_records";
        let rows = self.client.query_typed_raw(query, Vec::<(&str, Type)>::new()).await?;
        let record = async |row: tokio_postgres::Row| {
            Ok((String::from_utf8_lossy(row.try_get(0)?).into_owned(), row.try_get(1)?))
        };
        Ok(rows.and_then(record).try_collect().await?)
    }
}
