//! The pods and Jobs of one workflow.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::member::{Member, Sizing, Wait};
use super::nodes::Nodes;
use crate::kubernetes::action::{Action, Notice, Reading, Traits};
use crate::kubernetes::claim::GroupKey;
use crate::kubernetes::job::Job;
use crate::kubernetes::object::{ObjectId, Uid};
use crate::kubernetes::settings::Settings;
use crate::live::{Live, Run, Snapshot};
use crate::model::{Resources, TaskId};
use crate::shared::Shared;

/// Seconds by which the clocks of the cluster and of dagstow may differ.
const CLOCK_SKEW: f64 = 5.0;

/// What a group needs of the rest of the mirror.
pub struct Context<'a> {
    pub live: &'a Live,
    pub settings: &'a Settings,
    pub nodes: &'a mut Nodes,
    pub agenda: &'a mut Agenda,
    pub now: f64,
    /// When kube-scheduler last called.
    pub asked_at: f64,
}

#[derive(Default)]
pub struct Agenda {
    pub actions: Vec<Action>,
    /// The millisecond at which to look at a pod again.
    pub alarms: BTreeSet<(i64, Uid)>,
}

impl Agenda {
    pub fn remind(&mut self, pod: &ObjectId, at: f64) {
        self.alarms.insert(((at * 1e3).ceil() as i64 + 1, pod.uid.clone()));
    }

    pub fn tell(&mut self, pod: &ObjectId, notice: Notice, message: String) {
        self.actions.push(Action::Tell { pod: pod.clone(), notice, message });
    }
}

/// How far dagstow has come with an Argo Workflow.
pub enum Intake {
    Unread,
    Reading {
        since: f64,
    },
    /// It has yet to be submitted.
    Read(Box<Reading>),
    Taken,
    /// It has not opted in.
    Ignored,
    /// It has ended, or is gone.
    Ended,
}

pub struct Group {
    pub key: GroupKey,
    /// The workflow as it was last seen.
    pub run: Option<Shared<Run>>,
    pub members: HashMap<Uid, Member>,
    pub holders: HashMap<TaskId, Uid>,
    pub jobs: HashMap<Uid, TrackedJob>,
    /// The members and Jobs to look at again. Nothing else is.
    pub stale: BTreeSet<Uid>,
    pub stale_jobs: BTreeSet<Uid>,
    /// The Jobs to forget once their last state has been reported.
    pub gone_jobs: BTreeSet<Uid>,
    /// The members that have not ended, and hold no task.
    pub taskless: BTreeSet<Uid>,
    pub intake: Intake,
    pub traits: Traits,
    /// Why the Workflow runs without its graph.
    pub unreadable: Option<String>,
    /// Why the live state takes no more of its pods.
    pub trouble: Option<String>,
    /// The highest of its pods.
    pub priority: Option<i32>,
    pub last_success: Option<TaskId>,
    /// The steps that sizing has failed for.
    pub unsized_steps: HashSet<Option<String>>,
}

pub struct TrackedJob {
    pub job: Job,
    /// Since when its task has been free to start while it has had no pod.
    pub podless_since: Option<f64>,
}

impl Group {
    pub fn new(key: GroupKey) -> Self {
        Self {
            key,
            run: None,
            members: HashMap::new(),
            holders: HashMap::new(),
            jobs: HashMap::new(),
            stale: BTreeSet::new(),
            stale_jobs: BTreeSet::new(),
            gone_jobs: BTreeSet::new(),
            taskless: BTreeSet::new(),
            intake: Intake::Unread,
            traits: Traits::default(),
            unreadable: None,
            trouble: None,
            priority: None,
            last_success: None,
            unsized_steps: HashSet::new(),
        }
    }

    /// Marks the members that a change of the workflow concerns, and returns the workflow.
    pub fn catch_up(&mut self, snapshot: &Snapshot, nodes: &mut Nodes) -> Option<Shared<Run>> {
        let run = self.key.find(snapshot).cloned();
        match (self.run.take(), &run) {
            (Some(old), Some(new)) if old.is(new) => {}
            (Some(old), Some(new)) if old.serial() == new.serial() => self.follow(&old, new, nodes),
            (None, None) => {}
            (old, _) => {
                if old.is_some() && matches!(self.intake, Intake::Taken) {
                    self.intake = Intake::Unread;
                }
                self.start_over(nodes);
            }
        }
        self.run.clone_from(&run);
        run
    }

    fn follow(&mut self, old: &Run, new: &Run, nodes: &mut Nodes) {
        let Some(changes) = new.changes_since(old) else { return };
        for task in changes.placements.iter().filter_map(|placed| new.find(&placed.task).ok()) {
            let freed = new.children(task).filter(|_| new.state(task).is_over());
            for uid in [task].into_iter().chain(freed).filter_map(|task| self.holders.get(&task)) {
                nodes.touch(&self.members[uid].pod.node);
                self.stale.insert(uid.clone());
            }
        }
        if changes.summary.reason.is_some() != old.summary().reason.is_some() {
            let unbound = self.members.iter().filter(|(_, member)| member.is_unbound());
            self.stale.extend(unbound.map(|(uid, _)| uid.clone()));
        }
        if new.task_ids().len() != old.task_ids().len() {
            self.stale.extend(self.taskless.iter().cloned());
        }
    }

    /// Forgets who holds which task, as a restart would.
    pub fn start_over(&mut self, nodes: &mut Nodes) {
        (self.holders, self.last_success, self.priority) = (HashMap::new(), None, None);
        for member in self.members.values_mut() {
            (member.task, member.is_amended, member.sizing) = (None, false, Sizing::Off);
            member.wait = Wait { events: member.wait.events, ..Wait::default() };
            nodes.touch(&member.pod.node);
        }
        self.stale.extend(self.members.keys().cloned());
        self.stale_jobs.extend(self.jobs.keys().cloned());
    }

    /// The workflow's latest state, unless it has been deleted since [`Self::catch_up`].
    pub fn latest(&self, live: &Live) -> Option<Shared<Run>> {
        let (seen, snapshot) = (self.run.as_ref()?, live.snapshot());
        snapshot.run(seen.name()).ok().filter(|run| run.serial() == seen.serial()).cloned()
    }

    pub fn assign(&mut self, uid: &str, task: TaskId) {
        if let Some(member) = self.members.get_mut(uid) {
            (member.task, member.is_amended) = (Some(task), false);
            self.holders.insert(task, uid.to_owned());
        }
    }

    pub fn unassign(&mut self, uid: &str) {
        if let Some(task) = self.members.get_mut(uid).and_then(|member| member.task.take()) {
            self.holders.remove(&task);
        }
    }

    /// The room that the live state holds on `node` for a member's task.
    pub fn held(&self, snapshot: &Snapshot, uid: &str, node: &str) -> Option<Resources> {
        let (member, run) = (self.members.get(uid)?, self.key.find(snapshot)?);
        let is_seen = self.run.as_ref().is_some_and(|seen| seen.serial() == run.serial());
        // After a restart the nodes are worked out before any pod has its task back.
        let former = || run.find(&member.own_task_id()).ok().or_else(|| member.claim.task(run));
        let is_open = |task: &TaskId| self.stale.contains(uid) && !self.holders.contains_key(task);
        let task = member.task.filter(|_| is_seen).or_else(|| former().filter(is_open))?;
        (run.occupied_node(task) == Some(node)).then(|| run.demand(task))
    }

    pub fn job_of(&self, member: &Member) -> Option<&Job> {
        Some(&self.jobs.get(member.pod.job.as_ref()?)?.job)
    }
}

/// A name can be submitted again while the pods and Jobs of its last run are still there.
pub fn is_from_earlier_run(ended_at: Option<i64>, run: &Run) -> bool {
    ended_at.is_some_and(|at| at as f64 + CLOCK_SKEW < run.submitted_at())
}
