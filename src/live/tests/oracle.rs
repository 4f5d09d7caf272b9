//! Checks the engine's promises from what front ends can see, with accounts of its own.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;

use crate::api::Current;
use crate::formats::output::html::Page;
use crate::live::{Pace, Phase, Placement, Run, Snapshot, TaskState};
use crate::model::{Constraints, Edge, Model, Node, PerTask, Resources, TaskId, Workflow};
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

#[derive(Clone, Default)]
struct Account {
    tasks: PerTask<Placement>,
    /// The edges whose data was left in the memory of their consumer's node.
    kept: BTreeSet<(TaskId, TaskId)>,
    /// The tasks of the current blocks that have succeeded, and when those blocks were planned.
    unsent: BTreeSet<TaskId>,
    blocks_began: u64,
}

impl Oracle {
    /// Checks the step from the last snapshot to this one.
    pub fn observe(&mut self, snapshot: &Snapshot) {
        let (mut before, mut starts) = (std::mem::take(&mut self.accounts), Vec::new());
        for run in snapshot.runs_after("") {
            let tasks: PerTask<_> = run.spec.tasks().map(|task| run.placement(task)).collect();
            let mut account = before.remove(&run.serial).unwrap_or_default();
            for (task, new) in tasks.iter_enumerated() {
                let old = account.tasks.get(task);
                if let Some(old) =
                    old.filter(|old| old.state == TaskState::Running && new.state == old.state)
                {
                    assert!(self.excuse_starts || old.node == new.node, "{old:?} moved");
                }
                if let Some(old) =
                    old.filter(|old| old.state.is_over() && old.state != TaskState::Cancelled)
                {
                    let is_rerun = new.attempt > old.attempt;
                    assert!(is_rerun || (old.state, &old.node) == (new.state, &new.node));
                }
                let was_there =
                    old.is_some_and(|old| old.state.is_in_flight() && old.node == new.node);
                if new.state.is_in_flight() && !was_there && !self.excuse_starts {
                    starts.push((run, task));
                }
            }
            account.advance(run, tasks, snapshot);
            self.accounts.insert(run.serial, account);
        }
        self.seen = snapshot.clone();
        for (run, task) in starts {
            let account = &self.accounts[&run.serial];
            let node = account.check_start(run.workflow(), task, snapshot);
            let used = self.used(&node.name, None);
            assert!(
                fits(&used, &account.takes(run.workflow(), task), node),
                "{:?} overflows",
                account.tasks[task]
            );
        }
        for usage in snapshot.usage() {
            assert_eq!(usage.used, self.used(&usage.node.name, None));
        }
    }

    /// What the workflows other than `except` have on a node.
    fn used(&self, node: &str, except: Option<u64>) -> Resources {
        let others = self.seen.runs_after("").filter(|run| Some(run.serial) != except);
        others.map(|run| self.accounts[&run.serial].used(run.workflow(), node)).sum()
    }

    /// Reads every view, and runs each active plan from the present on, starting all that its edges
    /// and waits allow. A follower that is told it is safe must be so beside all the others.
    pub fn check_plans(&self, now: f64) {
        self.read_views(now);
        for run in self.seen.runs_after("").filter(|run| run.phase() == Phase::Active) {
            let (workflow, ids) = (run.workflow(), run.workflow().ids());
            let plan = self.seen.plan(workflow.name(), now).unwrap();
            if plan.summary.phase != Phase::Active {
                assert_eq!(plan.summary.pace, Pace::Plan, "no waits fit {plan:#?}");
                continue;
            }
            let (mut after, mut listed) =
                (workflow.dag().per_task(Vec::<TaskId>::new()), BTreeSet::new());
            let mut account =
                Account { unsent: BTreeSet::new(), ..self.accounts[&run.serial].clone() };
            for placement in &plan.placements {
                let task = ids[placement.task.as_str()];
                // A task that has started may have a parent that must run again.
                if placement.state == TaskState::Pending {
                    after[task].extend(workflow.dag().parents(task).iter().map(|link| link.task));
                }
                after[task].extend(placement.waits_for.iter().map(|id| ids[id.as_str()]));
                assert!(after[task].iter().all(|on| listed.contains(on)), "{placement:?} is early");
                assert!(listed.insert(task));
                assert!(
                    placement.node.is_some()
                        || placement.state != TaskState::Pending
                        || plan.summary.reason.is_some()
                );
                account.tasks[task].node.clone_from(&placement.node);
            }
            assert_eq!(listed.len(), workflow.tasks().len());
            let is_told_safe = plan.summary.pace == Pace::Plan && !plan.summary.contended;
            let others = |node: &str| {
                if is_told_safe { self.used(node, Some(run.serial)) } else { Resources::default() }
            };
            (0..EXECUTIONS).for_each(|seed| {
                account.clone().execute(workflow, &after, &self.seen, &others, seed)
            });
        }
    }

    fn read_views(&self, now: f64) {
        for run in self.seen.runs_after("") {
            let current = Current::of(&self.seen, run.name(), now).unwrap();
            Page::new(run.workflow(), &current.cluster, &current.plan)
                .write(&mut std::io::sink())
                .unwrap();
            assert_eq!(current.into_message(true).placements.len(), run.spec.len());
            for task in run.workflow().tasks() {
                let answer = run.answer(&task.id).unwrap();
                assert_eq!(answer.hindrance.is_none(), answer.placement.state.is_in_flight());
            }
            assert_eq!(run.releases().count(), run.count(TaskState::Released));
            assert!(run.resume_from(run.head.revision).is_some() || run.head.revision == 0);
            let end = self.seen.expected_end(run, &Default::default());
            assert!(end.is_none_or(|end| end.is_finite() && end >= run.submitted_at()), "{end:?}");
        }
        assert!(self.seen.kinds(|_| true).iter().all(|kind| kind.work.is_none_or(f64::is_finite)));
        assert!(self.seen.speeds(|_| true).concat().iter().all(|speed| speed.speed.is_normal()));
    }
}

impl Account {
    fn advance(&mut self, run: &Run, tasks: PerTask<Placement>, snapshot: &Snapshot) {
        let (workflow, old) = (run.workflow(), std::mem::replace(&mut self.tasks, tasks));
        let has_just_succeeded = |task: TaskId| {
            self.tasks[task].state == TaskState::Succeeded
                && old.get(task).is_some_and(|old| old.state != TaskState::Succeeded)
        };
        if std::mem::replace(&mut self.blocks_began, run.head.blocks_began) != run.head.blocks_began
        {
            self.unsent.clear();
        }
        self.unsent.retain(|&task| self.tasks[task].state == TaskState::Succeeded);
        self.unsent.extend(
            workflow
                .dag()
                .tasks()
                .filter(|&task| run.model() == Model::Block && has_just_succeeded(task)),
        );
        for Edge { from, to, .. } in workflow.dag().edges() {
            let (producer, consumer) = (&self.tasks[from], &self.tasks[to]);
            let is_together = producer.node.is_some() && producer.node == consumer.node;
            if producer.state != TaskState::Succeeded || !is_together {
                self.kept.remove(&(from, to));
            } else if has_just_succeeded(from) {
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

    fn demand(&self, workflow: &Workflow, task: TaskId) -> Resources {
        let memory = workflow.need(task) - workflow.task(task).memory + self.tasks[task].memory;
        Resources { memory: memory.into(), ..workflow.task(task).request() }
    }

    fn held_inputs(&self, workflow: &Workflow, task: TaskId) -> Resources {
        let held = workflow
            .dag()
            .parents(task)
            .iter()
            .filter(|input| self.kept.contains(&(input.task, task)));
        Resources::of_memory(workflow.footprint(held.map(|input| input.bytes).sum()))
    }

    /// What the task's start adds to its node.
    fn takes(&self, workflow: &Workflow, task: TaskId) -> Resources {
        &self.demand(workflow, task) - &self.held_inputs(workflow, task)
    }

    fn used(&self, workflow: &Workflow, node: &str) -> Resources {
        let is_here = |task: TaskId| self.tasks[task].node.as_deref() == Some(node);
        let here = || workflow.dag().tasks().filter(|&task| is_here(task));
        let block_is_open = here().any(|task| !self.tasks[task].state.is_over());
        let used = here().map(|task| match self.tasks[task].state {
            TaskState::Released | TaskState::Running => self.demand(workflow, task),
            TaskState::Pending => self.held_inputs(workflow, task),
            _ if block_is_open && self.unsent.contains(&task) => {
                let leaving = workflow.dag().children(task).iter().filter(|output| {
                    !is_here(output.task) && self.tasks[output.task].node.is_some()
                });
                Resources::of_memory(workflow.footprint(leaving.map(|output| output.bytes).sum()))
            }
            _ => Resources::default(),
        });
        used.sum()
    }

    fn execute(
        mut self,
        workflow: &Workflow,
        after: &PerTask<Vec<TaskId>>,
        nodes: &Snapshot,
        others: &dyn Fn(&str) -> Resources,
        seed: u64,
    ) {
        let rng = &mut rng(seed);
        loop {
            for task in workflow.dag().tasks() {
                let is_due = after[task].iter().all(|&on| self.tasks[on].state.is_over());
                if is_due
                    && self.tasks[task].state == TaskState::Pending
                    && self.tasks[task].node.is_some()
                {
                    self.tasks[task].state = TaskState::Running;
                    let node = self.check_start(workflow, task, nodes);
                    let used = &self.used(workflow, &node.name) + &others(&node.name);
                    let (name, takes) = (workflow.name(), self.takes(workflow, task));
                    assert!(
                        fits(&used, &takes, node),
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
                return assert!(
                    self.tasks.iter().all(|task| task.state.is_over() || task.node.is_none())
                );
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

/// Whether the node has `used` of every resource of which a start `takes` some.
fn fits(used: &Resources, takes: &Resources, node: &Node) -> bool {
    takes.iter().all(|(resource, taken)| {
        taken == 0 || used.get(&resource) <= node.capacity().get(&resource)
    })
}
