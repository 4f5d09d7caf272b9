//! Stages made by cutting between the levels of the graph.

use petgraph::unionfind::UnionFind;

use super::pieces::Stages;
use crate::model::{PerTask, TaskId};
use crate::planner::Problem;
use crate::planner::direction::Direction;

/// Deep graphs are cut only at this many places, which keeps the table of spans linear to fill.
const MAX_CUTS: usize = 24;

/// The work in some consecutive bands, and how much of it hangs together.
#[derive(Debug, Clone, Copy, Default)]
struct Span {
    work: f64,
    largest_piece: f64,
}

/// Bands of levels, counted from the sources or from the sinks.
pub struct Levels {
    band: PerTask<u32>,
    /// `spans[i][j]` covers the bands `i..=i + j`.
    spans: Vec<Vec<Span>>,
}

impl Levels {
    pub fn new(problem: &Problem, direction: Direction) -> Self {
        let band = bands(problem, &levels(problem, direction));
        let mut members = vec![Vec::new(); band.iter().max().map_or(0, |&last| last as usize + 1)];
        band.iter_enumerated().for_each(|(task, &band)| members[band as usize].push(task));
        let spans = (0..members.len())
            .map(|first| spans_from(problem, &band, first, &members[first..]))
            .collect();
        Self { band, spans }
    }

    /// The cuts with the least total of seconds and rent, where each node costs `rent` seconds of
    /// work. A high rent gives few stages. Returns the first band of each stage.
    pub fn cheapest_cuts(&self, rent: f64) -> Vec<usize> {
        let cost = |span: &Span| {
            let useful = (span.work / span.largest_piece.max(f64::MIN_POSITIVE)).max(1.0);
            let nodes = (span.work / rent).sqrt().clamp(1.0, useful);
            span.work / nodes + rent * nodes.ceil()
        };
        let mut best = vec![(0.0, 0); self.spans.len() + 1];
        for first in (0..self.spans.len()).rev() {
            let options = self.spans[first]
                .iter()
                .zip(first + 1..)
                .map(|(span, next)| (cost(span) + best[next].0, next));
            best[first] = options.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        }
        std::iter::successors(Some(0), |&first| {
            Some(best[first].1).filter(|&next| next < self.spans.len())
        })
        .collect()
    }

    pub fn band_count(&self) -> usize {
        self.spans.len()
    }

    pub fn stages(&self, cuts: &[usize]) -> Stages {
        let stage_of: Vec<_> = (0..self.spans.len())
            .map(|band| cuts.partition_point(|&cut| cut <= band) as u32 - 1)
            .collect();
        self.band.iter().map(|&band| stage_of[band as usize]).collect()
    }
}

/// Rising along every edge: as early as possible going forward, as late as possible going backward.
fn levels(problem: &Problem, direction: Direction) -> PerTask<u32> {
    let dag = problem.dag();
    let mut depth = dag.per_task(0_u32);
    for task in direction.in_order(dag) {
        depth[task] = direction
            .inputs(dag, task)
            .iter()
            .map(|input| depth[input.task] + 1)
            .max()
            .unwrap_or(0);
    }
    direction.rising(depth)
}

/// Cuts where the width changes most, and at even steps of work.
fn bands(problem: &Problem, level: &PerTask<u32>) -> PerTask<u32> {
    let count = level.iter().max().map_or(0, |&last| last as usize + 1);
    if count <= MAX_CUTS {
        return level.clone();
    }
    let (mut width, mut work) = (vec![0.0_f64; count], vec![0.0; count]);
    for (task, &level) in level.iter_enumerated() {
        width[level as usize] += 1.0;
        work[level as usize] += problem.workflow.task(task).work;
    }
    let jump = |level: usize| (width[level] / width[level - 1]).ln().abs();
    let mut cuts: Vec<_> = (1..count).filter(|&level| jump(level) > 1.0).collect();
    cuts.sort_by(|&a, &b| jump(b).total_cmp(&jump(a)));
    cuts.truncate(MAX_CUTS * 2 / 3);
    let step = work.iter().sum::<f64>() / (MAX_CUTS - cuts.len()) as f64;
    let mut since_cut = 0.0;
    for (level, work) in work[..count - 1].iter().enumerate() {
        since_cut += work;
        if since_cut > step {
            cuts.push(level + 1);
            since_cut = 0.0;
        }
    }
    cuts.sort_unstable();
    cuts.dedup();
    level.iter().map(|&level| cuts.partition_point(|&cut| cut <= level as usize) as u32).collect()
}

/// Adds one band after another, joining the pieces that its edges connect.
fn spans_from(
    problem: &Problem,
    band: &PerTask<u32>,
    first: usize,
    members: &[Vec<TaskId>],
) -> Vec<Span> {
    let mut pieces = UnionFind::<u32>::new(band.len());
    let mut work: Vec<_> = problem.workflow.tasks().iter().map(|task| task.work).collect();
    let mut span = Span::default();
    let add_band = |tasks: &Vec<TaskId>| {
        for &task in tasks {
            span.work += problem.workflow.task(task).work;
            let mut piece = pieces.find_mut(task.raw());
            for parent in problem
                .dag()
                .parents(task)
                .iter()
                .filter(|parent| band[parent.task] as usize >= first)
            {
                let other = pieces.find_mut(parent.task.raw());
                if pieces.union(piece, other) {
                    let joined = work[piece as usize] + work[other as usize];
                    piece = pieces.find_mut(piece);
                    work[piece as usize] = joined;
                }
            }
            span.largest_piece = span.largest_piece.max(work[piece as usize]);
        }
        span
    };
    members.iter().map(add_band).collect()
}
