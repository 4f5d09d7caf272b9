//! Repair: tasks that lost their block join the others, connected ones together.

use super::candidate::started_first;
use super::group::Following;
use super::memory::BlockMemory;
use super::refine::Refiner;
use crate::model::{NodeId, PerTask, TaskId};
use crate::planner::quotient::Blocks;
use crate::planner::{Control, Problem};

/// As a share of the makespan: low, since nothing will even out the blocks afterwards.
const TEMPERATURE: f64 = 0.01;

/// Fails if some of them find no block, or the kept ones do not fit together.
pub fn mend(
    problem: &Problem,
    order: &[TaskId],
    keep: &PerTask<Option<NodeId>>,
    control: &Control,
) -> Option<Blocks> {
    let order = started_first(problem, order.to_vec());
    let mut block: PerTask<_> = keep
        .iter_enumerated()
        .map(|(task, node)| node.filter(|&node| problem.fits(task, node)))
        .collect();
    problem.present.started.iter().for_each(|&(task, node)| block[task] = Some(node));
    let mut memory = BlockMemory::new(problem, &order);
    memory.measure(&block);
    // A block that has outgrown its node is dealt anew, and may get some of its tasks back.
    block.iter_mut().for_each(|node| *node = node.filter(|&node| !memory.overflows(node)));
    memory.measure(&block);

    let mut refiner = Refiner::new(problem, control);
    refiner.quotient.rebuild(&block).then_some(())?;
    let mut groups = Vec::new();
    for &task in order.iter().filter(|&&task| block[task].is_none()) {
        if !refiner.group.was_gathered_since(task, 0) {
            refiner.group.gather(task, Following::Component, usize::MAX, &block);
            groups.push((refiner.group.vertex.work, task));
        }
    }
    groups.sort_by(|a, b| b.0.total_cmp(&a.0));
    let displaced_seconds: f64 = block
        .indices()
        .filter(|&task| block[task].is_none())
        .map(|task| problem.shortest_duration(task))
        .sum();
    refiner
        .quotient
        .set_temperature((refiner.quotient.makespan() + displaced_seconds) * TEMPERATURE);
    for (_, seed) in groups {
        control.proceed().ok()?;
        refiner.group.gather(seed, Following::Component, usize::MAX, &block);
        refiner.quotient.refresh();
        let to = refiner.best_block(None, &mut memory, &block, f64::INFINITY)?;
        if refiner.quotient.add(&refiner.group.vertex, to) {
            refiner.quotient.sort().then_some(())?;
        }
        memory.record(&refiner.group, to, true, &block);
        refiner.group.tasks.iter().for_each(|&task| block[task] = Some(to));
    }
    let node = block.into_iter().collect::<Option<_>>()?;
    refiner.assess(Blocks { node, order: order.clone() }).map(|candidate| candidate.blocks)
}
