use fixedbitset::FixedBitSet;

/// The transitive closure of an order that is revealed one step at a time, parents first.
pub struct Ancestry {
    ancestors: Vec<FixedBitSet>,
    steps: usize,
}

impl Ancestry {
    /// The table is quadratic: 2 MiB at this size.
    const MAX_STEPS: usize = 4096;

    /// An empty table, if that many steps are affordable.
    pub fn for_steps(steps: usize) -> Option<Self> {
        (steps <= Self::MAX_STEPS).then(|| Self { ancestors: Vec::with_capacity(steps), steps })
    }

    /// The given steps and everything before them.
    pub fn closure(&self, steps: impl IntoIterator<Item = usize>) -> FixedBitSet {
        let mut closure = FixedBitSet::with_capacity(self.steps);
        steps.into_iter().for_each(|step| self.extend(&mut closure, step));
        closure
    }

    /// Adds `step` and everything before it to a closure.
    pub fn extend(&self, closure: &mut FixedBitSet, step: usize) {
        if !closure.put(step) {
            closure.union_with(&self.ancestors[step]);
        }
    }

    /// Reveals the next step.
    pub fn push(&mut self, ancestors: FixedBitSet) {
        self.ancestors.push(ancestors);
    }

    pub fn of(&self, step: usize) -> &FixedBitSet {
        &self.ancestors[step]
    }

    /// The fewest of `steps` that the others all precede.
    pub fn latest(&self, mut steps: FixedBitSet) -> Vec<usize> {
        let mut latest = Vec::new();
        while let Some(step) = steps.maximum() {
            steps.remove(step);
            steps.difference_with(&self.ancestors[step]);
            latest.push(step);
        }
        latest
    }
}
