//! A bounded load on a real `dagstow serve` with a state directory, over loopback. Linux only.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use dagstow::proto::scheduler_service_client::SchedulerServiceClient;
use dagstow::proto::*;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::transport::Channel;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const DAGSTOW: &str = env!("CARGO_BIN_EXE_dagstow");
const REPORTS_A_CALL: usize = 100;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    placement_during_planning().await?;
    extender().await?;
    many_workflows().await
}

async fn placement_during_planning() -> Result<()> {
    let mut service = Service::start(36).await?;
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
    let mut service = Service::start(5000).await?;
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

async fn many_workflows() -> Result<()> {
    let mut service = Service::start(1000).await?;
    let workflows = (0..20).map(|seed| workflow(200, seed)).collect::<Result<Vec<_>>>()?;
    let (started, mut plans) = (Instant::now(), Vec::new());
    for (index, workflow) in workflows.iter().cycle().take(1000).enumerate() {
        plans.push(service.submit(&format!("w{index}"), workflow.clone()).await?);
    }
    println!("1,000 workflows of 200 tasks on 1,000 nodes: submitted in {:.1?}", started.elapsed());

    let (started, mut applied) = (Instant::now(), 0);
    for plan in plans.iter().take(500) {
        let event = |task: &str, state: TaskState| TaskEvent {
            task: task.to_owned(),
            state: state.into(),
            ..TaskEvent::default()
        };
        let life = |placement: &Placement| {
            [TaskState::Running, TaskState::Succeeded].map(|state| event(&placement.task, state))
        };
        for events in
            plan.placements.iter().flat_map(life).collect::<Vec<_>>().chunks(REPORTS_A_CALL)
        {
            let request =
                ReportTasksRequest { name: plan.workflow.clone(), events: events.to_vec() };
            applied += service.client.report_tasks(request).await?.into_inner().applied;
        }
    }
    let rate = f64::from(applied) / started.elapsed().as_secs_f64();
    println!("{applied} reports in calls of {REPORTS_A_CALL}, stored: {rate:.0} a second");
    let status = std::fs::read_to_string(format!("/proc/{}/status", service.child.id()))?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no peak memory")?;
    println!("peak memory of the service: {}", peak.trim());
    Ok(())
}

fn percentiles(mut times: Vec<Duration>) -> String {
    times.sort();
    let at = |percent| times[times.len() * percent / 100];
    format!("p50 {:.2?}, p99 {:.2?} of {} calls", at(50), at(99), times.len())
}

fn generate<M: DeserializeOwned>(words: &str) -> Result<M> {
    Ok(serde_json::from_slice(
        &Command::new(DAGSTOW).arg("generate").args(words.split(' ')).output()?.stdout,
    )?)
}

fn workflow(tasks: usize, seed: u64) -> Result<Workflow> {
    generate(&format!("workflow --storage disk --tasks {tasks} --seed {seed}"))
}

struct Service {
    child: Child,
    client: SchedulerServiceClient<Channel>,
    grpc: String,
    http: String,
    _state: TempDir,
}

impl Service {
    async fn start(nodes: usize) -> Result<Self> {
        let state = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let flags =
            "serve --grpc-addr 127.0.0.1:0 --http-addr 127.0.0.1:0 --log-format json --state-dir";
        let mut child = Command::new(DAGSTOW)
            .args(flags.split(' '))
            .arg(state.path())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut log = BufReader::new(child.stderr.take().ok_or("no log")?)
            .lines()
            .map_while(std::io::Result::ok);
        let address = |line: String| {
            Some(format!(
                "http://{}",
                serde_json::from_str::<Value>(&line).ok()?["address"].as_str()?
            ))
        };
        let (grpc, http) =
            log.find_map(address).zip(log.find_map(address)).ok_or("the service did not start")?;
        std::thread::spawn(|| log.for_each(drop));

        let mut client = SchedulerServiceClient::connect(grpc.clone()).await?;
        let cluster: Cluster = generate(&format!("cluster --nodes {nodes} --cores 4"))?;
        let (upsert, bandwidth_bytes_per_second) =
            (cluster.nodes, cluster.bandwidth_bytes_per_second);
        client
            .update_nodes(UpdateNodesRequest {
                upsert,
                bandwidth_bytes_per_second,
                ..Default::default()
            })
            .await?;
        Ok(Self { child, client, grpc, http, _state: state })
    }

    async fn submit(&mut self, name: &str, workflow: Workflow) -> Result<Plan> {
        let workflow = Some(Workflow { name: name.to_owned(), ..workflow });
        let request =
            SubmitWorkflowRequest { workflow, pace: Pace::Released.into(), ..Default::default() };
        Ok(self.client.submit_workflow(request).await?.into_inner().plan.ok_or("no plan")?)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
