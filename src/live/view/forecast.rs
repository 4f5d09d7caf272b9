//! When a workflow should end, given the queue.

use rustc_hash::FxHashMap;

use super::workflow::Phase;
use crate::live::settings::Settings;
use crate::live::state::{Run, Snapshot};

impl Snapshot {
    /// The cluster is taken for one processor. The tenant must get through its workflows that go
    /// first, while each other tenant gets through as much as its weight allows, or all that it has.
    ///
    /// `None` for a workflow that has ended, or cannot end on the nodes as they are.
    pub fn expected_end(&self, run: &Run, settings: &Settings) -> Option<f64> {
        if run.head.finished_at.is_some()
            || run.head.misfit.is_some()
            || run.phase() == Phase::Waiting
        {
            return None;
        }
        let turn =
            |run: &Run| (-i64::from(run.head.priority), run.head.forecast.deadline, run.serial);
        let mut loads: FxHashMap<&str, f64> = FxHashMap::default();
        let open = self.runs.values().filter(|other| other.head.finished_at.is_none());
        for other in open.filter(|other| other.phase() != Phase::Waiting && !other.head.absent) {
            if other.tenant() != run.tenant() || turn(other) <= turn(run) {
                *loads.entry(other.tenant()).or_default() += other.head.forecast.load;
            }
        }
        let own =
            loads.get(&**run.tenant()).map_or(0.0, |load| load / settings.weight(run.tenant()));
        let queue: f64 =
            loads.iter().map(|(tenant, load)| load.min(own * settings.weight(tenant))).sum();
        let forecast = run.head.forecast;
        Some(forecast.at + forecast.alone + (queue - forecast.load).max(0.0))
    }
}
