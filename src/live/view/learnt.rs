//! What has been learnt, in figures that people know.

use std::collections::BTreeMap;

use crate::learn::{Clue, Clues, Kind, Knowledge, hardware_of};
use crate::live::state::{Name, Snapshot};

#[derive(Debug, Clone, PartialEq)]
pub struct KindSummary {
    pub tenant: Name,
    pub name: Name,
    pub runs: u64,
    pub kills: u64,
    /// Seconds at a speed of 1: the mean for a typical input, and the most among the recent runs.
    pub work: Option<f64>,
    pub longest_work: Option<f64>,
    /// That input's bytes, and the power of the input that the runtime grows with.
    pub input: Option<(u64, f64)>,
    /// The highest recent peak, and what sizing would give a typical task with little at stake.
    pub peak_bytes: Option<u64>,
    pub suggested_bytes: Option<u64>,
    pub requested_bytes: u64,
}

/// How fast a node or an instance type has proved to be.
#[derive(Debug, Clone, PartialEq)]
pub struct SpeedSummary {
    pub tenant: Name,
    pub name: String,
    /// Of a node that has one.
    pub instance_type: Option<String>,
    pub speed: f64,
    /// The recent runs that it rests on.
    pub runs: u64,
}

impl Snapshot {
    /// The kinds of the tenants that are `wanted`, by tenant and name.
    pub fn kinds(&self, wanted: impl Fn(&str) -> bool) -> Vec<KindSummary> {
        let tenants = self.knowledge.iter().filter(|(tenant, _)| wanted(tenant));
        let all = tenants.flat_map(|(tenant, known)| {
            known.kinds().iter().map(move |(name, kind)| summarise(tenant, known, name, kind))
        });
        all.collect()
    }

    /// The instance types and the nodes that the `wanted` tenants have run on.
    pub fn speeds(&self, wanted: impl Fn(&str) -> bool) -> [Vec<SpeedSummary>; 2] {
        let (mut types, mut nodes) = (Vec::new(), Vec::new());
        for (tenant, known) in self.knowledge.iter().filter(|(tenant, _)| wanted(tenant)) {
            let mut runs: BTreeMap<&str, u64> = BTreeMap::new();
            let samples = known.kinds().values().flat_map(|kind| &kind.samples);
            samples
                .filter(|sample| sample.log_work.is_some())
                .for_each(|sample| *runs.entry(&sample.hardware).or_default() += 1);
            let mut by_type = BTreeMap::new();
            for node in self.inventory.nodes.values() {
                let Some(&runs) = runs.get(hardware_of(node)) else { continue };
                let summary = |name: &str, speed, runs| SpeedSummary {
                    tenant: tenant.clone(),
                    name: name.to_owned(),
                    instance_type: None,
                    speed,
                    runs,
                };
                if let Some(name) = node.instance_type() {
                    by_type.entry(name).or_insert_with(|| {
                        summary(name, node.speed * known.hardware_offset(name).exp(), runs)
                    });
                }
                let own_runs = known.nodes().get(node.name.as_str()).map(|own| own.runs);
                let runs =
                    if node.instance_type().is_some() { own_runs.unwrap_or(0) } else { runs };
                let instance_type = node.instance_type().map(str::to_owned);
                nodes.push(SpeedSummary {
                    instance_type,
                    ..summary(&node.name, known.speed(node), runs)
                });
            }
            types.extend(by_type.into_values());
        }
        [types, nodes]
    }
}

fn summarise(tenant: &Name, known: &Knowledge, name: &Name, kind: &Kind) -> KindSummary {
    let has_inputs = kind.samples.iter().any(|sample| sample.clues.input.is_some());
    let fit = known.runtime(name, Clue::Input, 0.0, &[]);
    let works = kind.samples.iter().filter_map(|sample| {
        Some((f64::from(sample.log_work?) + known.hardware_offset(&sample.hardware)).exp())
    });
    let suggested =
        known.peak(name, Clue::Input).and_then(|peaks| peaks.suggest(&Clues::default(), 0.0));
    KindSummary {
        tenant: tenant.clone(),
        name: name.clone(),
        runs: kind.runs,
        kills: kind.kills,
        work: fit.as_ref().map(|fit| fit.mean_work(fit.level)),
        longest_work: works.reduce(f64::max),
        input: fit.filter(|_| has_inputs).map(|fit| (fit.centre.exp() as u64, fit.slope)),
        peak_bytes: kind.samples.iter().filter_map(|sample| sample.peak_bytes).max(),
        suggested_bytes: suggested.map(|bytes| bytes.min(kind.requested_bytes)),
        requested_bytes: kind.requested_bytes,
    }
}
