//! What Slurm says about its nodes, and what it is told about jobs.

pub mod allocation;
pub mod gres;
pub mod hostlist;
pub mod inventory;
pub mod job;
pub mod json;
pub mod labels;
pub mod options;
pub mod scontrol;
pub mod scope;
pub mod script;
pub mod sinfo;
pub mod site;
mod state;
#[cfg(test)]
mod tests;
pub mod time;

/// How many lines of prompts and dates may come before the output itself.
const PREAMBLE_LINES: usize = 20;

/// The items of `a,b`, where Slurm has several ways of saying that there are none.
fn list(text: &str) -> impl Iterator<Item = String> {
    let is_item = |item: &&str| !matches!(*item, "" | "(null)" | "N/A" | "n/a");
    text.split(',').filter(is_item).map(str::to_owned)
}
