//! A bounded load on a large, changing cluster. Linux only.
//!
//! `cargo bench --bench scale -- [--percent N] [--store URL of an empty database]`

mod support;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use clap::Parser;
use dagstow::proto::*;
use futures_util::future::try_join_all;
use support::{Client, Result, Service, percentiles, workflow};

const CLIENTS: u32 = 32;
const LOAD_TIME: Duration = Duration::from_secs(10);
const PLANS: [&str; 2] = ["full_plans", "repairs"];

#[derive(Parser)]
struct Args {
    /// Of 5,000 nodes, 10,000 workflows and 2,000 reports a second
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=100))]
    percent: u32,
    #[arg(long)]
    store: Option<String>,
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Args { percent, store, .. } = Args::parse();
    let mut service = Service::start(50 * percent as usize, store.as_deref()).await?;
    submit(&service, 100 * percent as usize).await?;
    report(&service, 20 * percent).await?;
    change_nodes(&service).await?;
    println!("peak memory: {} MiB", service.peak_mib()?);

    let started = Instant::now();
    service.restart().await?;
    println!(
        "from a kill to the next answer: {:.1?}, CPU {:.1?}",
        started.elapsed(),
        service.cpu()?
    );
    drop(service);
    edit_large_workflow().await
}

async fn submit(service: &Service, count: usize) -> Result<()> {
    let mut shapes = (0..20).map(|seed| workflow(100, seed)).collect::<Result<Vec<_>>>()?;
    // With kinds, every report is also learnt from.
    for (index, task) in shapes.iter_mut().flat_map(|shape| &mut shape.tasks).enumerate() {
        task.kind = format!("kind-{}", index / 25);
    }
    let (started, cpu) = (Instant::now(), service.cpu()?);
    let client = async |first| {
        for index in (first..count).step_by(8) {
            service.submit(&format!("w{index}"), shapes[index % shapes.len()].clone()).await?;
        }
        Result::Ok(())
    };
    try_join_all((0..8).map(client)).await?;
    let each = (service.cpu()? - cpu) / count as u32;
    println!("{count} workflows submitted in {:.1?}, CPU {each:.1?} each", started.elapsed());
    Ok(())
}

async fn send(client: &mut Client, name: &str, task: &str, state: TaskState) -> Result<()> {
    let event = TaskEvent { task: task.to_owned(), state: state.into(), ..Default::default() };
    client.report_tasks(ReportTasksRequest { name: name.to_owned(), events: vec![event] }).await?;
    Ok(())
}

async fn releases(service: &Service) -> Result<VecDeque<(String, String)>> {
    let listed = service.client.clone().list_releases(ListReleasesRequest::default()).await?;
    let key = |release: Release| Some((release.workflow, release.placement?.task));
    Ok(listed.into_inner().releases.into_iter().filter_map(key).collect())
}

/// What a success releases is stored with it, so the call's time is the time to the release.
async fn report(service: &Service, per_second: u32) -> Result<()> {
    let (mut times, mut took, mut cpu) = (Vec::new(), Duration::ZERO, Duration::ZERO);
    while took < LOAD_TIME {
        let released = RefCell::new(releases(service).await?);
        let (started, cpu_before) = (Instant::now(), service.cpu()?);
        let client = async |index| {
            let (mut client, mut times) =
                (Client::connect(service.grpc.clone()).await?, Vec::new());
            let gap = Duration::from_secs(1) / per_second;
            let mut turns = tokio::time::interval_at((started + gap * index).into(), gap * CLIENTS);
            let next = || released.borrow_mut().pop_front();
            while took + started.elapsed() < LOAD_TIME
                && let Some((name, task)) = next()
            {
                for state in [TaskState::Running, TaskState::Succeeded] {
                    turns.tick().await;
                    let sent = Instant::now();
                    send(&mut client, &name, &task, state).await?;
                    times.push(sent.elapsed());
                }
            }
            Result::Ok(times)
        };
        times.extend(try_join_all((0..CLIENTS).map(client)).await?.concat());
        (took, cpu) = (took + started.elapsed(), cpu + service.cpu()? - cpu_before);
    }
    let (rate, each) = (times.len() as f64 / took.as_secs_f64(), cpu / times.len() as u32);
    println!("{rate:.0} single reports a second: {}, CPU {each:.2?} each", percentiles(times));
    Ok(())
}

async fn change_nodes(service: &Service) -> Result<()> {
    let mut client = service.client.clone();
    let listed = client.list_nodes(ListNodesRequest {}).await?.into_inner().nodes;
    let nodes: Vec<_> = listed.into_iter().filter_map(|status| status.node).take(50).collect();

    let useless = Node { name: "tiny".to_owned(), memory_bytes: Some(1), ..nodes[0].clone() };
    let plans = service.metrics(&PLANS)?;
    client.update_nodes(UpdateNodesRequest { upsert: vec![useless], ..Default::default() }).await?;
    tokio::time::sleep(Duration::from_secs(6)).await;
    println!("plans made for a node that no task can use: {}", service.metrics(&PLANS)? - plans);

    let (mut turns, mut times) = (tokio::time::interval(Duration::from_millis(100)), Vec::new());
    let cpu = service.cpu()?;
    for node in nodes {
        let leave = UpdateNodesRequest { remove: vec![node.name.clone()], ..Default::default() };
        let upsert = vec![Node { name: format!("new-{}", node.name), ..node }];
        for change in [leave, UpdateNodesRequest { upsert, ..Default::default() }] {
            turns.tick().await;
            let sent = Instant::now();
            client.update_nodes(change).await?;
            times.push(sent.elapsed());
        }
    }
    let each = (service.cpu()? - cpu) / times.len() as u32;
    let unplanned =
        service.metrics(&["workflows{phase=\"waiting", "workflows{phase=\"planning"])?;
    println!("ten node changes a second: {}, CPU {each:.1?} each", percentiles(times));
    println!("workflows without a plan after them: {unplanned}");
    Ok(())
}

async fn edit_large_workflow() -> Result<()> {
    const EDITS: u32 = 100;
    let service = Service::start(100, None).await?;
    service.submit("large", workflow(100_000, 0)?).await?;
    let (mut client, (name, task)) =
        (service.client.clone(), releases(&service).await?.pop_front().ok_or("no release")?);

    let cpu = service.cpu()?;
    for index in 0..EDITS {
        let id = format!("added-{index}");
        let edges = vec![Edge { from: task.clone(), to: id.clone(), ..Default::default() }];
        let tasks = vec![Task { id, memory_bytes: Some(1), ..Default::default() }];
        client
            .add_tasks(AddTasksRequest { name: name.clone(), tasks, edges, omit_plan: true })
            .await?;
    }
    println!("100,000 tasks, one more: CPU {:.1?}", (service.cpu()? - cpu) / EDITS);

    let cpu = service.cpu()?;
    for _ in 0..EDITS {
        let (name, task) = releases(&service).await?.pop_front().ok_or("no release")?;
        send(&mut client, &name, &task, TaskState::Failed).await?;
    }
    println!("100,000 tasks, one failure: CPU {:.1?}", (service.cpu()? - cpu) / EDITS);
    Ok(())
}
