//! The quotient graph with a smooth stand-in for its makespan.
//!
//! The makespan is the longest path, so almost no single move shortens it. Here every path counts,
//! with weight `exp(length / temperature)`. The logarithm of their sum tends to the makespan as the
//! temperature falls, yet rewards relief of any path that is nearly critical. One pass each way
//! gives the weight of all paths into and out of every block, and from those the exact effect of
//! adding tasks to a block follows without looking at the rest of the graph.

use crate::model::{NodeId, PerNode, PerTask};
use crate::planner::Problem;

/// The edges between some tasks and one block.
#[derive(Debug, Clone, Copy)]
pub struct Bundle {
    pub block: NodeId,
    pub bytes: u64,
    pub edges: u32,
}

/// All that the quotient graph sees of some tasks that move together.
#[derive(Debug, Default)]
pub struct Vertex {
    pub work: f64,
    pub inputs: Vec<Bundle>,
    pub outputs: Vec<Bundle>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Arc {
    bytes: u64,
    /// `exp(seconds / temperature)`, or 0 without edges.
    weight: f64,
    edges: u32,
    /// Whether it is among its tail's `children`. An emptied arc stays until the next [`SoftQuotient::sort`].
    listed: bool,
}

pub struct SoftQuotient<'a> {
    problem: &'a Problem<'a>,
    size: usize,
    coldness: f64,
    work: PerNode<f64>,
    weight: PerNode<f64>,
    arcs: Vec<Arc>,
    children: PerNode<Vec<NodeId>>,
    order: Vec<NodeId>,
    /// One row of bits per block, for the blocks that it reaches.
    descendants: Vec<u64>,
    /// The weight of all paths that lead into a block, and out of it, the empty one included.
    inward: PerNode<f64>,
    outward: PerNode<f64>,
    total: f64,
    arc_count: u64,
    pub steps: u64,
}

impl<'a> SoftQuotient<'a> {
    /// Path weights stay finite down to this share of the makespan.
    pub const LOWEST_TEMPERATURE: f64 = 1.0 / 600.0;

    pub fn new(problem: &'a Problem<'a>) -> Self {
        let (cluster, size) = (problem.cluster, problem.cluster.nodes().len());
        Self {
            problem,
            size,
            coldness: 0.0,
            work: cluster.per_node(0.0),
            weight: cluster.per_node(1.0),
            arcs: vec![Arc::default(); size * size],
            children: cluster.per_node(Vec::new()),
            order: Vec::new(),
            descendants: vec![0; size * size.div_ceil(64)],
            inward: cluster.per_node(1.0),
            outward: cluster.per_node(1.0),
            total: 0.0,
            arc_count: 0,
            steps: 0,
        }
    }

    /// Starts over from the tasks that have a block. Returns whether the graph is acyclic.
    pub fn rebuild<B: Copy + Into<Option<NodeId>>>(&mut self, block: &PerTask<B>) -> bool {
        for (from, children) in self.children.iter_mut_enumerated() {
            children
                .drain(..)
                .for_each(|to| self.arcs[from.index() * self.size + to.index()] = Arc::default());
        }
        self.work.raw.fill(0.0);
        let dag = self.problem.dag();
        for task in dag.tasks() {
            let Some(from) = block[task].into() else { continue };
            self.work[from] += self.problem.workflow.task(task).work;
            for child in dag.children(task) {
                if let Some(to) = block[child.task].into().filter(|&to| to != from) {
                    let arc = self.listed_arc(from, to);
                    (arc.bytes, arc.edges) = (arc.bytes + child.bytes, arc.edges + 1);
                }
            }
        }
        self.steps += 4 * (dag.task_count() + dag.edge_count()) as u64;
        self.sort()
    }

    /// The true makespan.
    pub fn makespan(&self) -> f64 {
        let mut bottom = self.problem.cluster.per_node(0.0);
        for &from in self.order.iter().rev() {
            let below =
                self.children[from].iter().filter(|&&to| self.arc(from, to).edges > 0).map(|&to| {
                    self.problem.cluster.transfer_seconds(from, to, self.arc(from, to).bytes)
                        + bottom[to]
                });
            bottom[from] = self.seconds(from, from) + below.fold(0.0, f64::max);
        }
        bottom.into_iter().fold(0.0, f64::max)
    }

    pub fn set_temperature(&mut self, seconds: f64) {
        self.coldness = seconds.max(1e-300).recip();
        for from in (0..self.size).map(NodeId::new) {
            self.reweigh_block(from);
            for index in 0..self.children[from].len() {
                self.reweigh_arc(from, self.children[from][index]);
            }
        }
        self.steps += 10 * (self.size as u64 + self.arc_count);
    }

    /// Sums the paths anew. Needed after any change, before [`Self::cost_of_adding`].
    pub fn refresh(&mut self) {
        self.inward.raw.fill(1.0);
        self.total = 0.0;
        for &from in &self.order {
            let (row, ending) =
                (&self.arcs[from.index() * self.size..], self.inward[from] * self.weight[from]);
            self.children[from]
                .iter()
                .for_each(|&to| self.inward[to] += ending * row[to.index()].weight);
            self.total += ending;
        }
        for &from in self.order.iter().rev() {
            let row = &self.arcs[from.index() * self.size..];
            let below = self.children[from]
                .iter()
                .map(|&to| row[to.index()].weight * self.weight[to] * self.outward[to]);
            self.outward[from] = 1.0 + below.sum::<f64>();
        }
        self.steps += 6 * self.size as u64 + 2 * self.arc_count;
    }

    /// The weight of all paths.
    pub fn total(&self) -> f64 {
        self.total
    }

    /// The share of the total that runs through `block`: how critical it is.
    pub fn criticality(&self, block: NodeId) -> f64 {
        self.inward[block] * self.weight[block] * self.outward[block] / self.total
    }

    pub fn work(&self, block: NodeId) -> f64 {
        self.work[block]
    }

    /// Whether the graph stays acyclic if the tasks join `block`. They must be free to run between
    /// their inputs and outputs, as tasks are that [`Self::remove`] has just taken out.
    #[inline]
    pub fn can_add(&self, tasks: &Vertex, block: NodeId) -> bool {
        tasks.inputs.iter().all(|input| !self.reaches(block, input.block))
            && tasks.outputs.iter().all(|output| !self.reaches(output.block, block))
    }

    #[inline]
    pub fn reaches(&self, from: NodeId, to: NodeId) -> bool {
        self.descendants[from.index() * self.size.div_ceil(64) + to.index() / 64]
            >> (to.index() % 64)
            & 1
            == 1
    }

    /// A quick lower bound on [`Self::cost_of_adding`], which leaves out the edges.
    #[inline]
    pub fn cost_of_work(&self, tasks: &Vertex, block: NodeId, memo: &mut Memo) -> f64 {
        let factor = memo.0[0].exp(tasks.work * self.coldness, self.speed(block));
        self.inward[block] * self.weight[block] * self.outward[block] * (factor - 1.0)
    }

    /// By how much the total grows if the tasks join `block`.
    #[inline]
    pub fn cost_of_adding(&self, tasks: &Vertex, block: NodeId, memo: &mut Memo) -> f64 {
        let cluster = self.problem.cluster;
        let (memo_work, memo_bundles) = memo.0.split_at_mut(1);
        let (memo_in, memo_out) = memo_bundles.split_at_mut(tasks.inputs.len());
        let growth = |arc: &Arc, factor: f64| {
            if arc.edges == 0 { factor } else { arc.weight * (factor - 1.0) }
        };
        let (mut inward, mut outward) = (self.inward[block], self.outward[block]);
        for (input, memo) in
            tasks.inputs.iter().zip(memo_in).filter(|(input, _)| input.block != block)
        {
            let factor =
                memo.exp(input.bytes as f64 * self.coldness, cluster.bandwidth(input.block, block));
            inward += self.inward[input.block]
                * self.weight[input.block]
                * growth(self.arc(input.block, block), factor);
        }
        for (output, memo) in
            tasks.outputs.iter().zip(memo_out).filter(|(output, _)| output.block != block)
        {
            let factor = memo
                .exp(output.bytes as f64 * self.coldness, cluster.bandwidth(block, output.block));
            outward += self.weight[output.block]
                * self.outward[output.block]
                * growth(self.arc(block, output.block), factor);
        }
        let factor = memo_work[0].exp(tasks.work * self.coldness, self.speed(block));
        self.weight[block] * (inward * outward * factor - self.inward[block] * self.outward[block])
    }

    /// Returns whether an arc appeared, in which case [`Self::sort`] must follow.
    pub fn add(&mut self, tasks: &Vertex, block: NodeId) -> bool {
        let listed = self.arc_count;
        self.work[block] += tasks.work;
        self.update(tasks, block, |arc, bundle| {
            (arc.bytes, arc.edges) = (arc.bytes + bundle.bytes, arc.edges + bundle.edges)
        });
        self.arc_count > listed
    }

    /// Returns whether an arc lost its last edge, in which case [`Self::sort`] would free up moves.
    pub fn remove(&mut self, tasks: &Vertex, block: NodeId) -> bool {
        let mut emptied = false;
        self.work[block] -= tasks.work;
        self.update(tasks, block, |arc, bundle| {
            (arc.bytes, arc.edges) = (arc.bytes - bundle.bytes, arc.edges - bundle.edges);
            emptied |= arc.edges == 0;
        });
        emptied
    }

    /// Lets `block` run at the speed of another node, to try out an exchange.
    pub fn pretend_speed(&mut self, block: NodeId, of: NodeId) {
        self.weight[block] = (self.seconds(block, of) * self.coldness).exp();
    }

    /// Drops empty arcs, orders the blocks and finds their descendants. Returns whether that worked.
    pub fn sort(&mut self) -> bool {
        let mut parents = self.problem.cluster.per_node(0_u32);
        for (from, children) in self.children.iter_mut_enumerated() {
            children.retain(|&to| {
                let arc = &mut self.arcs[from.index() * self.size + to.index()];
                arc.listed = arc.edges > 0;
                parents[to] += u32::from(arc.listed);
                arc.listed
            });
        }
        self.arc_count = parents.iter().map(|&count| u64::from(count)).sum();
        self.order.clear();
        self.order.extend(parents.indices().filter(|&block| parents[block] == 0));
        let mut next = 0;
        while let Some(&from) = self.order.get(next) {
            next += 1;
            for &to in &self.children[from] {
                parents[to] -= 1;
                if parents[to] == 0 {
                    self.order.push(to);
                }
            }
        }
        let words = self.size.div_ceil(64);
        self.descendants.fill(0);
        for &from in self.order.iter().rev() {
            for &to in &self.children[from] {
                for word in 0..words {
                    self.descendants[from.index() * words + word] |=
                        self.descendants[to.index() * words + word];
                }
                self.descendants[from.index() * words + to.index() / 64] |= 1 << (to.index() % 64);
            }
        }
        self.steps += 10 * self.size as u64 + (5 + words as u64) * self.arc_count;
        self.order.len() == self.size
    }

    fn update(&mut self, tasks: &Vertex, block: NodeId, mut change: impl FnMut(&mut Arc, &Bundle)) {
        self.reweigh_block(block);
        let inputs = tasks.inputs.iter().map(|input| (input.block, block, input));
        for (from, to, bundle) in
            inputs.chain(tasks.outputs.iter().map(|output| (block, output.block, output)))
        {
            if from != to {
                change(self.listed_arc(from, to), bundle);
                self.reweigh_arc(from, to);
            }
        }
        self.steps += 20 * (1 + tasks.inputs.len() + tasks.outputs.len()) as u64;
    }

    fn reweigh_block(&mut self, block: NodeId) {
        self.pretend_speed(block, block);
    }

    fn reweigh_arc(&mut self, from: NodeId, to: NodeId) {
        let arc = &mut self.arcs[from.index() * self.size + to.index()];
        let seconds = self.problem.cluster.transfer_seconds(from, to, arc.bytes);
        arc.weight = if arc.edges == 0 { 0.0 } else { (seconds * self.coldness).exp() };
    }

    fn listed_arc(&mut self, from: NodeId, to: NodeId) -> &mut Arc {
        let arc = &mut self.arcs[from.index() * self.size + to.index()];
        if !std::mem::replace(&mut arc.listed, true) {
            self.children[from].push(to);
            self.arc_count += 1;
        }
        arc
    }

    #[inline]
    fn arc(&self, from: NodeId, to: NodeId) -> &Arc {
        &self.arcs[from.index() * self.size + to.index()]
    }

    /// How long the tasks of `block` take on `node`.
    #[inline]
    fn seconds(&self, block: NodeId, node: NodeId) -> f64 {
        self.problem.cluster.node(node).runtime(self.work[block])
    }

    #[inline]
    fn speed(&self, block: NodeId) -> f64 {
        self.problem.cluster.node(block).speed
    }
}

/// Saves exponentials while one vertex is tried on nodes of equal speed or bandwidth.
#[derive(Default)]
pub struct Memo(Vec<LastExp>);

impl Memo {
    pub fn reset(&mut self, tasks: &Vertex) {
        self.0.clear();
        self.0.resize(1 + tasks.inputs.len() + tasks.outputs.len(), LastExp::default());
    }
}

#[derive(Clone, Copy, Default)]
struct LastExp {
    rate: f64,
    value: f64,
}

impl LastExp {
    #[inline]
    fn exp(&mut self, amount: f64, rate: f64) -> f64 {
        if self.rate != rate {
            *self = Self { rate, value: (amount / rate).exp() };
        }
        self.value
    }
}
