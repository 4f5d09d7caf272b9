//! Learns runtimes, speeds and memory peaks from finished tasks. Pure: no clock, no files.
//!
//! The model is a sum of logarithms:
//!
//! ```text
//! ln runtime = the kind's level + slope × clue
//!            − ln stated speed − the hardware's offset − the node's offset − the kind's affinity
//! ```
//!
//! - [`Knowledge`] holds one tenant's recent [`Sample`]s, and the offsets that all kinds share.
//! - [`RuntimeFit`] and [`PeakFit`] are fitted to one kind's samples whenever they are needed.

mod knowledge;
mod peak;
mod runtime;
mod sample;
#[cfg(test)]
mod tests;

pub use knowledge::{Kind, Knowledge, NodeOffset, Observation, hardware_of};
pub use peak::PeakFit;
pub use runtime::{RuntimeFit, Vote};
pub use sample::{Clue, Clues, Sample};
