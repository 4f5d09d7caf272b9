//! Groups tasks that are alike, so that one look tells about all of them.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHasher;

use crate::live::state::Run;
use crate::model::TaskId;

/// Tasks of one shape have the same kind and constraints, and demands within a quarter of each
/// other. It only saves work: each task is checked on its own before it is released.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape(u64);

impl Shape {
    pub fn of(run: &Run, task: TaskId) -> Self {
        let (spec, mut hasher) = (run.task(task), FxHasher::default());
        (&spec.kind, &spec.constraints).hash(&mut hasher);
        for (resource, amount) in run.demand(task).iter() {
            // The exponent, and two bits of the mantissa.
            (resource, (amount as f64).to_bits() >> 50).hash(&mut hasher);
        }
        Self(hasher.finish())
    }
}
