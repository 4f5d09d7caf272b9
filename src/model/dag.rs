use index_vec::index_vec;

use super::{PerTask, TaskId};

/// Data that `from` produces and `to` consumes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Edge {
    pub from: TaskId,
    pub to: TaskId,
    pub bytes: u64,
}

/// An edge as seen from one end: the task at the other end, and the data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub task: TaskId,
    pub bytes: u64,
}

/// An acyclic graph of tasks. Parallel edges stay apart, as transfers that overlap.
#[derive(Debug, Clone, PartialEq)]
pub struct Dag {
    parents: Adjacency,
    children: Adjacency,
    topological: Vec<TaskId>,
}

impl Dag {
    /// Builds the graph, or returns the tasks of one cycle in order.
    pub fn new(task_count: usize, edges: &[Edge]) -> Result<Self, Vec<TaskId>> {
        let parents = Adjacency::new(task_count, edges, |edge| (edge.to, edge.from));
        let children = Adjacency::new(task_count, edges, |edge| (edge.from, edge.to));
        let mut dag = Self { parents, children, topological: Vec::new() };

        let mut missing: PerTask<usize> =
            (0..task_count).map(|task| dag.parents(TaskId::new(task)).len()).collect();
        let mut order: Vec<_> = missing.indices().filter(|&task| missing[task] == 0).collect();
        let mut next = 0;
        while let Some(&task) = order.get(next) {
            next += 1;
            for child in dag.children(task) {
                missing[child.task] -= 1;
                if missing[child.task] == 0 {
                    order.push(child.task);
                }
            }
        }
        if order.len() < task_count {
            return Err(dag.cycle_among(&missing));
        }
        dag.topological = order;
        Ok(dag)
    }

    /// Every task that still misses a parent has such a parent itself, so walking up must repeat.
    fn cycle_among(&self, missing: &PerTask<usize>) -> Vec<TaskId> {
        let mut step_of: PerTask<Option<usize>> = index_vec![None; missing.len()];
        let mut path = Vec::new();
        let mut at = missing.position(|&count| count > 0);
        while let Some(task) = at {
            if let Some(step) = step_of[task] {
                path.drain(..step);
                path[1..].reverse();
                break;
            }
            step_of[task] = Some(path.len());
            path.push(task);
            at =
                self.parents(task).iter().map(|link| link.task).find(|&parent| missing[parent] > 0);
        }
        path
    }

    pub fn task_count(&self) -> usize {
        self.topological.len()
    }

    pub fn edge_count(&self) -> usize {
        self.children.links.len()
    }

    pub fn tasks(
        &self,
    ) -> impl DoubleEndedIterator<Item = TaskId> + ExactSizeIterator + Clone + use<> {
        (0..self.task_count()).map(TaskId::new)
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> + '_ {
        self.tasks().flat_map(move |from| {
            self.children(from).iter().map(move |link| Edge {
                from,
                to: link.task,
                bytes: link.bytes,
            })
        })
    }

    #[inline]
    pub fn parents(&self, task: TaskId) -> &[Link] {
        self.parents.of(task)
    }

    #[inline]
    pub fn children(&self, task: TaskId) -> &[Link] {
        self.children.of(task)
    }

    /// All tasks, parents first, breadth first.
    pub fn topological(&self) -> &[TaskId] {
        &self.topological
    }

    /// A table with `value` for every task.
    pub fn per_task<T: Clone>(&self, value: T) -> PerTask<T> {
        index_vec![value; self.task_count()]
    }
}

/// Compressed sparse rows: the planners' inner loops read these as plain slices.
#[derive(Debug, Clone, PartialEq)]
struct Adjacency {
    offsets: Vec<u32>,
    links: Vec<Link>,
}

impl Adjacency {
    fn new(task_count: usize, edges: &[Edge], ends: impl Fn(&Edge) -> (TaskId, TaskId)) -> Self {
        let mut offsets = vec![0_u32; task_count + 1];
        for edge in edges {
            offsets[ends(edge).0.index()] += 1;
        }
        for row in 1..offsets.len() {
            offsets[row] += offsets[row - 1];
        }
        let mut links = vec![Link { task: TaskId::new(0), bytes: 0 }; edges.len()];
        for edge in edges.iter().rev() {
            let (row, task) = ends(edge);
            offsets[row.index()] -= 1;
            links[offsets[row.index()] as usize] = Link { task, bytes: edge.bytes };
        }
        Self { offsets, links }
    }

    #[inline]
    fn of(&self, task: TaskId) -> &[Link] {
        &self.links[self.offsets[task.index()] as usize..self.offsets[task.index() + 1] as usize]
    }
}
