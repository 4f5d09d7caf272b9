//! A token that is revoked loses the calls that it has open.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use dagstow::proto::{StreamNodesRequest, WatchPlanRequest};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Request};

use crate::support::{Server, fork, message};

const PATIENCE: Duration = Duration::from_secs(60);

fn signed<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

/// Opens a stream on the HTTP port with one message, and reads until the first reply has come.
fn open(server: &Server, token: &str, method: &str, message: &str) -> BufReader<TcpStream> {
    let mut socket = TcpStream::connect(&server.http).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let end = if method == "StreamNodes" { "" } else { "0\r\n\r\n" };
    let length = message.len() + 1;
    write!(
        socket,
        "POST /v1/{method} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {token}\r\n\
         connection: close\r\ntransfer-encoding: chunked\r\n\r\n{length:x}\r\n{message}\n\r\n{end}"
    )
    .unwrap();
    let mut reader = BufReader::new(socket);
    let first = reader.by_ref().lines().map(Result::unwrap).find(|line| line.starts_with('{'));
    assert!(!first.unwrap().contains("\"error\""));
    reader
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_and_watches_end_when_their_token_is_removed_demoted_or_bound() {
    let folder = tempfile::tempdir().unwrap();
    let write = |text| std::fs::write(folder.path().join("tokens"), text).unwrap();
    write("kept read-write\nremoved read-write\ndemoted read-write\nbound read-write");
    let server = Server::launch(Server::command("--token-file tokens").current_dir(&folder));
    let post = |method: &str, body: &str| {
        server.fetch(&format!("/v1/{method}"), &[("authorization", "Bearer kept")], Some(body))
    };
    let submission = json!({"workflow": fork("w", 1)}).to_string();
    assert_eq!(post("SubmitWorkflow", &submission).unwrap().0, 200);

    let mut client = server.client().await;
    let mut calls = Vec::new();
    for token in ["removed", "demoted", "bound", "kept"] {
        let (updates, queue) = mpsc::unbounded_channel::<StreamNodesRequest>();
        let stream = client.stream_nodes(signed(token, UnboundedReceiverStream::new(queue)));
        let stream = stream.await.unwrap().into_inner();
        let request: WatchPlanRequest = message(json!({"name": "w"}));
        let mut watch = client.watch_plan(signed(token, request)).await.unwrap().into_inner();
        assert!(watch.message().await.unwrap().unwrap().snapshot);
        let http = [("StreamNodes", "{}"), ("WatchPlan", r#"{"name": "w"}"#)]
            .map(|(method, message)| open(&server, token, method, message));
        calls.push((token, updates, stream, watch, http));
    }

    write("kept read-write\ndemoted read-only\nbound read-write tenants=default");
    for (token, updates, mut stream, mut watch, http) in calls {
        if token == "kept" {
            updates.send(StreamNodesRequest::default()).unwrap();
            assert_eq!(stream.message().await.unwrap().unwrap().stored, 1);
            write("");
        }
        let ended = timeout(PATIENCE, stream.message()).await.unwrap().unwrap_err();
        assert_eq!(ended.code(), Code::Unauthenticated, "{token}");
        let drained = async {
            while watch.message().await?.is_some() {}
            Ok::<_, tonic::Status>(())
        };
        let ended = timeout(PATIENCE, drained).await.unwrap().unwrap_err();
        assert_eq!(ended.code(), Code::Unauthenticated, "{token}");
        for mut reader in http {
            let mut rest = String::new();
            reader.read_to_string(&mut rest).unwrap();
            assert!(rest.contains("UNAUTHENTICATED"), "{token}: {rest}");
        }
    }
    assert_eq!(post("ListNodes", "{}").unwrap().0, 401);
    assert_eq!(server.get("/healthz").0, 200);
}
