//! Tests of the engine in virtual time, each step watched by an [`Oracle`].

mod faults;
mod figures;
mod front_ends;
mod handle;
mod late;
mod oracle;
mod random;
mod repair;
mod sharing;
mod tenants;

use std::collections::BTreeSet;

use self::oracle::Oracle;
use super::cache::Counters;
use super::request::Receipt;
use super::*;
use crate::model::{Edge, Model, NamedResources, Network, Node, Storage, Task, Workflow};
use crate::planner::testing::{cores, workflow};
use crate::planner::{Effort, Options};

const MODELS: [Model; 2] = [Model::Task, Model::Block];

struct Rig {
    engine: Engine,
    oracle: Oracle,
    now: f64,
}

impl Rig {
    fn new(nodes: impl IntoIterator<Item = Node>) -> Self {
        Self::with(Settings::default(), nodes)
    }

    fn with(settings: Settings, nodes: impl IntoIterator<Item = Node>) -> Self {
        let engine = Engine::new(settings, Snapshot::default(), 1000.0);
        let mut rig = Self { engine, oracle: Oracle::default(), now: 1000.0 };
        let (upsert, network) = (nodes.into_iter().collect(), Some(Network::uniform(10.0)));
        rig.update(NodeUpdate { upsert, network, ..NodeUpdate::default() });
        rig
    }

    /// Does one thing, without planning.
    fn step<T>(&mut self, command: impl FnOnce(&mut Engine, f64) -> T) -> T {
        let value = command(&mut self.engine, self.now);
        self.oracle.observe(self.engine.state());
        self.engine.dispatch(self.now);
        self.oracle.observe(self.engine.state());
        value
    }

    /// Does one thing, and the planning that it calls for.
    fn act<T>(&mut self, command: impl FnOnce(&mut Engine, f64) -> T) -> T {
        let value = self.step(command);
        for _ in 0..100 {
            let repair = self.engine.repairs().first().copied();
            let Some(serial) = repair.or_else(|| self.engine.next_review(|_| false)) else {
                self.oracle.check_plans(self.now);
                return value;
            };
            self.step(|engine, now| {
                let job = engine.job(serial, now);
                engine.commit(&job, job.compute(&Default::default()), now);
            });
        }
        panic!("planning calls for planning without end");
    }

    fn update(&mut self, update: NodeUpdate) {
        self.act(|engine, now| engine.update_nodes(update, now)).unwrap();
    }

    fn upsert(&mut self, node: Node) {
        self.update(upserting([node]));
    }

    fn remove(&mut self, node: &str) {
        self.update(removing(node));
    }

    fn submit(&mut self, submission: Submission) {
        self.act(|engine, now| engine.submit(submission, now)).unwrap();
    }

    fn report(&mut self, name: &str, task: &str, outcome: Outcome) -> Receipt {
        self.act(|engine, now| engine.report(name, &[Report::new(task, outcome)], now)).unwrap()
    }

    /// A new engine on the same state, after the service has been away for some time.
    fn restart(&mut self, seconds: f64) {
        self.now += seconds;
        self.engine = Engine::new(Settings::default(), self.engine.state().clone(), self.now);
        self.act(|engine, now| engine.tick(now));
    }

    /// Lets time pass in ten ticks.
    fn wait(&mut self, seconds: f64) {
        for _ in 0..10 {
            self.now += seconds / 10.0;
            self.act(|engine, now| engine.tick(now));
        }
    }

    fn plan(&self, name: &str) -> PlanView {
        self.engine.state().plan(name, self.now).unwrap()
    }

    fn is_contended(&self, name: &str) -> bool {
        self.plan(name).summary.contended
    }

    fn released(&self, name: &str) -> Vec<String> {
        self.tasks_in(name, TaskState::Released)
    }

    fn phase(&self, name: &str) -> Phase {
        self.plan(name).summary.phase
    }

    fn task(&self, name: &str, task: &str) -> Placement {
        self.engine.state().run(name).unwrap().answer(task).unwrap().placement
    }

    fn node_of(&self, name: &str, task: &str) -> String {
        self.task(name, task).node.unwrap().to_string()
    }

    fn tasks_in(&self, name: &str, state: TaskState) -> Vec<String> {
        let placements = self.plan(name).placements.into_iter();
        placements.filter(|task| task.state == state).map(|task| task.task).collect()
    }

    fn nodes_of(&self, name: &str) -> BTreeSet<String> {
        self.plan(name).placements.iter().flat_map(|task| &task.node).map(Name::to_string).collect()
    }

    fn last_revision(&self, name: &str) -> Revision {
        (**self.engine.state().run(name).unwrap().history().last().unwrap()).clone()
    }

    fn jobs_done(&self) -> u64 {
        let Counters { full_plans, repairs, plan_failures, .. } = self.engine.counters();
        full_plans + repairs + plan_failures
    }

    /// Lets each task in flight succeed, and returns how many there were.
    fn finish_round(&mut self) -> usize {
        let names: Vec<_> = self.engine.state().names.keys().cloned().collect();
        let mut round = Vec::new();
        for name in &names {
            let tasks = [TaskState::Released, TaskState::Running].map(|s| self.tasks_in(name, s));
            round.extend(tasks.concat().into_iter().map(|task| (name, task)));
        }
        for (name, task) in &round {
            if self.task(name, task).state.is_in_flight() {
                self.report(name, task, Outcome::Succeeded);
            }
        }
        round.len()
    }
}

/// One core and a speed of 1.
fn node(name: &str, memory: u64) -> Node {
    Node::new(name, 1.0, memory)
}

fn with_cores(count: f64, node: Node) -> Node {
    Node { cores: cores(count), ..node }
}

fn gpus(count: i128) -> NamedResources {
    [("nvidia.com/gpu".into(), count * 1000)].into_iter().collect()
}

/// A workflow that follows releases and passes files, with edges of no size.
fn pipeline(
    name: &str,
    tasks: impl IntoIterator<Item = Task>,
    edges: &[(&str, &str)],
) -> Submission {
    let edges = edges.iter().map(|&(from, to)| (from, to, 0));
    let workflow = Workflow::new(name, Storage::Disk, tasks.into_iter().collect(), edges).unwrap();
    submission(name, &workflow, Model::Task, Pace::Released)
}

pub fn upserting(nodes: impl IntoIterator<Item = Node>) -> NodeUpdate {
    NodeUpdate { upsert: nodes.into_iter().collect(), ..NodeUpdate::default() }
}

pub fn removing(node: &str) -> NodeUpdate {
    NodeUpdate { remove: vec![node.to_owned()], ..NodeUpdate::default() }
}

fn renamed(workflow: &Workflow, name: &str) -> Workflow {
    let (tasks, edges): (_, Vec<Edge>) =
        (workflow.tasks().raw.clone(), workflow.dag().edges().collect());
    Workflow::from_indexed(name, workflow.storage(), tasks, &edges).unwrap()
}

pub fn submission(name: &str, workflow: &Workflow, model: Model, pace: Pace) -> Submission {
    let options = Options { model, effort: Effort::Fast, ..Options::default() };
    Submission { options, pace, ..Submission::new(renamed(workflow, name)) }
}

/// Independent tasks of 100 seconds.
pub fn bag(tasks: usize, memory: u64) -> Workflow {
    workflow(Storage::Disk, &vec![(100.0, memory); tasks], &[])
}

/// Tasks of 100 seconds and 10 bytes, each handing `bytes` to the next.
fn chain(storage: Storage, tasks: usize, bytes: u64) -> Workflow {
    let edges: Vec<_> = (1..tasks).map(|to| (to - 1, to, bytes)).collect();
    workflow(storage, &vec![(100.0, 10); tasks], &edges)
}
