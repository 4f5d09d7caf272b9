//! The watched nodes and pods, and what follows from them for the live state.

mod reports;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, HashSet};

use self::reports::Findings;
use super::claim::WorkflowRef;
use super::pod::{Pod, Stage};
use crate::live::{Live, LiveError, NodeUpdate, Pace, Run, Snapshot};
use crate::model::{Node, Resources};
use crate::shared::Shared;

type Uid = String;

#[derive(Default)]
pub struct Mirror {
    /// Nothing is released and every gate is lifted.
    advisory: bool,
    /// Each with all of its allocatable room.
    nodes: HashMap<String, Node>,
    pods: HashMap<Uid, Pod>,
    /// The pods that take up room on each node.
    residents: HashMap<String, HashSet<Uid>>,
    groups: HashMap<WorkflowRef, Group>,
    stale_nodes: BTreeSet<String>,
    /// Pods that were deleted since the last reconciliation, whose last state still counts.
    deleted: HashSet<Uid>,
    /// Pods that were seen to fail since then.
    just_failed: HashSet<Uid>,
    /// Whether the live state has been compared with everything, not just with what changed.
    is_thorough: bool,
}

/// The pods that name one workflow.
#[derive(Default)]
struct Group {
    pods: BTreeSet<Uid>,
    is_stale: bool,
    /// The workflow as it was when `findings` were made.
    seen: Option<Shared<Run>>,
    findings: Findings,
}

impl Mirror {
    pub fn new(advisory: bool) -> Self {
        Self { advisory, ..Self::default() }
    }

    pub fn put_node(&mut self, node: Node) {
        if self.nodes.get(&node.name) != Some(&node) {
            self.touch_node(&node.name);
            self.nodes.insert(node.name.clone(), node);
        }
    }

    pub fn remove_node(&mut self, name: &str) {
        self.touch_node(name);
        self.nodes.remove(name);
    }

    pub fn replace_nodes(&mut self, nodes: Vec<Node>) {
        self.nodes = nodes.into_iter().map(|node| (node.name.clone(), node)).collect();
        self.review_all();
    }

    pub fn put_pod(&mut self, pod: Pod) {
        if self.pods.get(&pod.uid) == Some(&pod) {
            return;
        }
        if pod.has_failed() && self.pods.get(&pod.uid).is_some_and(|before| !before.has_failed()) {
            self.just_failed.insert(pod.uid.clone());
        }
        self.forget(&pod.uid);
        if pod.stage == Stage::Bound {
            self.residents.entry(pod.node.clone()).or_default().insert(pod.uid.clone());
            self.stale_nodes.insert(pod.node.clone());
        }
        if let Some(claim) = &pod.claim {
            let group = self.groups.entry(claim.workflow.clone()).or_default();
            group.pods.insert(pod.uid.clone());
            group.is_stale = true;
        }
        self.pods.insert(pod.uid.clone(), pod);
    }

    /// A pod that is deleted before it ends has failed, and one that was never bound never was.
    pub fn remove_pod(&mut self, mut pod: Pod) {
        if pod.stage == Stage::Unbound {
            return self.forget(&pod.uid);
        }
        if pod.stage == Stage::Bound {
            pod.stage = Stage::Failed { out_of_memory: false };
        }
        self.deleted.insert(pod.uid.clone());
        self.put_pod(pod);
    }

    pub fn replace_pods(&mut self, pods: Vec<Pod>) {
        let listed: HashSet<_> = pods.iter().map(|pod| &pod.uid).collect();
        let gone: Vec<_> =
            self.pods.values().filter(|pod| !listed.contains(&pod.uid)).cloned().collect();
        gone.into_iter().for_each(|pod| self.remove_pod(pod));
        pods.into_iter().for_each(|pod| self.put_pod(pod));
        self.review_all();
    }

    /// Has the next reconciliation look at everything.
    pub fn review_all(&mut self) {
        self.is_thorough = false;
    }

    /// The unbound pods that kube-scheduler should look at again, each with its node if it has one.
    pub fn startable(&self) -> impl Iterator<Item = (&Pod, &str)> {
        let all = self.groups.values().flat_map(|group| &group.findings.startable);
        all.filter_map(|(uid, node)| Some((self.pods.get(uid)?, node.as_str())))
    }

    /// Brings the live state in line. What fails stays stale, and is tried again the next time.
    pub fn reconcile(&mut self, live: &Live) -> Result<(), LiveError> {
        if !self.is_thorough {
            self.stale_nodes.extend(self.nodes.keys().cloned());
            self.groups.values_mut().for_each(|group| group.is_stale = true);
        }
        // Nodes come first, since reports name them; and again after, since reports free them.
        self.survey(&live.snapshot());
        self.update_inventory(live, !self.is_thorough)?;
        if !self.is_thorough {
            self.fail_orphans(live)?;
        }
        self.survey(&live.snapshot());
        for group in self.groups.values_mut() {
            group.report(live, self.advisory)?;
        }
        self.just_failed.clear();
        for uid in std::mem::take(&mut self.deleted) {
            self.forget(&uid);
        }
        self.survey(&live.snapshot());
        self.groups.retain(|_, group| !group.pods.is_empty());
        self.update_inventory(live, false)?;
        self.is_thorough = true;
        Ok(())
    }

    fn survey(&mut self, snapshot: &Snapshot) {
        for (workflow, group) in &mut self.groups {
            let run = workflow.find(snapshot);
            if !group.is_stale && run == group.seen.as_ref() {
                continue;
            }
            let pods = group.pods.iter().map(|uid| &self.pods[uid]);
            let is_lost =
                |pod: &Pod| pod.stage == Stage::Bound && !self.nodes.contains_key(&pod.node);
            let present = pods.clone().filter(|pod| !is_lost(pod));
            let findings =
                Findings::of(present, run.map(|run| &**run), &self.just_failed, self.advisory);
            let is_recounted =
                |pod: &&Pod| findings.covered.get(&pod.uid) != group.findings.covered.get(&pod.uid);
            self.stale_nodes.extend(pods.filter(is_recounted).map(|pod| pod.node.clone()));
            (group.findings, group.seen, group.is_stale) = (findings, run.cloned(), false);
        }
    }

    fn update_inventory(&mut self, live: &Live, resync: bool) -> Result<(), LiveError> {
        if self.stale_nodes.is_empty() && !resync {
            return Ok(());
        }
        let mut update = NodeUpdate { resync, ..NodeUpdate::default() };
        for name in &self.stale_nodes {
            match self.nodes.get(name) {
                Some(node) => update.upsert.push(self.without_others(node)),
                None => update.remove.push(name.clone()),
            }
        }
        live.update_nodes_lazily(update).map(|()| self.stale_nodes.clear())
    }

    /// The node less what pods request beyond the room that the live state holds for their tasks.
    fn without_others(&self, node: &Node) -> Node {
        let mut room = node.capacity();
        for pod in self.residents.get(&node.name).into_iter().flatten().map(|uid| &self.pods[uid]) {
            let group = pod.claim.as_ref().and_then(|claim| self.groups.get(&claim.workflow));
            let covered = group.and_then(|group| group.findings.covered.get(&pod.uid));
            let beyond = &pod.requests - &covered.cloned().unwrap_or_default();
            room -= &beyond.max(&Resources::default());
        }
        node.with_capacity(&room)
    }

    /// Running tasks of workflows without any pod lost theirs while nobody was watching.
    fn fail_orphans(&self, live: &Live) -> Result<(), LiveError> {
        let snapshot = live.snapshot();
        let watched: HashSet<_> = self
            .groups
            .keys()
            .filter_map(|group| group.find(&snapshot))
            .map(|run| run.serial())
            .collect();
        for run in snapshot.runs_after("").filter(|run| !watched.contains(&run.serial())) {
            if run.summary().pace != Pace::Plan {
                let findings =
                    Findings::of(std::iter::empty(), Some(run), &self.just_failed, self.advisory);
                Group { seen: Some(run.clone()), findings, ..Group::default() }
                    .report(live, true)?;
            }
        }
        Ok(())
    }

    fn touch_node(&mut self, name: &str) {
        self.stale_nodes.insert(name.to_owned());
        let pods = self.residents.get(name).into_iter().flatten();
        for claim in pods.filter_map(|uid| self.pods[uid].claim.as_ref()) {
            self.groups.entry(claim.workflow.clone()).or_default().is_stale = true;
        }
    }

    fn forget(&mut self, uid: &str) {
        let Some(pod) = self.pods.remove(uid) else { return };
        if let Some(residents) =
            self.residents.get_mut(&pod.node).filter(|_| pod.stage == Stage::Bound)
        {
            residents.remove(uid);
            if residents.is_empty() {
                self.residents.remove(&pod.node);
            }
            self.stale_nodes.insert(pod.node);
        }
        if let Some(group) = pod.claim.and_then(|claim| self.groups.get_mut(&claim.workflow)) {
            group.pods.remove(uid);
            group.is_stale = true;
        }
    }
}

impl Group {
    fn report(&mut self, live: &Live, advisory: bool) -> Result<(), LiveError> {
        let Some(run) = &self.seen else { return Ok(()) };
        let (name, Findings { reports, wanted, .. }) = (run.workflow().name(), &mut self.findings);
        let mut send = || {
            if !reports.is_empty() {
                live.report_lazily(name, reports).map(|_| reports.clear())?;
            }
            if !wanted.is_empty() && !advisory {
                live.request(name, &wanted.iter().map(String::as_str).collect::<Vec<_>>())?;
            }
            wanted.clear();
            Ok(())
        };
        match send() {
            // The workflow was deleted or replaced just now, which the next survey will show.
            Err(LiveError::UnknownWorkflow(_) | LiveError::UnknownTask { .. }) => Ok(()),
            outcome => outcome,
        }
    }
}
