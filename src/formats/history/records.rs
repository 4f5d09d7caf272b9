//! All that the history files of one workflow tell.

use std::collections::{BTreeSet, HashMap};

use super::benchmark::Benchmark;
use super::kinds::Learnt;
use super::tally::Tally;
use crate::formats::slurm::job;

#[derive(Debug, Default)]
pub struct Records {
    /// By the name of a traced task or of a Slurm job, which may be a task's id or a kind.
    pub(super) by_name: HashMap<String, Tally>,
    pub(super) by_process: HashMap<String, Tally>,
    /// The lengths at which `sacct` has cut names, which then end in `+`.
    pub(super) cut_names: BTreeSet<usize>,
    pub(super) benchmarks: Vec<Benchmark>,
    pub(super) learnt: Learnt,
}

impl Records {
    pub(super) fn tell_of_tasks(&self) -> bool {
        !self.by_name.is_empty() || !self.benchmarks.is_empty() || self.learnt.has_kinds()
    }

    /// A job's name may be spelt as dagstow's own Slurm jobs are, with `_` for special characters.
    pub(super) fn named(&self, name: &str) -> Option<Tally> {
        if self.by_name.is_empty() {
            return None;
        }
        self.by_name.get(name).or_else(|| self.by_name.get(&plain(name))).copied()
    }

    /// The jobs whose cut names fit this one.
    pub(super) fn named_alike(&self, name: &str) -> Option<Tally> {
        let mut cuts = self.cut_names.iter().rev();
        cuts.find_map(|&length| {
            let start = name.get(..length)?;
            [start.to_owned(), plain(start)]
                .into_iter()
                .find_map(|start| self.by_name.get(&(start + "+")).copied())
        })
    }

    /// The node's own, or else that of its instance type.
    pub fn speed(&self, node: &str, instance_type: Option<&String>) -> Option<f64> {
        self.learnt.speed(node, instance_type)
    }
}

fn plain(name: &str) -> String {
    name.replace(|c| !job::is_plain(c), "_")
}
