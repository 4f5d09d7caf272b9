//! A real `dagstow serve` on loopback, with a store.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use dagstow::proto::scheduler_service_client::SchedulerServiceClient;
use dagstow::proto::*;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use tonic::transport::Channel;

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;
pub type Client = SchedulerServiceClient<Channel>;

const DAGSTOW: &str = env!("CARGO_BIN_EXE_dagstow");
/// The unit of processor time in /proc.
const TICK: Duration = Duration::from_millis(10);

pub fn percentiles(mut times: Vec<Duration>) -> String {
    times.sort();
    let at = |percent| times[times.len() * percent / 100];
    format!("p50 {:.2?}, p99 {:.2?} of {} calls", at(50), at(99), times.len())
}

fn generate<M: DeserializeOwned>(words: &str) -> Result<M> {
    let output = Command::new(DAGSTOW).arg("generate").args(words.split(' ')).output()?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn workflow(tasks: usize, seed: u64) -> Result<Workflow> {
    generate(&format!("workflow --storage disk --tasks {tasks} --seed {seed}"))
}

pub struct Service {
    child: Child,
    pub client: Client,
    pub grpc: String,
    pub http: String,
    store: String,
    _state: TempDir,
}

impl Service {
    /// Without the URL of a database, it uses the embedded store.
    pub async fn start(nodes: usize, database: Option<&str>) -> Result<Self> {
        let state = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let embedded = || format!("--state-dir={}", state.path().display());
        let store = database.map_or_else(embedded, |url| format!("--store={url}"));
        let (child, mut client, grpc, http) = launch(&store).await?;
        let cluster: Cluster = generate(&format!("cluster --nodes {nodes} --cores 4"))?;
        let update = UpdateNodesRequest {
            upsert: cluster.nodes,
            bandwidth_bytes_per_second: cluster.bandwidth_bytes_per_second,
            ..Default::default()
        };
        client.update_nodes(update).await?;
        Ok(Self { child, client, grpc, http, store, _state: state })
    }

    /// Kills the service, and returns once a new one answers from the same store.
    pub async fn restart(&mut self) -> Result<()> {
        self.child.kill().and_then(|()| self.child.wait())?;
        (self.child, self.client, self.grpc, self.http) = launch(&self.store).await?;
        Ok(())
    }

    pub async fn submit(&self, name: &str, workflow: Workflow) -> Result<Plan> {
        let workflow = Some(Workflow { name: name.to_owned(), ..workflow });
        let request =
            SubmitWorkflowRequest { workflow, pace: Pace::Released.into(), ..Default::default() };
        let answer = self.client.clone().submit_workflow(request).await?;
        Ok(answer.into_inner().plan.ok_or("no plan")?)
    }

    /// The processor time that all its threads have used.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let ticks = stat.split(' ').skip(13).take(2).map(str::parse::<u32>);
        Ok(TICK * ticks.sum::<std::result::Result<u32, _>>()?)
    }

    pub fn peak_mib(&self) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        Ok(peak.ok_or("no peak memory")?.trim_end_matches("kB").trim().parse::<u64>()? >> 10)
    }

    /// The sum of the metrics whose names and labels begin with one of `names`.
    pub fn metrics(&self, names: &[&str]) -> Result<f64> {
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        let page =
            agent.get(format!("{}/metrics", self.http)).call()?.body_mut().read_to_string()?;
        let lines = page.lines().filter_map(|line| line.strip_prefix("dagstow_")?.rsplit_once(' '));
        let wanted = lines.filter(|(name, _)| names.iter().any(|start| name.starts_with(start)));
        Ok(wanted.filter_map(|(_, value)| value.parse::<f64>().ok()).fold(0.0, |sum, it| sum + it))
    }
}

async fn launch(store: &str) -> Result<(Child, Client, String, String)> {
    let flags = "serve --grpc-addr 127.0.0.1:0 --http-addr 127.0.0.1:0 --log-format json";
    let mut child =
        Command::new(DAGSTOW).args(flags.split(' ')).arg(store).stderr(Stdio::piped()).spawn()?;
    let log = BufReader::new(child.stderr.take().ok_or("no log")?);
    let mut log = log.lines().map_while(std::io::Result::ok);
    let address = |line: String| {
        Some(format!("http://{}", serde_json::from_str::<Value>(&line).ok()?["address"].as_str()?))
    };
    let (grpc, http) =
        log.find_map(address).zip(log.find_map(address)).ok_or("the service did not start")?;
    std::thread::spawn(|| log.for_each(drop));

    let mut client = Client::connect(grpc.clone()).await?.max_decoding_message_size(usize::MAX);
    // A replica opens its ports before it leads.
    while let Err(status) = client.list_workflows(ListWorkflowsRequest::default()).await {
        if status.code() != tonic::Code::Unavailable || child.try_wait()?.is_some() {
            return Err(status.into());
        }
        // Refused calls without a pause get the connection closed.
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok((child, client, grpc, http))
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
