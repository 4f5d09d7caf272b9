//! The messages of the protobuf package `dagstow.v1`, and a gRPC client.
//!
//! With serde, every message reads and writes its proto3 JSON form. Later versions add fields, so
//! end struct literals with `..Default::default()`.

// Model to message is `From`. Message to model can fail, and is an `into_model` or `to_model` method.
mod cluster;
pub(crate) mod codec;
mod constraints;
mod defaults;
mod error;
mod options;
mod plan;
#[cfg(test)]
mod tests;
mod workflow;

pub(crate) use defaults::{Defaults, counted};
pub(crate) use error::{MessageError, known};
pub use generated::*;
pub(crate) use workflow::{TaskIntake, take_commands, wire_cores};

/// An enum value for people: `out of memory` for `TASK_STATE_OUT_OF_MEMORY`.
pub(crate) fn enum_word(name: &str) -> String {
    let prefixes = ["TASK_STATE_", "MOVE_CAUSE_", "PHASE_"];
    let value = prefixes.iter().find_map(|prefix| name.strip_prefix(prefix));
    value.unwrap_or(name).to_lowercase().replace('_', " ")
}

#[allow(missing_docs, clippy::all, clippy::pedantic)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/dagstow.v1.rs"));
    include!(concat!(env!("OUT_DIR"), "/terse/dagstow.v1.serde.rs"));
    include!(concat!(env!("OUT_DIR"), "/full/dagstow.v1.serde.rs"));
}

/// An encoded `FileDescriptorSet` of the package, for server reflection.
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
