//! Checks the engine's promises from what front ends can see, with accounts of its own.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;

use crate::live::{Name, Pace, Phase, Placement, Run, Snapshot, TaskState};
use crate::model::{Constraints, Edge, Node, PerTask, TaskId, Workflow};
use crate::planner::testing::rng;

/// Random executions tried on each plan.
const EXECUTIONS: u64 = 4;

#[derive(Default)]
pub struct Oracle {
    seen: Snapshot,
    accounts: BTreeMap<u64, Account>,
    /// Set while a front end breaks the rules, which may overflow a node.
    pub excuse_starts: bool,
}

#[derive(Clone)]
struct Account {
    tasks: PerTask<Placement>,
    /// The edges whose data was left in the memory of their consumer's node.
    kept: BTreeSet<(TaskId, TaskId)>,
}

impl Oracle {
    /// Checks the step from the last snapshot to this one.
    pub fn observe(&mut self, snapshot: &Snapshot) {
        let (mut before, mut starts) = (std::mem::take(&mut self.accounts), Vec::new());
        for run in snapshot.runs_after("") {
            let serial = run.summary().serial;
            let placement = |task: &crate::model::Task| run.answer(&task.id).unwrap().placement;
            let tasks: PerTask<_> = run.workflow().tasks().iter().map(placement).collect();
            let fresh = || Account { tasks: tasks.clone(), kept: BTreeSet::new() };
            let mut account = before.remove(&serial).unwrap_or_else(fresh);
            for (task, old) in account.tasks.iter_enumerated() {
                let new = &tasks[task];
                if old.state == TaskState::Running && new.state == old.state {
                    assert!(self.excuse_starts || old.node == new.node, "{old:?} moved");
                }
                if old.state.is_over() && old.state != TaskState::Cancelled {
                    let is_rerun = new.attempt > old.attempt;
                    assert!(is_rerun || (old.state, &old.node) == (new.state, &new.node));
                }
                if new.state.is_in_flight() && !old.state.is_in_flight() && !self.excuse_starts {
                    starts.push((run, task));
                }
            }
            account.advance(run.workflow(), tasks, snapshot);
            self.accounts.insert(serial, account);
        }
        self.seen = snapshot.clone();
        for (run, task) in starts {
            let account = &self.accounts[&run.summary().serial];
            let node = account.check_start(run.workflow(), task, snapshot);
            assert!(fits(self.used(&node.name), node), "{:?} overflows", account.tasks[task]);
        }
        for usage in snapshot.usage() {
            assert_eq!([usage.memory, usage.cores.nanos()], self.used(&usage.node.name));
        }
    }

    fn used(&self, node: &str) -> [u64; 2] {
        let of = |run: &Run| self.accounts[&run.summary().serial].used(run.workflow(), node);
        self.seen.runs_after("").map(|run| of(run)).fold([0; 2], |a, b| [a[0] + b[0], a[1] + b[1]])
    }

    /// Runs each active plan from the present on, starting all that its edges and waits allow.
    pub fn check_plans(&self, now: f64) {
        for run in self.seen.runs_after("").filter(|run| run.phase() == Phase::Active) {
            let (workflow, ids) = (run.workflow(), run.workflow().ids());
            let plan = self.seen.plan(workflow.name(), now).unwrap();
            if plan.summary.phase != Phase::Active {
                assert_eq!(plan.summary.pace, Pace::Plan, "no waits fit {plan:#?}");
                continue;
            }
            let (mut after, mut listed) = (workflow.dag().per_task(Vec::new()), BTreeSet::new());
            for placement in &plan.placements {
                let task = ids[placement.task.as_str()];
                // A task that has started may have a parent that must run again.
                if placement.state == TaskState::Pending {
                    after[task].extend(workflow.dag().parents(task).iter().map(|link| link.task));
                }
                after[task].extend(placement.waits_for.iter().map(|id| ids[id.as_str()]));
                assert!(after[task].iter().all(|on| listed.contains(on)), "{placement:?} is early");
                assert!(listed.insert(task));
            }
            assert_eq!(listed.len(), workflow.tasks().len());
            for seed in 0..EXECUTIONS {
                self.accounts[&plan.summary.serial]
                    .clone()
                    .execute(workflow, &after, &self.seen, seed);
            }
        }
    }
}

impl Account {
    fn advance(&mut self, workflow: &Workflow, tasks: PerTask<Placement>, snapshot: &Snapshot) {
        let old = std::mem::replace(&mut self.tasks, tasks);
        for Edge { from, to, .. } in workflow.dag().edges() {
            let (producer, consumer) = (&self.tasks[from], &self.tasks[to]);
            let is_together = producer.node.is_some() && producer.node == consumer.node;
            if producer.state != TaskState::Succeeded || !is_together {
                self.kept.remove(&(from, to));
            } else if old.get(from).is_some_and(|old| old.state != TaskState::Succeeded) {
                self.kept.insert((from, to));
            }
        }
        for Edge { from, to, bytes } in workflow.dag().edges() {
            let is_needed = workflow.footprint(bytes) > 0 && !self.tasks[to].state.is_over();
            let is_lost = self.tasks[to].node.as_ref().is_some_and(|n| snapshot.node(n).is_none())
                && self.kept.contains(&(from, to));
            assert!(!(is_needed && is_lost), "{:?} must run again", self.tasks[from]);
        }
    }

    /// Returns the task's node.
    fn check_start<'a>(&self, workflow: &Workflow, task: TaskId, nodes: &'a Snapshot) -> &'a Node {
        let placement = &self.tasks[task];
        let node = placement.node.as_ref().and_then(|node| nodes.node(node));
        let node = node.unwrap_or_else(|| panic!("{placement:?} has no node"));
        let constraints = workflow.task(task).constraints.as_deref().unwrap_or(Constraints::NONE);
        assert!(!node.cordoned && constraints.admit(node), "{placement:?} is not admitted");
        let parents = workflow.dag().parents(task);
        assert!(parents.iter().all(|parent| self.tasks[parent.task].state.is_over()));
        node
    }

    fn used(&self, workflow: &Workflow, node: &str) -> [u64; 2] {
        let mut used = [0; 2];
        let is_here = |task: &Placement| task.node.as_ref().map(Name::as_ref) == Some(node);
        for (id, task) in self.tasks.iter_enumerated().filter(|(_, task)| is_here(task)) {
            let (inputs, outputs) = (workflow.dag().parents(id), workflow.dag().children(id));
            if task.state.is_in_flight() {
                let edges = inputs.iter().chain(outputs).map(|link| link.bytes).sum();
                used[0] += task.memory + workflow.footprint(edges);
                used[1] += task.cores.nanos();
            } else if task.state == TaskState::Pending {
                let held = inputs.iter().filter(|input| self.kept.contains(&(input.task, id)));
                used[0] += workflow.footprint(held.map(|input| input.bytes).sum());
            }
        }
        used
    }

    fn execute(
        mut self,
        workflow: &Workflow,
        after: &PerTask<Vec<TaskId>>,
        nodes: &Snapshot,
        seed: u64,
    ) {
        let rng = &mut rng(seed);
        loop {
            for task in workflow.dag().tasks() {
                let is_due = after[task].iter().all(|&on| self.tasks[on].state.is_over());
                if is_due && self.tasks[task].state == TaskState::Pending {
                    self.tasks[task].state = TaskState::Running;
                    let node = self.check_start(workflow, task, nodes);
                    let used = self.used(workflow, &node.name);
                    let name = workflow.name();
                    assert!(
                        fits(used, node),
                        "{name} overflows {node:?} by its plan {:?}",
                        self.tasks
                    );
                }
            }
            let running: Vec<_> = self
                .tasks
                .indices()
                .filter(|&task| self.tasks[task].state.is_in_flight())
                .collect();
            if running.is_empty() {
                return assert!(self.tasks.iter().all(|task| task.state.is_over()));
            }
            let task = running[rng.random_range(0..running.len())];
            self.tasks[task].state = TaskState::Succeeded;
            for child in workflow.dag().children(task) {
                if self.tasks[child.task].node == self.tasks[task].node {
                    self.kept.insert((task, child.task));
                }
            }
        }
    }
}

fn fits([memory, cores]: [u64; 2], node: &Node) -> bool {
    memory <= node.memory && cores <= node.cores.nanos()
}
