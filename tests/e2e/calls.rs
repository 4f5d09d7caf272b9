//! The service over gRPC.

use std::time::Duration;

use dagstow::proto::*;
use futures_util::stream;
use serde_json::{Value, json};
use tonic::{Code, Request};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};

use crate::support::{GIB, Server, fork, message, nodes};

fn problem(workflow: Value) -> PlanRequest {
    message(json!({"workflow": workflow, "cluster": {"nodes": nodes()}}))
}

fn watch(revision: u64) -> WatchPlanRequest {
    WatchPlanRequest { name: "w".to_owned(), revision, serial: 0 }
}

#[tokio::test]
async fn plan_takes_30_000_tasks_and_gives_affinities_on_request() {
    let server = Server::start("");
    let mut client = server.client().await;
    let mut request = problem(fork("w", 29_999));
    request.options = message(json!({"effort": "EFFORT_FAST"}));
    let plan = client.plan(request.clone()).await.unwrap().into_inner().plan.unwrap();
    dagstow::check(request, &plan).unwrap();
    assert_eq!(plan.placements[0].node_affinity, None);

    let request =
        PlanRequest { options: message(json!({"nodeAffinities": true})), ..problem(fork("w", 0)) };
    let plan = client.plan(request).await.unwrap().into_inner().plan.unwrap();
    let term =
        json!({"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["fast"]}]});
    let affinity =
        json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}});
    assert_eq!(plan.placements[0].node_affinity, message(affinity));
}

#[tokio::test]
async fn refusals_have_their_codes() {
    let server = Server::with_workflow("--max-message-size 4Ki --max-workflows 1");
    let mut client = server.client().await;
    let submit = |workflow| message::<SubmitWorkflowRequest>(json!({"workflow": workflow}));
    let report = |task, state| {
        message::<ReportTasksRequest>(
            json!({"name": "w", "events": [{"task": task, "state": state}]}),
        )
    };
    let refusals = [
        (
            client.plan(problem(json!({"tasks": [{"id": "a", "work": -1}]}))).await.err(),
            Code::InvalidArgument,
            r#""a""#,
        ),
        (client.plan(PlanRequest::default()).await.err(), Code::InvalidArgument, "workflow"),
        (
            client
                .plan(problem(json!({"tasks": [{"id": "a", "memoryBytes": 5 * GIB}]})))
                .await
                .err(),
            Code::FailedPrecondition,
            "5 GiB",
        ),
        (
            client.plan(problem(fork("w", 999))).await.err(),
            Code::ResourceExhausted,
            "--max-message-size",
        ),
        (client.submit_workflow(submit(fork("w", 4))).await.err(), Code::AlreadyExists, r#""w""#),
        (
            client.submit_workflow(submit(fork("v", 4))).await.err(),
            Code::ResourceExhausted,
            "1 workflows",
        ),
        (client.get_plan(GetPlanRequest::default()).await.err(), Code::NotFound, "workflow"),
        (
            client.report_tasks(report("x", "TASK_STATE_RUNNING")).await.err(),
            Code::NotFound,
            r#""x""#,
        ),
        (
            client.report_tasks(report("root", "TASK_STATE_PENDING")).await.err(),
            Code::InvalidArgument,
            r#""root""#,
        ),
    ];
    for (status, code, cause) in refusals {
        let status = status.expect(cause);
        assert!(status.code() == code && status.message().contains(cause), "{status:?}");
    }
}

#[tokio::test]
async fn a_caller_who_leaves_frees_the_planner() {
    let server = Server::start("--max-concurrent-plans 1");
    let mut client = server.client().await;
    let mut slow = problem(fork("w", 30_000));
    slow.options = message(json!({"effort": "EFFORT_THOROUGH", "model": "MODEL_BLOCK"}));
    let mut other = client.clone();
    let long = tokio::spawn(async move { while other.plan(slow.clone()).await.is_err() {} });
    let mut is_refused = async || {
        client
            .plan(problem(fork("w", 0)))
            .await
            .is_err_and(|status| status.code() == Code::ResourceExhausted)
    };
    while !is_refused().await {
        assert!(!long.is_finished(), "the limit never showed");
    }
    long.abort();
    while is_refused().await {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_deadline_too_short_for_any_plan_is_exceeded() {
    let server = Server::start("");
    let mut request = Request::new(problem(fork("w", 30_000)));
    request.set_timeout(Duration::from_millis(1));
    let code = server.client().await.plan(request).await.unwrap_err().code();
    // The client's own timer may be first.
    assert!([Code::DeadlineExceeded, Code::Cancelled].contains(&code), "{code:?}");
}

#[tokio::test]
async fn health_and_reflection_answer() {
    let server = Server::start("");
    let check = HealthCheckRequest { service: "dagstow.v1.SchedulerService".to_owned() };
    let health = HealthClient::new(server.channel().await).check(check).await.unwrap();
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);

    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut reflection = ServerReflectionClient::new(server.channel().await);
    let answer = reflection
        .server_reflection_info(stream::iter([list]))
        .await
        .unwrap()
        .into_inner()
        .message()
        .await;
    assert!(format!("{answer:?}").contains("dagstow.v1.SchedulerService"));
}

#[tokio::test]
async fn a_watcher_gets_a_snapshot_then_changes_and_can_resume() {
    let server = Server::with_workflow("--max-watchers 2");
    let mut client = server.client().await;
    let mut first = client.watch_plan(watch(0)).await.unwrap().into_inner();
    let news = first.message().await.unwrap().unwrap();
    assert_eq!((news.snapshot, news.placements.len()), (true, 4));

    server.report("w", "root", "RUNNING");
    let news = first.message().await.unwrap().unwrap();
    assert_eq!(
        (news.snapshot, news.placements.len(), news.placements[0].state()),
        (false, 1, TaskState::Running)
    );

    let moved = client
        .update_nodes(message::<UpdateNodesRequest>(json!({"remove": ["slow"]})))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(moved.revisions[0].moves[0].cause(), MoveCause::NodeLost);
    let mut second = client.watch_plan(watch(1)).await.unwrap().into_inner();
    let news = second.message().await.unwrap().unwrap();
    assert_eq!((news.snapshot, news.revisions), (false, moved.revisions));
    assert_eq!(client.watch_plan(watch(0)).await.unwrap_err().code(), Code::ResourceExhausted);

    server.call("DeleteWorkflow", json!({"name": "w"}));
    assert_eq!(second.message().await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn a_stream_of_updates_can_resync() {
    let server = Server::with_workflow("");
    let node = |name| json!([{"name": name, "memoryBytes": 8 * GIB}]);
    let updates = [json!({"upsert": node("a"), "resync": true}), json!({"upsert": node("b")})];
    let updates = updates.map(|update| message::<StreamNodesRequest>(json!({"update": update})));
    let mut client = server.client().await;
    let mut receipts = client.stream_nodes(stream::iter(updates)).await.unwrap().into_inner();
    for stored in [Some(1), Some(2), None] {
        assert_eq!(receipts.message().await.unwrap().map(|receipt| receipt.stored), stored);
    }
    let listed = client.list_nodes(ListNodesRequest {}).await.unwrap().into_inner().nodes;
    assert_eq!(
        listed.into_iter().map(|status| status.node.unwrap().name).collect::<Vec<_>>(),
        ["a", "b"]
    );

    let mut watcher = client.watch_plan(watch(0)).await.unwrap().into_inner();
    while watcher.message().await.unwrap().unwrap().status.unwrap().phase() != Phase::Active {}
}

#[tokio::test]
async fn sigterm_answers_calls_under_way_and_ends_watches() {
    let mut server = Server::with_workflow("--drain-timeout 10m");
    let mut client = server.client().await;
    let mut watcher = client.watch_plan(watch(0)).await.unwrap().into_inner();
    watcher.message().await.unwrap();
    let mut planner = client.clone();
    let mut plan = std::pin::pin!(planner.plan(problem(fork("w", 5000))));
    // Calls on one connection arrive in order, so the plan is under way once the list is back.
    assert!(futures_util::poll!(&mut plan).is_pending());
    tokio::select! { biased; _ = &mut plan => panic!("the plan came first"), _ = client.list_nodes(ListNodesRequest {}) => {} }
    server.signal("TERM");
    assert_eq!(watcher.message().await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(plan.await.unwrap().into_inner().plan.unwrap().placements.len(), 5001);
    assert!(tokio::task::spawn_blocking(move || server.wait()).await.unwrap().success());
}
