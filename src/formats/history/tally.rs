//! Runs of one task or one kind, summed up.

/// One attempt of a task, as a history file has it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Run {
    /// An attempt that was killed or has not ended shows only the least that its task needs.
    pub succeeded: bool,
    pub needs: Needs,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Needs {
    pub seconds: Option<f64>,
    pub memory: Option<u64>,
    pub cores: Option<f64>,
}

impl Needs {
    /// Each figure that is missing here comes from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            seconds: self.seconds.or(other.seconds),
            memory: self.memory.or(other.memory),
            cores: self.cores.or(other.cores),
        }
    }

    pub fn max(self, other: Self) -> Self {
        let larger = |a: Option<f64>, b| a.into_iter().chain(b).reduce(f64::max);
        Self {
            seconds: larger(self.seconds, other.seconds),
            memory: self.memory.max(other.memory),
            cores: larger(self.cores, other.cores),
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    /// The largest figures among the runs that succeeded.
    pub largest: Needs,
    /// The largest figures among the others.
    pub at_least: Needs,
    timed_runs: usize,
    total_seconds: f64,
}

impl Tally {
    pub fn of(run: Run) -> Self {
        match run.succeeded {
            true => Self {
                largest: run.needs,
                timed_runs: usize::from(run.needs.seconds.is_some()),
                total_seconds: run.needs.seconds.unwrap_or(0.0),
                ..Self::default()
            },
            false => Self { at_least: run.needs, ..Self::default() },
        }
    }

    pub fn add(&mut self, other: Self) {
        self.largest = self.largest.max(other.largest);
        self.at_least = self.at_least.max(other.at_least);
        self.timed_runs += other.timed_runs;
        self.total_seconds += other.total_seconds;
    }

    /// What to expect of one more task like these: the mean runtime, and the most of the rest.
    pub fn typical(&self) -> Needs {
        let seconds = (self.timed_runs > 0).then(|| self.total_seconds / self.timed_runs as f64);
        Needs { seconds, ..self.largest }
    }
}
