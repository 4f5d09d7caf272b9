//! The engine, its planning and its store behind one thread-safe handle.
//!
//! [`Live`] has the calls. It changes the engine through [`commit`], which shows a change only once it
//! is stored, and does the planning that they call for through [`planners`].

mod clock;
mod commit;
mod live;
mod planners;

pub use clock::Clock;
pub use live::{Live, Target};
