//! Local search: groups of tasks move between blocks, and blocks between nodes.

use rand::RngExt;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::candidate::{Candidate, started_first};
use super::group::{Following, Group};
use super::memory::BlockMemory;
use super::soft::{Memo, SoftQuotient};
use crate::model::{NodeId, PerTask, TaskId};
use crate::planner::quotient::Blocks;
use crate::planner::{Control, Problem};

/// The most descendants or ancestors that a task takes along.
const MAX_FOLLOWING: usize = 24;

/// Where a search starts; both fall as its budget is spent.
struct Heat {
    /// How far from critical a path may be and still count, as a share of the makespan.
    temperature: f64,
    /// How much worse a move may be and still be made, as a share of the temperature.
    noise: f64,
}

impl Heat {
    /// The fewer tasks a block has, the coarser each move, and the more heat it takes to make one.
    fn suited_to(problem: &Problem) -> Self {
        let tasks = problem.dag().task_count() as f64;
        let temperature = 0.2 * (problem.cluster.nodes().len() as f64 / tasks).sqrt();
        Self { temperature: temperature.clamp(0.004, 0.1), noise: (10.0 / tasks).max(0.03) }
    }
}

pub struct Refiner<'a> {
    problem: &'a Problem<'a>,
    control: &'a Control,
    pub(super) quotient: SoftQuotient<'a>,
    pub(super) group: Group<'a>,
    memo: Memo,
    /// Nodes of equal speed are next to each other, which lets the memo work.
    by_speed: Vec<NodeId>,
    seeds: Vec<TaskId>,
    steps: u64,
}

impl<'a> Refiner<'a> {
    pub fn new(problem: &'a Problem<'a>, control: &'a Control) -> Self {
        let mut by_speed: Vec<_> = problem.cluster.nodes().indices().collect();
        by_speed.sort_by(|&a, &b| {
            problem.cluster.node(b).speed.total_cmp(&problem.cluster.node(a).speed)
        });
        let (quotient, group) = (SoftQuotient::new(problem), Group::new(problem));
        Self {
            problem,
            control,
            quotient,
            group,
            memo: Memo::default(),
            by_speed,
            seeds: problem.dag().tasks().collect(),
            steps: 0,
        }
    }

    /// The work done so far, in units of about a nanosecond.
    pub fn steps(&self) -> u64 {
        self.steps + self.quotient.steps + self.group.steps
    }

    /// Scores blocks from anywhere, unless they overflow or wait for each other.
    pub fn assess(&mut self, blocks: Blocks) -> Option<Candidate> {
        let blocks = Blocks { order: started_first(self.problem, blocks.order), ..blocks };
        let mut memory = BlockMemory::new(self.problem, &blocks.order);
        memory.measure(&blocks.node);
        let valid = self.quotient.rebuild(&blocks.node)
            && !self.by_speed.iter().any(|&node| memory.overflows(node));
        valid.then(|| Candidate { makespan: self.quotient.makespan(), blocks })
    }

    /// Searches from `best` for `budget` steps, and replaces it by anything better.
    pub fn improve(
        &mut self,
        best: &mut Candidate,
        budget: u64,
        rng: &mut Pcg64Mcg,
        report: impl Fn(f64),
    ) {
        let heat = Heat::suited_to(self.problem);
        let (begin, mut node) = (self.steps(), best.blocks.node.clone());
        let sweeps = [
            Following::Component,
            Following::Descendants,
            Following::Component,
            Following::Ancestors,
        ];
        let coolest = SoftQuotient::LOWEST_TEMPERATURE.max(heat.temperature * 0.1);
        let (mut makespan, mut memory) =
            (best.makespan, BlockMemory::new(self.problem, &best.blocks.order));
        self.quotient.rebuild(&node);
        self.seeds.shuffle(rng);
        for following in sweeps.into_iter().cycle() {
            let spent = (self.steps() - begin) as f64 / budget as f64;
            if spent >= 1.0
                || best.makespan <= self.problem.lower_bound() * (1.0 + 1e-9)
                || self.control.should_stop()
            {
                break;
            }
            report(spent);
            self.quotient.set_temperature(
                makespan * heat.temperature * (coolest / heat.temperature).powf(spent),
            );
            memory.measure(&node);
            self.steps += std::mem::take(&mut memory.steps);
            if following != Following::Component && self.exchange_nodes(&mut node, &memory) {
                self.quotient.rebuild(&node);
            } else {
                let noise = heat.noise * (1.0 - spent / 0.8).max(0.0);
                self.sweep(&mut node, &mut memory, following, noise, begin + budget, rng);
            }
            makespan = self.quotient.makespan();
            if makespan < best.makespan {
                best.makespan = makespan;
                best.blocks.node.clone_from(&node);
            }
        }
    }

    /// Offers every task, with its following, its best other block, until step `end`.
    fn sweep(
        &mut self,
        node: &mut PerTask<NodeId>,
        memory: &mut BlockMemory,
        following: Following,
        noise: f64,
        end: u64,
        rng: &mut Pcg64Mcg,
    ) {
        let (mark, first) = (self.group.now(), rng.random_range(0..self.seeds.len()));
        for turn in 0..self.seeds.len() {
            if turn % 256 == 255 && (self.steps() >= end || self.control.should_stop()) {
                return;
            }
            let seed = self.seeds[(first + turn) % self.seeds.len()];
            let from = node[seed];
            let gathered = if following == Following::Component {
                !self.group.was_gathered_since(seed, mark)
                    && self.group.gather(seed, following, usize::MAX, node)
            } else {
                // A group that leaves no neighbour behind gets its turn as a component.
                self.group.gather(seed, following, MAX_FOLLOWING, node)
                    && self.group.has_neighbour_in(from)
            };
            if gathered
                && !self.has_nowhere_to_go(from, memory)
                && memory.can_lose(&self.group, from, node)
            {
                let tolerance =
                    if noise > 0.0 { rng.random::<f64>().powf(-noise) } else { 1.0 - 1e-9 };
                self.move_group(from, tolerance, node, memory);
            }
        }
    }

    /// Moves the current group to its best other block, if that multiplies the weight of all paths
    /// by less than `tolerance`.
    fn move_group(
        &mut self,
        from: NodeId,
        tolerance: f64,
        node: &mut PerTask<NodeId>,
        memory: &mut BlockMemory,
    ) {
        let emptied = self.quotient.remove(&self.group.vertex, from);
        self.quotient.refresh();
        self.memo.reset(&self.group.vertex);
        let staying = self.quotient.total()
            + self.quotient.cost_of_adding(&self.group.vertex, from, &mut self.memo);
        let to = self
            .best_block(Some(from), memory, node, staying * tolerance - self.quotient.total())
            .unwrap_or(from);
        let appeared = self.quotient.add(&self.group.vertex, to);
        if to != from {
            memory.record(&self.group, from, false, node);
            memory.record(&self.group, to, true, node);
            self.group.tasks.iter().for_each(|&task| node[task] = to);
            if appeared || emptied {
                self.quotient.sort();
            }
        }
    }

    fn has_nowhere_to_go(&mut self, from: NodeId, memory: &BlockMemory) -> bool {
        let is_open = |&to: &NodeId| {
            to != from
                && memory.might_take(&self.group, to)
                && self.quotient.can_add(&self.group.vertex, to)
        };
        let first_open = self.by_speed.iter().position(is_open);
        self.steps += 4 * first_open.unwrap_or(self.by_speed.len()) as u64;
        first_open.is_none()
    }

    /// The block where the current group costs least, if that is below `ceiling`.
    pub(super) fn best_block<B: Copy + Into<Option<NodeId>>>(
        &mut self,
        except: Option<NodeId>,
        memory: &mut BlockMemory,
        block: &PerTask<B>,
        mut ceiling: f64,
    ) -> Option<NodeId> {
        let vertex = &self.group.vertex;
        self.memo.reset(vertex);
        self.steps += 100 + 5 * self.by_speed.len() as u64;
        let mut best = None;
        for &to in &self.by_speed {
            if self.quotient.cost_of_work(vertex, to, &mut self.memo) < ceiling
                && Some(to) != except
                && memory.might_take(&self.group, to)
                && self.quotient.can_add(vertex, to)
            {
                self.steps += 10 + 6 * (vertex.inputs.len() + vertex.outputs.len()) as u64;
                let cost = self.quotient.cost_of_adding(vertex, to, &mut self.memo);
                if cost < ceiling
                    && self.group.is_welcome_on(to)
                    && memory.can_take(&self.group, to, block)
                {
                    (best, ceiling) = (Some(to), cost);
                }
            }
        }
        best
    }

    /// Makes the best exchange of two blocks' nodes, if any gains.
    fn exchange_nodes(&mut self, node: &mut PerTask<NodeId>, memory: &BlockMemory) -> bool {
        const TRIALS: usize = 8;
        let cluster = self.problem.cluster;
        self.quotient.refresh();
        let before = self.quotient.total();
        let pressure: Vec<_> = self
            .by_speed
            .iter()
            .map(|&block| self.quotient.work(block) * self.quotient.criticality(block))
            .collect();
        let mut promising = Vec::new();
        for (index, &slow) in self.by_speed.iter().enumerate() {
            for (other, &fast) in self.by_speed[..index].iter().enumerate() {
                // The soft makespan is convex, so an exchange that gains also gains to first order.
                let gain = (pressure[index] - pressure[other])
                    * (cluster.node(slow).runtime(1.0) - cluster.node(fast).runtime(1.0));
                if gain > 0.0
                    && memory.peak(slow) <= cluster.node(fast).memory
                    && memory.peak(fast) <= cluster.node(slow).memory
                {
                    promising.push((gain, slow, fast));
                }
            }
        }
        self.steps += self.by_speed.len().pow(2) as u64;
        promising.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut best = (before * (1.0 - 1e-6), None);
        for &(_, slow, fast) in promising.iter().take(TRIALS) {
            self.quotient.pretend_speed(slow, fast);
            self.quotient.pretend_speed(fast, slow);
            self.quotient.refresh();
            let host = |block| {
                if block == slow {
                    fast
                } else if block == fast {
                    slow
                } else {
                    block
                }
            };
            if self.quotient.total() < best.0
                && node.iter_enumerated().all(|(task, &block)| self.problem.fits(task, host(block)))
            {
                best = (self.quotient.total(), Some((slow, fast)));
            }
            self.quotient.pretend_speed(slow, slow);
            self.quotient.pretend_speed(fast, fast);
        }
        let Some((slow, fast)) = best.1 else { return false };
        for block in node.iter_mut().filter(|block| [slow, fast].contains(block)) {
            *block = if *block == slow { fast } else { slow };
        }
        true
    }
}
