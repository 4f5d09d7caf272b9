//! All that one tenant's tasks have shown so far.

use std::sync::Arc;

use imbl::{HashMap, OrdMap};

use super::peak::PeakFit;
use super::runtime::{RuntimeFit, Vote};
use super::sample::{Clue, Clues, Sample, log_seconds};
use crate::model::{Node, Task};
use crate::shared::Shared;

/// The samples kept of each kind.
const WINDOW: usize = 128;
/// Beyond these, what was least recently seen is forgotten.
const MAX_KINDS: usize = 2000;
const MAX_NODES: usize = 5000;
/// What has not been seen for this long is forgotten too: 90 days.
const MAX_AGE: f64 = 90.0 * 86_400.0;
/// The weight of the belief that a type of hardware is as fast as its nodes say.
const STATED_WEIGHT: f64 = 6.0;
/// How much a node is expected to differ from others of its type, and to change between two tasks.
const NODE_VARIANCE: f64 = 0.05 * 0.05;
const NODE_DRIFT: f64 = 0.007 * 0.007;
/// The most that its variance grows by when it seems to have changed.
const NODE_CHANGE: f64 = 0.1;
/// Start-up and the rounding of times blur every runtime by about this much.
const JITTER_SECONDS: f64 = 1.5;
/// A node that is further off than this says little about its type or the kind.
const SICK_OFFSET: f64 = 0.3;
/// A node's offset fades by half in a day without tasks, so that a mended node is tried again.
const NODE_HALF_LIFE: f64 = 86_400.0;
/// A task that was killed for memory is taken to have wanted this much more than it had.
const KILLED_FACTOR: f64 = 1.25;

/// Nodes that agree in this are the same hardware. Without the label, each node is its own.
pub fn hardware_of(node: &Node) -> &str {
    node.instance_type().unwrap_or(&node.name)
}

/// One attempt that has ended.
#[derive(Debug, Clone, Copy)]
pub struct Observation<'a> {
    pub task: &'a Task,
    /// See [`Clue::Parents`] and [`Knowledge::relative_size`].
    pub parents_size: f64,
    pub node: &'a Node,
    /// Only of an attempt that succeeded.
    pub seconds: Option<f64>,
    pub peak_bytes: Option<u64>,
    /// The memory that it had, if that was too little.
    pub killed_at_bytes: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Kind {
    /// The latest attempts, oldest first.
    pub samples: Vec<Sample>,
    pub votes: Vec<Vote>,
    /// The logarithm of the work of a typical task.
    pub level: Option<f64>,
    /// Totals since the kind was first seen.
    pub runs: u64,
    pub kills: u64,
    /// Of the latest task.
    pub requested_bytes: u64,
    pub seen_at: f64,
}

/// How much faster a node is than others of its type: the state of a Kalman filter.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct NodeOffset {
    pub offset: f64,
    pub variance: f64,
    /// By how many deviations the last runtime was off.
    pub surprise: f64,
    pub runs: u64,
    pub seen_at: f64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Knowledge {
    kinds: OrdMap<Arc<str>, Shared<Kind>>,
    nodes: OrdMap<Arc<str>, NodeOffset>,
    /// The sums of all kinds' votes, in fixed point so that taking one back leaves no trace.
    tallies: HashMap<Arc<str>, Tally>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Tally {
    weight: i64,
    weighted_offset: i64,
}

impl Tally {
    const SCALE: f64 = 1e6;
}

impl Knowledge {
    pub fn kinds(&self) -> &OrdMap<Arc<str>, Shared<Kind>> {
        &self.kinds
    }

    pub fn nodes(&self) -> &OrdMap<Arc<str>, NodeOffset> {
        &self.nodes
    }

    /// Puts in a kind as it was stored, or takes it out.
    pub fn set_kind(&mut self, name: Arc<str>, kind: Option<Kind>) {
        let old = match kind.map(Shared::new) {
            Some(kind) => {
                self.count(&kind.votes, 1);
                self.kinds.insert(name, kind)
            }
            None => self.kinds.remove(&name),
        };
        old.into_iter().for_each(|old| self.count(&old.votes, -1));
    }

    pub fn set_node(&mut self, name: Arc<str>, offset: NodeOffset) {
        self.nodes.insert(name, offset);
    }

    fn count(&mut self, votes: &[Vote], sign: i64) {
        for Vote { hardware, weight, offset } in votes {
            let fixed =
                |value: f32| sign * (f64::from(value).clamp(-1e6, 1e6) * Tally::SCALE) as i64;
            let tally = self.tallies.entry(hardware.clone()).or_default();
            tally.weight += fixed(*weight);
            tally.weighted_offset += fixed(weight * offset);
            if *tally == Tally::default() {
                self.tallies.remove(hardware);
            }
        }
    }

    /// The logarithm of how much faster a type of hardware is than its nodes say.
    pub fn hardware_offset(&self, hardware: &str) -> f64 {
        self.tallies.get(hardware).map_or(0.0, |tally| {
            tally.weighted_offset as f64 / (tally.weight as f64 + STATED_WEIGHT * Tally::SCALE)
        })
    }

    /// The node's speed for a kind that nothing is known of.
    pub fn speed(&self, node: &Node) -> f64 {
        if self.kinds.is_empty() {
            return node.speed;
        }
        let offset = self.hardware_offset(hardware_of(node)) + self.node_offset(node);
        node.speed * offset.clamp(-7.0, 7.0).exp()
    }

    /// The logarithm of how much faster a node is than others of its type.
    pub fn node_offset(&self, node: &Node) -> f64 {
        self.nodes.get(node.name.as_str()).map_or(0.0, |node| node.offset)
    }

    /// The logarithm of how long a task took, against a typical one of its kind.
    pub fn relative_size(&self, kind: &str, node: &Node, seconds: f64) -> f64 {
        let level = self.kinds.get(kind).and_then(|kind| kind.level);
        level.map_or(0.0, |level| log_seconds(seconds * self.speed(node)) - level)
    }

    /// What the kind's samples say of its runtime, if it has any. `overdue` are tasks that are still
    /// running, each as a sample of what it will take at least.
    pub fn runtime(
        &self,
        kind: &str,
        clue: Clue,
        centre: f64,
        overdue: &[Sample],
    ) -> Option<RuntimeFit> {
        let samples = self.kinds.get(kind).map_or(&[][..], |kind| &kind.samples);
        RuntimeFit::of(samples.iter().chain(overdue), clue, centre, |hardware| {
            self.hardware_offset(hardware)
        })
    }

    pub fn peak(&self, kind: &str, clue: Clue) -> Option<PeakFit> {
        PeakFit::of(&self.kinds.get(kind)?.samples, clue)
    }

    /// A sample for a task that took `seconds` on `node`.
    pub fn sample(&self, clues: Clues, node: &Node, seconds: Option<f64>) -> Sample {
        let offset = self.node_offset(node);
        Sample {
            hardware: hardware_of(node).into(),
            clues,
            log_work: seconds.map(|seconds| (log_seconds(seconds * node.speed) + offset) as f32),
            peak_bytes: None,
            trust: if offset.abs() > SICK_OFFSET { 0.05 } else { 1.0 },
        }
    }

    /// Learns from an attempt of a task that has a kind.
    pub fn observe(&mut self, attempt: Observation, now: f64) {
        let Observation { task, node, seconds, .. } = attempt;
        let Some(name) = &task.kind else { return };
        let (clue, clues) = (Clue::of(task), Clues::of(task, attempt.parents_size));
        let fit_of = |known: &Self, newest: &[Sample]| known.runtime(name, clue, 0.0, newest);
        if let Some(seconds) = seconds.filter(|_| node.instance_type().is_some()) {
            let fit = fit_of(self, &[]).filter(|fit| fit.samples >= 3);
            self.judge_node(node, fit.as_ref(), &clues, seconds, now);
        }
        let wanted = attempt.killed_at_bytes.map(|bytes| (bytes as f64 * KILLED_FACTOR) as u64);
        let mut sample = self.sample(clues, node, seconds);
        sample.peak_bytes = attempt.peak_bytes.max(wanted);

        let mut kind = self.kinds.get(name).map(|kind| (**kind).clone()).unwrap_or_default();
        if let Some(twin) = kind.samples.iter().rfind(|other| other.hardware == sample.hardware) {
            sample.hardware = twin.hardware.clone();
        }
        if let Some(fit) = seconds.and_then(|_| fit_of(self, std::slice::from_ref(&sample))) {
            (kind.votes, kind.level) = (fit.votes(), Some(fit.level));
        }
        if sample.log_work.is_some() || sample.peak_bytes.is_some() {
            kind.samples.drain(..kind.samples.len().saturating_sub(WINDOW - 1));
            kind.samples.push(sample);
        }
        kind.runs += u64::from(wanted.is_none());
        kind.kills += u64::from(wanted.is_some());
        (kind.requested_bytes, kind.seen_at) = (task.memory, now);
        self.set_kind(name.clone(), Some(kind));
        if self.kinds.len() > MAX_KINDS || self.nodes.len() > MAX_NODES {
            self.forget_oldest();
        }
    }

    /// Moves the node's own offset towards what this runtime says. One surprise moves it little;
    /// a second one the same way means that the node has changed.
    fn judge_node(
        &mut self,
        node: &Node,
        fit: Option<&RuntimeFit>,
        clues: &Clues,
        seconds: f64,
        now: f64,
    ) {
        let unseen = NodeOffset {
            offset: 0.0,
            variance: NODE_VARIANCE,
            surprise: 0.0,
            runs: 0,
            seen_at: now,
        };
        let mut own = self.nodes.get(node.name.as_str()).copied().unwrap_or(unseen);
        if let Some(fit) = fit {
            let affinity = fit.affinity(hardware_of(node));
            let error = fit.log_work(clues) - affinity - log_seconds(seconds * self.speed(node));
            let noise = fit.variance + (JITTER_SECONDS / seconds.max(0.1)).powi(2);
            let deviation = (noise + own.variance).sqrt();
            let surprise = error / deviation;
            let has_changed =
                surprise * own.surprise > 0.0 && surprise.abs().min(own.surprise.abs()) > 2.5;
            let (error, drift) = match has_changed {
                true => (error.clamp(-1.5, 1.5), noise.min(NODE_CHANGE)),
                false => (error.clamp(-2.5 * deviation, 2.5 * deviation), NODE_DRIFT),
            };
            let gain = (own.variance + drift) / (own.variance + drift + noise);
            own.offset += gain * error - 0.01 * own.offset;
            (own.variance, own.surprise) = ((1.0 - gain) * (own.variance + drift), surprise);
        }
        self.set_node(
            node.name.as_str().into(),
            NodeOffset { runs: own.runs + 1, seen_at: now, ..own },
        );
    }

    /// Drops the least recently seen tenth of whatever is over its limit.
    fn forget_oldest(&mut self) {
        fn oldest(mut seen: Vec<(f64, Arc<str>)>, limit: usize) -> Vec<Arc<str>> {
            seen.sort_by(|a, b| a.0.total_cmp(&b.0));
            let excess = if seen.len() > limit { seen.len() - limit * 9 / 10 } else { 0 };
            seen.into_iter().take(excess).map(|(_, name)| name).collect()
        }
        let kinds = self.kinds.iter().map(|(name, kind)| (kind.seen_at, name.clone()));
        oldest(kinds.collect(), MAX_KINDS).into_iter().for_each(|name| self.set_kind(name, None));
        let nodes = self.nodes.iter().map(|(name, node)| (node.seen_at, name.clone()));
        oldest(nodes.collect(), MAX_NODES).iter().for_each(|name| _ = self.nodes.remove(name));
    }

    /// Lets what has not been seen for long fade. To be called now and then.
    pub fn fade(&mut self, now: f64) {
        for (name, kind) in &self.kinds.clone() {
            if now > kind.seen_at + MAX_AGE {
                self.set_kind(name.clone(), None);
            }
        }
        for (name, &node) in &self.nodes.clone() {
            if now > node.seen_at + NODE_HALF_LIFE && node.offset.abs() < 0.01 {
                self.nodes.remove(name);
            } else if now > node.seen_at + NODE_HALF_LIFE {
                self.set_node(
                    name.clone(),
                    NodeOffset { offset: node.offset / 2.0, seen_at: now, ..node },
                );
            }
        }
    }

    /// When the tenant's latest task ended.
    pub fn seen_at(&self) -> f64 {
        self.kinds.values().map(|kind| kind.seen_at).fold(f64::MIN, f64::max)
    }
}
