//! Tests of the engine in virtual time, each step watched by an [`Oracle`].

mod figures;
mod front_ends;
mod handle;
mod oracle;
mod random;
mod repair;
mod sharing;

use std::collections::BTreeSet;

use self::oracle::Oracle;
use super::*;
use crate::model::{Edge, Model, Network, Node, Storage, Workflow};
use crate::planner::testing::workflow;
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
        let engine = Engine::new(settings, Snapshot::default());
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
            let Some(&serial) = self.engine.due().first() else {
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
        let Counters { full_plans, repairs, plan_failures, .. } = self.engine.counters;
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
