//! The watched objects, and what follows from them for the live state.
//!
//! The mirror compares states rather than following events, so a missed event or a restart loses
//! nothing. It looks only at the pods that have changed, or whose tasks have.

mod assign;
mod group;
mod intake;
mod jobs;
mod judge;
mod member;
mod nodes;
mod questions;
mod reports;
mod settle;
mod tasks;
#[cfg(test)]
mod tests;
mod waiting;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use self::group::{Agenda, Context, Group, Intake, TrackedJob};
use self::intake::Workflows;
use self::member::Member;
use self::nodes::Nodes;
use super::action::{Action, Feedback};
use super::claim::{GroupKey, Origin, WorkflowRef};
use super::job::Job;
use super::object::Uid;
use super::pod::{Pod, Stage};
use super::settings::Settings;
use super::verdict::{Topic, UNSEEN, Verdict};
use crate::live::{Live, LiveError, Pace, Snapshot};
use crate::model::Node;

/// Seconds between two looks at the Jobs and the Workflows.
const SWEEP_INTERVAL: f64 = 1.0;

pub struct Mirror {
    live: Arc<Live>,
    settings: Arc<Settings>,
    nodes: Nodes,
    pods: HashMap<Uid, Whereabouts>,
    groups: BTreeMap<GroupKey, Group>,
    pub workflows: Workflows,
    stale: BTreeSet<GroupKey>,
    /// The live state that the groups have caught up with.
    seen: Arc<Snapshot>,
    /// Pods may have vanished unseen.
    may_have_orphans: bool,
    agenda: Agenda,
    asked_at: f64,
    swept_at: f64,
    sampled_at: f64,
}

struct Whereabouts {
    node: String,
    group: Option<GroupKey>,
}

impl Mirror {
    pub fn new(live: Arc<Live>, settings: Arc<Settings>) -> Self {
        Self {
            seen: live.snapshot(),
            live,
            settings,
            nodes: Nodes::default(),
            pods: HashMap::new(),
            groups: BTreeMap::new(),
            workflows: Workflows::default(),
            stale: BTreeSet::new(),
            may_have_orphans: true,
            agenda: Agenda::default(),
            asked_at: f64::MIN,
            swept_at: f64::MIN,
            sampled_at: f64::MIN,
        }
    }

    pub fn put_node(&mut self, node: Node) {
        if !self.nodes.has(&node.name) {
            self.touch_residents(&node.name);
        }
        self.nodes.put(node, self.now());
    }

    pub fn remove_node(&mut self, name: &str) {
        self.touch_residents(name);
        self.nodes.remove(name);
    }

    pub fn replace_nodes(&mut self, nodes: Vec<Node>) {
        self.nodes.replace(nodes, self.now());
        self.pods.keys().cloned().collect::<Vec<_>>().iter().for_each(|uid| self.touch(uid));
    }

    pub fn put_pod(&mut self, pod: Pod) {
        let (uid, now) = (pod.id.uid.clone(), self.now());
        let key = pod.claim.as_ref().map(|claim| claim.group.clone());
        if self.pods.get(&uid).is_some_and(|known| known.group != key) {
            self.forget(&uid);
        }
        self.nodes.set_resident(
            &pod.node,
            &uid,
            (pod.stage == Stage::Bound).then(|| pod.need()),
            now,
        );
        self.pods.insert(uid.clone(), Whereabouts { node: pod.node.clone(), group: key });
        let Some(claim) = pod.claim.clone() else { return };
        let group = self.stale_group(&claim.group);
        match group.members.get_mut(&uid).filter(|member| !member.is_gone) {
            Some(member) if member.pod == pod => return,
            Some(member) => member.update(pod),
            None => {
                // `argo retry` brings a Workflow back.
                if matches!(group.intake, Intake::Ended) {
                    group.intake = Intake::Unread;
                }
                group.unassign(&uid);
                group.members.insert(uid.clone(), Member::new(pod, claim, now));
            }
        }
        group.stale.insert(uid);
    }

    /// `pod` is its last state.
    pub fn remove_pod(&mut self, pod: Pod) {
        let uid = pod.id.uid.clone();
        self.put_pod(pod);
        self.forget(&uid);
    }

    pub fn replace_pods(&mut self, pods: impl IntoIterator<Item = Pod>) {
        let mut gone: HashSet<_> = self.pods.keys().cloned().collect();
        for pod in pods {
            gone.remove(&pod.id.uid);
            self.put_pod(pod);
        }
        gone.iter().for_each(|uid| self.forget(uid));
    }

    pub fn put_job(&mut self, job: Job) {
        let (group, uid) = (self.stale_group(&job.claim.group), job.id.uid.clone());
        let podless_since = group.jobs.get(&uid).and_then(|known| known.podless_since);
        if group.jobs.insert(uid.clone(), TrackedJob { job, podless_since }).is_none() {
            let members = &group.members;
            let own =
                group.taskless.iter().filter(|&pod| members[pod].pod.job.as_ref() == Some(&uid));
            group.stale.extend(own.cloned());
        }
        group.stale_jobs.insert(uid);
    }

    /// A Job may be deleted as soon as it ends, so its last state is still reported.
    pub fn remove_job(&mut self, job: Job) {
        let (key, uid) = (job.claim.group.clone(), job.id.uid.clone());
        self.put_job(job);
        self.stale_group(&key).gone_jobs.insert(uid);
    }

    pub fn replace_jobs(&mut self, jobs: Vec<Job>) {
        let listed: HashSet<_> = jobs.iter().map(|job| &job.id.uid).collect();
        let known = self.groups.values().flat_map(|group| group.jobs.values());
        let gone = known.filter(|known| !listed.contains(&known.job.id.uid));
        gone.map(|known| known.job.clone())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|job| self.remove_job(job));
        jobs.into_iter().for_each(|job| self.put_job(job));
    }

    pub fn hear(&mut self, feedback: Feedback) {
        match feedback {
            Feedback::Read(key, reading) => {
                let group = self.stale_group(&key);
                group.intake = reading.map_or(Intake::Ended, Intake::Read);
                group.stale.extend(group.members.keys().cloned());
            }
            Feedback::ResizeRefused { pod, error } => {
                self.with_group_of(&pod, |group, cx| {
                    waiting::give_up_sizing(group, cx, &pod, &error)
                });
            }
            Feedback::Samples(samples) => {
                for sample in samples {
                    self.with_group_of(&sample.pod.clone(), |group, _| {
                        group.members.get_mut(&sample.pod).map(|member| member.peak.note(sample))
                    });
                }
            }
        }
    }

    /// Brings the live state in line. What fails stays stale, and is tried again the next time.
    pub fn reconcile(&mut self) -> Result<(), LiveError> {
        let now = self.now();
        while self.agenda.alarms.first().is_some_and(|alarm| alarm.0 as f64 <= now * 1e3) {
            self.agenda.alarms.pop_first().into_iter().for_each(|(_, uid)| self.touch(&uid));
        }
        // Nodes come first, since reports name them; and again after, since reports free them.
        self.publish_nodes()?;
        while let Some(key) = self.stale.first().cloned() {
            self.with_group(&key, settle::settle).transpose()?;
            self.stale.remove(&key);
            if self
                .groups
                .get(&key)
                .is_some_and(|group| group.members.is_empty() && group.jobs.is_empty())
            {
                self.groups.remove(&key);
            }
        }
        if self.may_have_orphans {
            self.clear_orphans()?;
        }
        if now >= self.swept_at + SWEEP_INTERVAL {
            self.sweep(now)?;
        }
        self.publish_nodes()
    }

    pub fn answer(&mut self, uid: &str, topic: &Topic) -> Verdict {
        self.asked_at = self.now();
        self.touch(uid);
        let verdict = self.with_group_of(uid, |group, cx| {
            let is_open = group.members.get(uid).is_some_and(Member::is_unbound);
            is_open.then(|| questions::answer(group, cx, uid, topic))
        });
        match verdict.flatten() {
            Some(Ok(verdict)) => verdict,
            Some(Err(error)) => Verdict::Undecided(error.to_string()),
            None => Verdict::Undecided(UNSEEN.to_owned()),
        }
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.agenda.actions)
    }

    /// Catches up with the live state first, since a deleted workflow holds no room for its pods.
    fn publish_nodes(&mut self) -> Result<(), LiveError> {
        let snapshot = self.live.snapshot();
        for workflow in snapshot.runs_changed_since(&self.seen).map(WorkflowRef::to) {
            let first = GroupKey { workflow: workflow.clone(), origin: Origin::Submitted };
            for (key, group) in
                self.groups.range_mut(first..).take_while(|(key, _)| key.workflow == workflow)
            {
                group.catch_up(&snapshot, &mut self.nodes);
                self.stale.insert(key.clone());
            }
        }
        self.seen = snapshot;
        self.nodes.publish(&self.live, |snapshot, uid, node| {
            self.groups.get(self.pods.get(uid)?.group.as_ref()?)?.held(snapshot, uid, node)
        })
    }

    fn clear_orphans(&mut self) -> Result<(), LiveError> {
        let mut held = HashSet::new();
        for (group, run) in
            self.groups.values().filter_map(|group| Some((group, group.run.as_ref()?)))
        {
            held.extend(group.holders.keys().map(|&task| (run.serial(), task)));
        }
        for run in
            self.live.snapshot().runs_after("").filter(|run| run.summary().pace != Pace::Plan)
        {
            reports::clear_orphans(&self.live, run, |task| held.contains(&(run.serial(), task)))?;
        }
        self.may_have_orphans = false;
        Ok(())
    }

    fn sweep(&mut self, now: f64) -> Result<(), LiveError> {
        self.swept_at = now;
        let mut short_of_quota = HashSet::new();
        for (key, group) in self.groups.iter_mut().filter(|_| !self.settings.advisory) {
            short_of_quota
                .extend(jobs::lacks_quota(group, now).then(|| key.workflow.namespace.clone()));
        }
        for (key, group) in &self.groups {
            let actions = jobs::steer(group, short_of_quota.contains(&key.workflow.namespace));
            self.agenda.actions.extend(actions.filter(|_| !self.settings.advisory));
        }
        if now >= self.sampled_at + self.settings.metrics_interval {
            self.sampled_at = now;
            let members = self.groups.values().flat_map(|group| group.members.values());
            let running =
                members.filter(|member| member.task.is_some() && member.pod.stage == Stage::Bound);
            let pods: Vec<_> = running.map(|member| member.pod.id.clone()).collect();
            self.agenda.actions.extend((!pods.is_empty()).then_some(Action::Sample(pods)));
        }
        self.workflows.drop_ended(&self.live, now)
    }

    fn now(&self) -> f64 {
        self.live.clock().now()
    }

    fn with_group<T>(
        &mut self,
        key: &GroupKey,
        work: impl FnOnce(&mut Group, &mut Context) -> T,
    ) -> Option<T> {
        let now = self.now();
        let Self { live, settings, nodes, agenda, groups, asked_at, .. } = self;
        let mut cx = Context { live, settings, nodes, agenda, now, asked_at: *asked_at };
        Some(work(groups.get_mut(key)?, &mut cx))
    }

    fn with_group_of<T>(
        &mut self,
        pod: &str,
        work: impl FnOnce(&mut Group, &mut Context) -> T,
    ) -> Option<T> {
        let key = self.pods.get(pod)?.group.clone()?;
        self.with_group(&key, work)
    }

    fn stale_group(&mut self, key: &GroupKey) -> &mut Group {
        self.stale.insert(key.clone());
        self.groups.entry(key.clone()).or_insert_with(|| Group::new(key.clone()))
    }

    fn touch(&mut self, pod: &str) {
        if let Some(key) = self.pods.get(pod).and_then(|known| known.group.clone()) {
            self.stale_group(&key).stale.insert(pod.to_owned());
        }
    }

    fn touch_residents(&mut self, node: &str) {
        let residents: Vec<_> = self.nodes.residents(node).map(|(uid, _)| uid.clone()).collect();
        residents.iter().for_each(|uid| self.touch(uid));
    }

    fn forget(&mut self, uid: &str) {
        self.touch(uid);
        self.with_group_of(uid, |group, _| {
            group.members.get_mut(uid).map(|member| member.is_gone = true)
        });
        if let Some(known) = self.pods.remove(uid) {
            self.nodes.set_resident(&known.node, uid, None, self.now());
        }
    }
}
