use rand::RngExt;
use rand::seq::index::sample;
use rand_pcg::Pcg64Mcg;

/// The kinds of graph that [`super::workflow`] makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// One task after another.
    Chain,
    /// One source, many independent tasks, one sink.
    ForkJoin,
    /// Per-sample pipelines of six steps between a shared index and a shared report.
    Pipelines,
    /// Groups that scatter, gather and scatter again.
    MapReduce,
    /// A reduction with two to four inputs a task.
    InTree,
    /// The mirror image of a reduction.
    OutTree,
    /// A three-point stencil, sixteen times as wide as it is deep.
    Stencil,
    /// Equal layers; each task has three random parents in the layer above.
    Layered,
}

impl Shape {
    pub const ALL: [Self; 8] = [
        Self::Chain,
        Self::ForkJoin,
        Self::Pipelines,
        Self::MapReduce,
        Self::InTree,
        Self::OutTree,
        Self::Stencil,
        Self::Layered,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Chain => "chain",
            Self::ForkJoin => "fork-join",
            Self::Pipelines => "pipelines",
            Self::MapReduce => "map-reduce",
            Self::InTree => "in-tree",
            Self::OutTree => "out-tree",
            Self::Stencil => "stencil",
            Self::Layered => "layered",
        }
    }

    /// Edges between the tasks `0..count`.
    pub(super) fn edges(self, count: usize, rng: &mut Pcg64Mcg) -> Vec<(usize, usize)> {
        match self {
            Self::Chain => (1..count).map(|task| (task - 1, task)).collect(),
            Self::ForkJoin => pipelines(count, 1),
            Self::Pipelines => pipelines(count, 6),
            Self::MapReduce => map_reduce(count, rng),
            Self::InTree => out_tree(count, rng).into_iter().map(|(from, to)| (to, from)).collect(),
            Self::OutTree => out_tree(count, rng),
            Self::Stencil => stencil(count),
            Self::Layered => layered(count, rng),
        }
    }
}

fn pipelines(count: usize, steps: usize) -> Vec<(usize, usize)> {
    let sink = count.saturating_sub(1);
    let mut edges = Vec::new();
    for task in 1..sink {
        edges.push((if (task - 1).is_multiple_of(steps) { 0 } else { task - 1 }, task));
        if task.is_multiple_of(steps) || task + 1 == sink {
            edges.push((task, sink));
        }
    }
    edges
}

fn map_reduce(count: usize, rng: &mut Pcg64Mcg) -> Vec<(usize, usize)> {
    let mut edges = Vec::new();
    let mut first = 0;
    while first < count {
        let gather = (first + rng.random_range(10..=40)).min(count - 1);
        let end = (gather + rng.random_range(5..=20)).min(count);
        edges.extend((first..gather).map(|task| (task, gather)));
        edges.extend((gather + 1..end).map(|task| (gather, task)));
        first = end;
    }
    edges
}

fn out_tree(count: usize, rng: &mut Pcg64Mcg) -> Vec<(usize, usize)> {
    let parents = (0..).flat_map(|parent| std::iter::repeat_n(parent, rng.random_range(2..=4)));
    parents.zip(1..count).collect()
}

fn stencil(count: usize) -> Vec<(usize, usize)> {
    let width = (4 * count.isqrt()).max(1);
    let inputs = |task: usize| {
        let (above, column) = (task - width - task % width, task % width);
        (column.saturating_sub(1)..(column + 2).min(width)).map(move |input| (above + input, task))
    };
    (width..count).flat_map(inputs).collect()
}

fn layered(count: usize, rng: &mut Pcg64Mcg) -> Vec<(usize, usize)> {
    let width = count.div_ceil(count.isqrt().isqrt() + 2).max(1);
    let mut edges = Vec::new();
    for task in width..count {
        let above = task - width - task % width;
        edges.extend(
            sample(rng, width, width.min(3)).into_iter().map(|parent| (above + parent, task)),
        );
    }
    edges
}
