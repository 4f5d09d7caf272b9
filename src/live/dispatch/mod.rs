//! Decides which ready tasks start now, and where.
//!
//! [`cycle`] is the whole of it in seven steps. The other files are what those steps use:
//!
//! - [`policy`] says whose turn it is, [`waiting`] keeps the [`queue`] in that order, and
//!   [`lineup`] takes them from there.
//! - [`hosts`] knows the free room, and what is reserved for a task that waits.
//! - [`late`] chooses a node at release, guided by the workflow's [`outlook`] and its [`prices`].
//! - [`planned`] releases a task that its plan ties to a node, and [`steal`] moves one that is stuck.

mod cycle;
mod hosts;
mod late;
mod lineup;
mod outlook;
mod planned;
pub mod policy;
mod prices;
mod queue;
mod shape;
mod steal;
mod verdict;
mod waiting;

pub use cycle::Dispatcher;
