//! A front end that starts what the live engine releases, and reports what becomes of it.

use std::collections::{BTreeMap, HashMap};

use super::scenario::Hidden;
use super::world::{Event, Key, Tally, World};
use crate::live::{
    Engine, LiveError, NodeUpdate, Outcome, Pace, Phase, Report, Settings, Snapshot, Submission,
    TaskState,
};
use crate::model::{NodeId, PerNode, PerTask, TaskId};
use crate::planner::{Options, PlanError};

/// The service ticks once a second. A long replay makes do with this many ticks of its plans.
const MAX_TICKS: f64 = 2000.0;
/// With nothing running, the engine gets this many ticks to start something.
const PATIENCE: usize = 1000;

struct FrontEnd<'a> {
    world: World<'a>,
    engine: Engine,
    hidden: Hidden,
    seen: Snapshot,
    node_ids: HashMap<&'a str, NodeId>,
    task_ids: HashMap<&'a str, (usize, HashMap<&'a str, TaskId>)>,
    planned: Vec<PerTask<Option<NodeId>>>,
    /// The bytes that wait in each node's memory, by consumer and producer.
    held: PerNode<BTreeMap<(Key, TaskId), u64>>,
}

/// Submits all of the world's workflows at once, and runs them to their end.
pub fn replay(world: World, options: Options, hidden: Hidden) -> Result<Tally, PlanError> {
    let (workflows, cluster) = (world.workflows, world.cluster);
    let (max_tasks, retention_seconds) = (usize::MAX, f64::INFINITY);
    let settings = Settings { max_tasks, retention_seconds, ..Settings::default() };
    let ids = workflows.iter().enumerate().map(|(index, w)| (w.name(), (index, w.ids())));
    let mut front_end = FrontEnd {
        world,
        engine: Engine::new(settings, Snapshot::default(), 0.0),
        hidden,
        seen: Snapshot::default(),
        node_ids: cluster.ids(),
        task_ids: ids.collect(),
        planned: workflows.iter().map(|workflow| workflow.dag().per_task(None)).collect(),
        held: cluster.per_node(BTreeMap::new()),
    };
    front_end.run(options).map_err(|error| match error {
        LiveError::Input(error) => PlanError::Input(error),
        other => PlanError::NotFound(other.to_string()),
    })?;
    match front_end.seen.runs_after("").find(|run| run.phase() != Phase::Succeeded) {
        None => Ok(Tally { moves: front_end.engine.counters().moves, ..front_end.world.tally }),
        Some(run) => Err(PlanError::NotFound(format!(
            "the replay came to a standstill: {}",
            run.summary().reason.as_deref().unwrap_or("no task is released")
        ))),
    }
}

impl FrontEnd<'_> {
    fn run(&mut self, options: Options) -> Result<(), LiveError> {
        let cluster = self.world.cluster;
        let (upsert, network) = (
            cluster.nodes().iter().map(|node| self.hidden.node(node)).collect(),
            Some(cluster.network().clone()),
        );
        self.engine.update_nodes(NodeUpdate { upsert, network, ..NodeUpdate::default() }, 0.0)?;
        for workflow in self.world.workflows {
            let submission = Submission::new(self.hidden.workflow(workflow));
            self.engine.submit(Submission { options, pace: Pace::Released, ..submission }, 0.0)?;
        }
        self.react()?;
        let longest =
            self.seen.runs_after("").map(|run| run.summary().makespan).fold(0.0, f64::max);
        let (mut next_tick, mut idle_ticks) = (1.0, 0);
        while idle_ticks < PATIENCE && !self.is_done() {
            let next_event = self.world.next_event_at();
            if next_event.is_some_and(|at| at <= next_tick) {
                self.pass_on_event()?;
            } else {
                idle_ticks = if next_event.is_some() { 0 } else { idle_ticks + 1 };
                self.world.now = next_tick;
                self.engine.tick(next_tick);
                next_tick += (longest.max(next_tick) / MAX_TICKS).max(1.0);
            }
            self.react()?;
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.seen.runs_after("").all(|run| run.phase() == Phase::Succeeded)
    }

    fn pass_on_event(&mut self) -> Result<(), LiveError> {
        let Some((event, _)) = self.world.advance() else { return Ok(()) };
        let (cluster, mut update) = (self.world.cluster, NodeUpdate::default());
        match event {
            Event::Ended(key) => {
                self.keep_outputs(key);
                return self.report(key, Outcome::Succeeded);
            }
            Event::Failed(node) => {
                self.held[node].clear();
                update.remove.push(cluster.node(node).name.clone());
            }
            Event::Returned(node) if self.world.is_up(node) => {
                update.upsert.push(self.hidden.node(cluster.node(node)));
            }
            Event::Returned(_) => {}
        }
        self.engine.update_nodes(update, self.world.now)
    }

    /// Plans, which takes no virtual time, and starts every task that is released.
    fn react(&mut self) -> Result<(), LiveError> {
        loop {
            self.engine.settle(self.world.now);
            let released = self.read_changes();
            if released.is_empty() {
                return Ok(());
            }
            for &(key, node) in &released {
                self.drop_inputs(key, node);
            }
            for (key, node) in released {
                self.world.start(key, node, self.held[node].values().sum());
                self.report(key, Outcome::Running)?;
            }
        }
    }

    /// Returns the newly released tasks.
    fn read_changes(&mut self) -> Vec<(Key, NodeId)> {
        let mut released = Vec::new();
        for changes in self.engine.state().changes_since(&self.seen) {
            for placement in changes.placements {
                let (index, ids) = &self.task_ids[changes.summary.name.as_str()];
                let key @ (index, task) = (*index, ids[placement.task.as_str()]);
                let node = placement.node.map(|node| self.node_ids[&*node]);
                let before = std::mem::replace(&mut self.planned[index][task], node);
                if let Some(left) = before.filter(|&before| Some(before) != node) {
                    self.drop_inputs(key, left);
                }
                if placement.state == TaskState::Released {
                    released.extend(node.map(|node| (key, node)));
                }
            }
        }
        self.seen = self.engine.state().clone();
        released
    }

    /// Outputs stay in memory for the consumers that are yet to start on the same node.
    fn keep_outputs(&mut self, key @ (index, task): Key) {
        let (workflow, Some(node)) = (&self.world.workflows[index], self.world.node_of(key)) else {
            return;
        };
        let run = self.seen.run(workflow.name()).ok();
        for output in workflow.dag().children(task) {
            let bytes = workflow.footprint(output.bytes);
            let is_pending = run.is_some_and(|run| run.state(output.task) == TaskState::Pending);
            if bytes > 0 && is_pending && self.planned[index][output.task] == Some(node) {
                *self.held[node].entry(((index, output.task), task)).or_default() += bytes;
            }
        }
    }

    fn drop_inputs(&mut self, key @ (index, task): Key, node: NodeId) {
        for input in self.world.workflows[index].dag().parents(task) {
            self.held[node].remove(&(key, input.task));
        }
    }

    fn report(&mut self, (index, task): Key, outcome: Outcome) -> Result<(), LiveError> {
        let workflow = &self.world.workflows[index];
        let report = Report::new(&workflow.task(task).id, outcome);
        self.engine.report(workflow.name(), &[report], self.world.now).map(drop)
    }
}
