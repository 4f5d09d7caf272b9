//! Keeps the advice for tasks that are placed late in line with the nodes, without any planning.
//!
//! Each pending task is either expected on a node that suits it, or known to fit none. So a change
//! of one node costs only the tasks that are expected there.

use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::live::cache::Cache;
use crate::live::state::{Cause, Move, Name, Run, Serial, TaskState};
use crate::model::{Constraints, Resources, TaskId};

/// Of this many nodes that suit a task, it is expected on the least busy.
const CHOICES: usize = 8;

/// Finds nodes for some tasks, while the inventory stays the same.
#[derive(Default)]
pub struct Adviser {
    /// Searches go round the inventory, which spreads the tasks.
    last: Option<Name>,
    /// The latest request that no node could meet.
    refused: Option<(Resources, Option<std::sync::Arc<Constraints>>)>,
}

impl Adviser {
    /// An adviser whose first search begins after `node`.
    pub fn after(node: Option<Name>) -> Self {
        Self { last: node, refused: None }
    }

    /// Leaves a pending task where it is if that suits it, or else finds it another node or marks
    /// it unplaceable. Returns the move, if it has a `cause` and a node.
    pub fn advise(
        &mut self,
        cache: &mut Cache,
        serial: Serial,
        task: TaskId,
        cause: Option<Cause>,
    ) -> Option<Move> {
        let run = cache.run(serial);
        let (from, id) = (run.rows[task].node.clone(), run.task(task).id.clone());
        let suits = |name: &&Name| cache.state.node(name).is_some_and(|node| run.suits(task, node));
        let to = from.as_ref().filter(suits).cloned().or_else(|| self.search(cache, run, task));
        cache.change(serial, task, |row| {
            row.pinned &= row.node == to;
            (row.node, row.unplaceable, row.displaced) = (to.clone(), to.is_none(), None);
        });
        Some(Move { task: id, from, to: to?, cause: cause? })
    }

    fn search(&mut self, cache: &Cache, run: &Run, task: TaskId) -> Option<Name> {
        let request = (run.demand(task), run.task(task).constraints.clone());
        if self.refused.as_ref() == Some(&request) {
            return None;
        }
        let (nodes, last) = (&cache.state.inventory.nodes, self.last.take().unwrap_or_default());
        let round = nodes.range::<_, Name>((Excluded(&last), Unbounded));
        let round = round.chain(nodes.range::<_, Name>((Unbounded, Included(&last))));
        let choices: Vec<_> =
            round.filter(|(_, node)| run.suits(task, node)).take(CHOICES).collect();
        self.last = choices.last().map(|&(name, _)| name.clone());
        self.refused = choices.is_empty().then_some(request);
        let queue = |name: &Name| {
            cache.ledger.accounts.get(name).map_or(0, |account| account.advised.len())
        };
        let waits =
            choices.into_iter().map(|(name, node)| (node.runtime(queue(name) as f64 + 1.0), name));
        waits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name.clone())
    }

    /// Advises every pending task that has no node, or one that does not suit it.
    pub fn advise_all(
        &mut self,
        cache: &mut Cache,
        serial: Serial,
        cause: Option<Cause>,
    ) -> Vec<Move> {
        let run = cache.run(serial);
        let is_astray = |&task: &TaskId| {
            let (row, state) = (&run.rows[task], &cache.state);
            let suits = || {
                row.node
                    .as_ref()
                    .and_then(|node| state.node(node))
                    .is_some_and(|node| run.suits(task, node))
            };
            row.state == TaskState::Pending && (row.displaced.is_some() || !suits())
        };
        let astray: Vec<_> = run.spec.tasks().filter(is_astray).collect();
        astray.into_iter().filter_map(|task| self.advise(cache, serial, task, cause)).collect()
    }
}
