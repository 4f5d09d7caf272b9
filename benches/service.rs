//! How quickly a real `dagstow serve` answers the calls that a pod waits for. Linux only.

#[allow(dead_code, reason = "the benchmark of scale uses the rest")]
mod support;

use std::time::{Duration, Instant};

use dagstow::proto::scheduler_service_client::SchedulerServiceClient;
use dagstow::proto::*;
use serde_json::json;
use support::{Result, Service, percentiles, workflow};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    placement_during_planning().await?;
    extender().await
}

async fn placement_during_planning() -> Result<()> {
    let mut service = Service::start(36, None).await?;
    service.submit("small", workflow(200, 0)?).await?;
    let options = PlanOptions { effort: Effort::Thorough.into(), ..PlanOptions::default() };
    let large = Workflow { name: "large".to_owned(), ..workflow(30_000, 0)? };
    let request = SubmitWorkflowRequest {
        workflow: Some(large),
        options: Some(options),
        ..Default::default()
    };
    // On a thread and a connection of its own, so that its reply does not delay this client.
    let address = service.grpc.clone();
    let planning = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
        runtime.block_on(async {
            SchedulerServiceClient::connect(address).await.ok()?.submit_workflow(request).await.ok()
        })
    });
    let mut times = Vec::new();
    while !planning.is_finished() {
        let request = GetPlacementRequest {
            name: "small".to_owned(),
            task: format!("t{}", times.len() % 200),
            peek: false,
        };
        let started = Instant::now();
        service.client.get_placement(request).await?;
        times.push(started.elapsed());
        std::thread::sleep(Duration::from_micros(500));
    }
    planning.join().ok().flatten().ok_or("the large workflow was refused")?;
    println!("GetPlacement while 30,000 tasks are planned: {}", percentiles(times));
    Ok(())
}

async fn extender() -> Result<()> {
    let mut service = Service::start(5000, None).await?;
    let plan = service.submit("w", workflow(200, 0)?).await?;
    let nodes = service.client.list_nodes(ListNodesRequest {}).await?.into_inner().nodes;
    let names: Vec<_> = nodes.into_iter().filter_map(|status| Some(status.node?.name)).collect();
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let (first, last) = (&plan.placements[0].task, &plan.placements[199].task);
    for (verb, task, kind) in
        [("filter", first, "released"), ("filter", last, "held"), ("prioritize", first, "released")]
    {
        let pod =
            json!({"metadata": {"annotations": {"dagstow/workflow": "w", "dagstow/task": task}}});
        let body = json!({"Pod": pod, "NodeNames": names}).to_string();
        let call = |_| {
            let started = Instant::now();
            agent
                .post(format!("{}/extender/{verb}", service.http))
                .send(&body)?
                .body_mut()
                .read_to_vec()?;
            Ok(started.elapsed())
        };
        println!(
            "{verb} of a {kind} pod with 5,000 names: {}",
            percentiles((0..1000).map(call).collect::<Result<_>>()?)
        );
    }
    Ok(())
}
