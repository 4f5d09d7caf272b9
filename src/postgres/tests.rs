//! Those that need a server take its URL from `TEST_DATABASE`. tests/replicas runs them.

use std::path::Path;

use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::tls::Trust;
use super::*;
use crate::live::store::{Batch, Store, contract};

/// A database that sees only an empty schema of its own.
async fn empty(schema: &str) -> Database {
    let url = std::env::var("TEST_DATABASE").expect("TEST_DATABASE is set");
    let url = format!("{url}?options=-csearch_path%3D{schema}");
    let database = Database::new(&url, None, None).unwrap();
    let connection = database.connect().await.unwrap();
    let afresh = format!("DROP SCHEMA IF EXISTS {schema} CASCADE; CREATE SCHEMA {schema}");
    connection.client.batch_execute(&afresh).await.unwrap();
    connection.create_tables().await.unwrap();
    database
}

/// Deposes whoever leads.
async fn seize(database: &Database) -> (Fenced, CancellationToken) {
    let connection = database.connect().await.unwrap();
    let former = connection.leader().await.unwrap().map(|leader| leader.term).unwrap_or_default();
    let term = connection.take_lease(&former, "", "").await.unwrap().unwrap();
    let ended = CancellationToken::new();
    (Fenced::open(database, &term, ended.clone()).await.unwrap(), ended)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn it_keeps_the_contract_of_a_store() {
    let runtime = Runtime::new().unwrap();
    contract::check(|| {
        let (runtime, database) = (&runtime, runtime.block_on(empty("contract")));
        move || runtime.block_on(seize(&database)).0
    });
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_deposed_leader_changes_nothing_even_on_a_new_connection() {
    let database = empty("fence").await;
    let batch = |key: &str, value: Option<&str>| (key.to_owned(), value.map(Vec::from));
    let (mut old, ended) = seize(&database).await;
    old.commit(&Batch::from([batch("kept", Some("1"))])).unwrap();
    let connection = database.connect().await.unwrap();
    let old_term = connection.leader().await.unwrap().unwrap().term;

    let (mut new, _) = seize(&database).await;
    let mut reconnected =
        Fenced::open(&database, &old_term, CancellationToken::new()).await.unwrap();
    let late = Batch::from([batch("kept", None), batch("late", Some("2"))]);
    assert!(old.commit(&late).is_err() && ended.is_cancelled());
    assert!(reconnected.commit(&late).unwrap_err().to_string().contains("lease has ended"));
    assert_eq!(connection.renew_lease(&old_term).await, Err(DatabaseError::Deposed));
    assert_eq!(new.read_all().unwrap().into_keys().collect::<Vec<_>>(), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn of_many_candidates_one_wins_until_it_resigns() {
    let database = empty("election").await;
    let mut candidates = Vec::new();
    for _ in 0..6 {
        candidates.push(database.connect().await.unwrap());
    }
    let stand = async |candidate: &Connection| candidate.take_lease("", "", "").await.unwrap();
    let terms = futures_util::future::join_all(candidates.iter().map(stand)).await;
    let terms: Vec<_> = terms.into_iter().flatten().collect();
    assert_eq!(terms.len(), 1);
    candidates[0].resign(&terms[0]).await.unwrap();
    assert!(stand(&candidates[1]).await.is_some_and(|term| term != terms[0]));
}

#[test]
fn the_url_says_whom_to_trust() {
    let split = |query: &str| Trust::split_from(&format!("postgres://h/d{query}"), None);
    let authority = || Trust::Authority("/a b.pem".into());
    for (query, kept, trust) in [
        ("", "", Trust::Anyone),
        ("?sslmode=require", "?sslmode=require", Trust::Anyone),
        ("?sslmode=verify-full&port=1", "?port=1", Trust::System),
        ("?sslrootcert=/a%20b.pem&sslmode=verify-ca", "", authority()),
        ("?sslmode=verify-full&sslrootcert=/a%20b.pem", "", authority()),
    ] {
        assert_eq!(split(query), (format!("postgres://h/d{kept}"), trust));
    }
    let is_unverified = |url, ca: Option<&str>| {
        Database::new(url, None, ca.map(Path::new)).unwrap().is_unverified()
    };
    assert!(is_unverified("postgres://db.example/d?sslmode=require", None));
    assert!(!is_unverified("postgres://db.example/d", Some("ca.pem")));
    assert!(!is_unverified("postgres://127.0.0.1/d", None));
}

#[test]
fn a_bad_url_is_refused_without_showing_its_password() {
    for url in
        ["mysql://u:secret@h/d", "postgres://u:secret@h/d?sslmode=x", "postgres://u:secret@h:x/d"]
    {
        let error = Database::new(url, None, None).err().unwrap();
        assert!(
            matches!(&error, DatabaseError::Settings(text) if !text.contains("secret")),
            "{error:?}"
        );
    }
}
