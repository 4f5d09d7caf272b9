//! Idle and stalled connections cost nobody else their place.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use dagstow::proto::{StreamNodesRequest, WatchPlanRequest, WatchPlanResponse};
use serde_json::json;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::support::{Run, Server, message};

const PATIENCE: Duration = Duration::from_secs(50);
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

fn connect(address: &str, greeting: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(greeting).unwrap();
    socket
}

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
}

fn idle() -> Vec<u8> {
    [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), frame(SETTINGS, 0, 0, &[])].concat()
}

/// The headers of a POST, whose body never comes.
fn stalled(path: &str) -> Vec<u8> {
    let (post_over_http, literal_path) = ([0x83, 0x86], [4, path.len() as u8]);
    let headers = [&post_over_http, &literal_path, path.as_bytes()].concat();
    [idle(), frame(HEADERS, END_HEADERS, 1, &headers)].concat()
}

/// Answers pings, as a live client does. Panics if the server does not close the connection.
fn await_close(mut socket: TcpStream) {
    let started = Instant::now();
    let mut answer = || -> std::io::Result<()> {
        loop {
            let mut head = [0; 9];
            socket.read_exact(&mut head)?;
            let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
            socket.read_exact(&mut payload)?;
            match (head[3], head[4]) {
                (PING, 0) => socket.write_all(&frame(PING, ACK, 0, &payload))?,
                (SETTINGS, 0) => socket.write_all(&frame(SETTINGS, ACK, 0, &[]))?,
                _ => {}
            }
            assert!(started.elapsed() < PATIENCE, "the connection is still open");
        }
    };
    let kind = answer().unwrap_err().kind();
    assert!(!matches!(kind, ErrorKind::WouldBlock | ErrorKind::TimedOut));
}

async fn watch(server: &Server) -> Streaming<WatchPlanResponse> {
    let request: WatchPlanRequest = message(json!({"name": "w"}));
    let mut watch = server.client().await.watch_plan(request).await.unwrap().into_inner();
    assert!(watch.message().await.unwrap().unwrap().snapshot);
    watch
}

async fn assert_probes_get_through(server: &Server) {
    assert_eq!(["/healthz", "/readyz"].map(|path| server.get(path).0), [200, 200]);
    HealthClient::new(server.channel().await).check(HealthCheckRequest::default()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_and_stalled_connections_are_closed_and_quiet_streams_are_not() {
    let server = Server::with_workflow("--idle-timeout 1s");
    let mut watch = watch(&server).await;
    let (updates, queue) = tokio::sync::mpsc::unbounded_channel();
    let stream = server.client().await.stream_nodes(UnboundedReceiverStream::new(queue)).await;

    let post = b"POST /v1/ListNodes HTTP/1.1\r\nhost: test\r\ncontent-length: 9\r\n\r\n{";
    let mut over_http_1 = connect(&server.http, post);
    let sockets = [
        connect(&server.grpc, b""),
        connect(&server.grpc, &idle()),
        connect(&server.http, &idle()),
        connect(&server.grpc, &stalled("/dagstow.v1.SchedulerService/WatchPlan")),
        connect(&server.http, &stalled("/v1/SubmitWorkflow")),
    ];
    sockets.into_iter().for_each(await_close);
    let mut answer = String::new();
    over_http_1.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("the request stalled"), "{answer}");

    tokio::time::sleep(Duration::from_secs(4)).await;
    updates.send(StreamNodesRequest::default()).unwrap();
    assert_eq!(stream.unwrap().into_inner().message().await.unwrap().unwrap().stored, 1);
    server.report("w", "root", "RUNNING");
    assert!(watch.message().await.unwrap().is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_connections_shuts_out_neither_probes_nor_calls() {
    let server = Server::with_workflow("--max-connections 2 --idle-timeout 1h");
    let mut watch = watch(&server).await;
    let greetings = [
        (&server.grpc, idle()),
        (&server.http, idle()),
        (&server.grpc, stalled("/dagstow.v1.SchedulerService/Plan")),
        (&server.http, stalled("/v1/Plan")),
    ];
    let flood = greetings.iter().cycle().take(400);
    let mut flood: Vec<_> = flood.map(|(address, bytes)| connect(address, bytes)).collect();
    assert_probes_get_through(&server).await;
    server.cli("nodes").run().ok();
    server.report("w", "root", "RUNNING");
    assert!(watch.message().await.unwrap().is_some());
    flood.drain(..4).for_each(await_close);
    server.await_log("the limit of connections is reached");
}

#[tokio::test(flavor = "multi_thread")]
async fn probes_get_through_when_every_connection_is_busy() {
    let server = Server::with_workflow("--max-connections 2");
    let _watches = [watch(&server).await, watch(&server).await];
    server.cli("nodes").run().fails(1, "the limit of 2 connections is reached");
    assert_probes_get_through(&server).await;
    server.await_log("the limit of connections is reached");
}
