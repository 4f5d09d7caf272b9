//! DagHetMem and DagHetPart, by Kulagina, Meyerhenke and Benoit (ICPP 2024).
//!
//! DagHetPart's [`sweep`] partitions the workflow (step 1), then runs [`assignment`] (2),
//! [`merging`] (3) and [`swapping`] (4). `docs/paper.md` lists every choice the paper leaves open.

mod assignment;
mod baseline;
mod block;
mod block_graph;
mod merging;
mod nodes;
mod swapping;
mod sweep;
#[cfg(test)]
mod tests;

pub use baseline::daghetmem;
pub use sweep::daghetpart;
