//! Tokens and TLS, on both ports.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::support::{Run, Server};

#[test]
fn an_open_address_needs_protection_or_consent() {
    for flag in ["--grpc-addr", "--http-addr"] {
        Server::command(&format!("{flag} 0.0.0.0:0")).run().fails(2, "--allow-insecure");
    }
}

#[test]
fn tokens_decide_who_reads_and_who_writes() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("tokens", "# ops\r\nwriter read-write\r\nreader  read-only\r\n"),
        ("writer", "writer\n"),
        ("reader", "reader"),
        ("bad", "hunter2"),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let server = Server::launch(Server::command("--token-file tokens").current_dir(&folder));
    let cli = |words| server.cli(words).current_dir(&folder).run();
    cli("nodes").fails(1, "bearer token is required");
    cli("nodes --token-file bad").fails(1, "bearer token is required");
    cli("nodes --token-file reader").ok();
    cli("nodes --token-file reader --remove n").fails(1, "read-only");
    cli("nodes --token-file writer --remove n").ok();

    let status = |path, authorization, body| {
        server.fetch(path, &[("authorization", authorization)], body).unwrap().0
    };
    let delete = |authorization| status("/v1/DeleteWorkflow", authorization, Some("{}"));
    assert_eq!(
        ["", "Bearer write", "Bearer reader", "bearer writer"].map(delete),
        [401, 401, 403, 200]
    );
    assert_eq!(
        ["/healthz", "/readyz", "/metrics", "/ui"].map(|path| status(path, "", None)),
        [200, 200, 401, 401]
    );
    let password_reader = "Basic bWU6cmVhZGVy";
    assert_eq!(status("/ui", password_reader, None), 200);

    let refusal = Server::command("--token-file bad").current_dir(&folder).run();
    refusal.fails(2, "line 1 must be a token, then read-only or read-write");
    assert!(!refusal.stderr.contains("hunter2"));
}

#[test]
fn a_web_page_cannot_post() {
    let server = Server::start("");
    let origin = [("origin", "https://example.org")];
    assert_eq!(server.fetch("/v1/DeleteWorkflow", &origin, Some("{}")).unwrap().0, 403);
}

/// Writes `NAME-ca.pem`, and `NAME.pem` with `NAME.key` signed by it.
fn issue(folder: &Path, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    for (suffix, pem) in
        [("-ca.pem", authority.pem()), (".pem", leaf.pem()), (".key", key.serialize_pem())]
    {
        std::fs::write(folder.join(format!("{name}{suffix}")), pem).unwrap();
    }
}

#[test]
fn mutual_tls_admits_only_certificates_of_its_authority() {
    let folder = tempfile::tempdir().unwrap();
    ["server", "friend", "stranger"].into_iter().for_each(|name| issue(folder.path(), name));
    let flags = "--tls-cert server.pem --tls-key server.key --tls-client-ca friend-ca.pem";
    let server = Server::launch(Server::command(flags).current_dir(&folder));

    let read = |name: &str| std::fs::read(folder.path().join(name)).unwrap();
    let certificate = |name: &str| Certificate::from_pem(&read(name)).unwrap();
    for (client, is_admitted) in [(Some("friend"), true), (Some("stranger"), false), (None, false)]
    {
        let identity =
            client.map(|name| format!("--client-cert {name}.pem --client-key {name}.key"));
        let words = format!("nodes --server-ca server-ca.pem {}", identity.unwrap_or_default());
        assert_eq!(
            server.cli(&words).current_dir(&folder).run().status == 0,
            is_admitted,
            "{client:?}"
        );

        let identity = client.map(|name| {
            let key = PrivateKey::from_pem(&read(&format!("{name}.key"))).unwrap();
            ClientCert::new_with_certs(&[certificate(&format!("{name}.pem"))], key)
        });
        let roots = RootCerts::new_with_certs(&[certificate("server-ca.pem")]);
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = tokio_rustls::rustls::crypto::ring::default_provider().into();
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
        let tls = tls.root_certs(roots).client_cert(identity).build();
        let agent = ureq::Agent::config_builder().tls_config(tls).proxy(None).build().new_agent();
        assert_eq!(
            agent.get(format!("https://{}/metrics", server.http)).call().is_ok(),
            is_admitted,
            "{client:?}"
        );
    }
    assert_eq!(server.cli("nodes").run().status, 1);
}

#[test]
fn a_client_that_is_turned_away_learns_why() {
    let folder = tempfile::tempdir().unwrap();
    ["server", "friend", "stranger"].into_iter().for_each(|name| issue(folder.path(), name));
    let flags = "--tls-cert server.pem --tls-key server.key --tls-client-ca friend-ca.pem";
    let (secure, plain) =
        (Server::launch(Server::command(flags).current_dir(&folder)), Server::start(""));
    let stranger = "--server-ca server-ca.pem --client-cert stranger.pem --client-key stranger.key";
    for (server, flags, cause) in [
        (&secure, "", "this port demands TLS"),
        (&secure, "--server-ca server-ca.pem", "give --client-cert and --client-key"),
        (&secure, stranger, "accept the certificate of --client-cert"),
        (&secure, "--server-ca friend-ca.pem", "--server-ca must be the authority"),
        (&plain, "--server-ca server-ca.pem", "does not seem to use TLS"),
    ] {
        let ran = server.cli(&format!("nodes {flags}")).current_dir(&folder).run();
        ran.fails(1, cause);
        assert!(!ran.stderr.contains("transport error"), "{ran:?}");
    }
    let (status, text) = secure.get("/metrics");
    assert!(status == 403 && text.contains("this port demands TLS"), "{text}");
}
