use super::price::Prices;
use crate::model::{NodeId, PerTask};
use crate::planner::direction::Direction;

/// How one pass of the list scheduler decides.
#[derive(Clone, Copy)]
pub struct Recipe<'r> {
    pub direction: Direction,
    /// Of the tasks whose inputs are placed, the one with the lowest value goes next.
    pub priority: &'r PerTask<f64>,
    /// Nodes that tasks keep, wherever they still can.
    pub keep: Option<&'r PerTask<Option<NodeId>>>,
    /// Without prices, a task goes where it ends first.
    pub prices: Option<&'r Prices>,
    pub homes: HomePolicy,
    /// Whether tasks leave room for those that are hardest to place: see [`super::headroom`].
    pub keeps_headroom: bool,
}

impl<'r> Recipe<'r> {
    pub fn forward(priority: &'r PerTask<f64>) -> Self {
        Self {
            direction: Direction::Forward,
            priority,
            keep: None,
            prices: None,
            homes: HomePolicy::None,
            keeps_headroom: false,
        }
    }
}

/// Where the tasks that held data could shut out get their [`super::homes`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HomePolicy {
    None,
    /// On as many nodes as possible, so that they do not compete for memory. Best for a few.
    Spread,
    /// On as few as possible, so that their parents always have somewhere else to go.
    Gathered,
}

impl HomePolicy {
    pub const ALL: [Self; 3] = [Self::None, Self::Spread, Self::Gathered];
}
