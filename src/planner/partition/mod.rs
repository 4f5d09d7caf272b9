//! Acyclic partitioning for least edge cut.
