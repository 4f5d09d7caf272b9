//! A plan for people and for other programs.

pub(super) mod affinity;
pub(super) mod csv;
pub(super) mod dot;
pub mod html;
pub mod learnt;
mod planned;
pub(super) mod table;
#[cfg(test)]
mod tests;
pub mod text;

use std::io::{self, Write};

pub use planned::{Planned, WriteError};

/// One line of JSON.
pub fn write_json(value: &impl serde::Serialize, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}
