//! The weighted graphs that the partitioner works on. Their vertices are numbered afresh.

use crate::model::{Dag, Edge, Link, PerTask, TaskId, Workflow};

/// The graph among `tasks`, in which vertex `i` stands for `tasks[i]`.
pub fn induced(dag: &Dag, tasks: &[TaskId]) -> Dag {
    // Zero means outside, so that a small block does not pay for filling a large table.
    let mut number = vec![0_u32; dag.task_count()];
    for (task, position) in tasks.iter().zip(1..) {
        number[task.index()] = position;
    }
    let mut edges = Vec::new();
    for (from, &task) in tasks.iter().enumerate() {
        for child in dag.children(task) {
            if let Some(to) = number[child.task.index()].checked_sub(1) {
                edges.push(Edge {
                    from: from.into(),
                    to: TaskId::from_raw(to),
                    bytes: child.bytes,
                });
            }
        }
    }
    Dag::new(tasks.len(), &edges).expect("a part of an acyclic graph is acyclic")
}

/// Every step of the partitioner works from the sources down or, mirrored, from the sinks up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Orientation {
    Down,
    Up,
}

impl Orientation {
    pub fn opposite(self) -> Self {
        match self {
            Self::Down => Self::Up,
            Self::Up => Self::Down,
        }
    }
}

pub struct Graph {
    pub dag: Dag,
    /// Always positive.
    pub weight: PerTask<f64>,
    pub total_weight: f64,
    /// Bytes out less bytes in. The cut below a set that holds its own ancestors is the sum of these.
    pub surplus: PerTask<i64>,
}

impl Graph {
    pub fn new(dag: Dag, weight: PerTask<f64>) -> Self {
        let surplus =
            |vertex| bytes(dag.children(vertex)) as i64 - bytes(dag.parents(vertex)) as i64;
        let surplus = dag.tasks().map(surplus).collect();
        Self { dag, total_weight: weight.iter().sum(), weight, surplus }
    }

    /// Tasks weigh their work, and a trifle more so that tasks without any are spread evenly too.
    pub fn of_tasks(workflow: &Workflow, tasks: &[TaskId]) -> Self {
        let work = || tasks.iter().map(|&task| workflow.task(task).work);
        let trifle = (1e-6 * work().sum::<f64>() / tasks.len() as f64).max(1e-12);
        Self::new(induced(workflow.dag(), tasks), work().map(|work| work + trifle).collect())
    }

    pub fn part(&self, vertices: &[TaskId]) -> Self {
        let weight = vertices.iter().map(|&vertex| self.weight[vertex]).collect();
        Self::new(induced(&self.dag, vertices), weight)
    }

    pub fn size(&self) -> usize {
        self.weight.len()
    }

    /// The neighbours that come before `vertex` when going in `orientation`.
    #[inline]
    pub fn behind(&self, vertex: TaskId, orientation: Orientation) -> &[Link] {
        match orientation {
            Orientation::Down => self.dag.parents(vertex),
            Orientation::Up => self.dag.children(vertex),
        }
    }

    #[inline]
    pub fn ahead(&self, vertex: TaskId, orientation: Orientation) -> &[Link] {
        self.behind(vertex, orientation.opposite())
    }

    /// By how much the cut shrinks when it passes `vertex` in `orientation`.
    #[inline]
    pub fn gain(&self, vertex: TaskId, orientation: Orientation) -> i64 {
        match orientation {
            Orientation::Down => -self.surplus[vertex],
            Orientation::Up => self.surplus[vertex],
        }
    }

    /// Ranks `vertex` by its gain per weight, since weight is what the balance rations.
    #[inline]
    pub fn by_gain(&self, vertex: TaskId, orientation: Orientation) -> Ranked {
        Ranked::new(self.gain(vertex, orientation) as f64 / self.weight[vertex], vertex)
    }
}

pub fn bytes(links: &[Link]) -> u64 {
    links.iter().map(|link| link.bytes).sum()
}

/// A vertex with a priority, packed into one word because heaps of these are the hot spot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ranked(u64);

impl Ranked {
    pub fn new(priority: f64, vertex: TaskId) -> Self {
        let bits = (priority as f32).to_bits();
        let ordered = if bits >> 31 == 1 { !bits } else { bits | 1 << 31 };
        Self(u64::from(ordered) << 32 | u64::from(vertex.raw()))
    }

    pub fn vertex(self) -> TaskId {
        TaskId::from_raw(self.0 as u32)
    }
}
