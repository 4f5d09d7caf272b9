//! Step 2, BiggestAssign and FitBlock: the hungriest block goes to the largest free node, and is
//! split if it does not fit.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::block::Block;
use crate::model::{NodeId, TaskId};
use crate::planner::partition::partition;
use crate::planner::{Control, PlanError, Problem};

/// Splits allowed beyond one per part. Without a limit, one tiny node would shatter the workflow
/// into single tasks, which step 3 takes quadratic time to gather.
const EXTRA_SPLITS: usize = 256;

/// Returns the blocks, hungriest first, each with its node if it got one.
pub fn biggest_assign(
    problem: &Problem,
    parts: &[Vec<TaskId>],
    nodes_by_memory: &[NodeId],
    seed: u64,
    control: &Control,
) -> Result<Vec<(Block, Option<NodeId>)>, PlanError> {
    let splits_left = parts.len() + EXTRA_SPLITS;
    let mut queue =
        Queue { problem, control, seed, blocks: BTreeMap::new(), pushed: 0, splits_left };
    queue.extend(parts)?;
    let mut free: VecDeque<_> = nodes_by_memory.iter().copied().collect();
    let mut blocks = Vec::new();
    while let Some((_, block)) = queue.blocks.pop_last() {
        let largest = free.iter().position(|&node| block.may_use(problem, node));
        let target = match largest {
            Some(position) => Some(free[position]),
            // With no node left for it, a block is only cut down to the smallest that it may use.
            None => nodes_by_memory.iter().copied().rfind(|&node| block.may_use(problem, node)),
        };
        if target.is_some_and(|node| block.fits(problem, node)) {
            blocks.push((block, largest.and_then(|position| free.remove(position))));
        } else if !queue.split(&block)? {
            blocks.push((block, None));
        }
    }
    blocks.sort_by_key(|(block, _)| Reverse(block.peak));
    Ok(blocks)
}

struct Queue<'a> {
    problem: &'a Problem<'a>,
    control: &'a Control,
    seed: u64,
    /// By peak memory, then by arrival.
    blocks: BTreeMap<(u64, usize), Block>,
    pushed: usize,
    splits_left: usize,
}

impl Queue<'_> {
    fn extend(&mut self, parts: &[Vec<TaskId>]) -> Result<(), PlanError> {
        for part in parts {
            self.control.proceed()?;
            let block = Block::new(self.problem, part);
            self.blocks.insert((block.peak, self.pushed), block);
            self.pushed += 1;
        }
        Ok(())
    }

    /// Queues the halves of `block`, or returns false if it cannot be split.
    fn split(&mut self, block: &Block) -> Result<bool, PlanError> {
        if block.tasks.len() == 1 || self.splits_left == 0 {
            return Ok(false);
        }
        self.splits_left -= 1;
        self.extend(&partition(self.problem.workflow, &block.tasks, 2, self.seed, self.control)?)?;
        Ok(true)
    }
}
