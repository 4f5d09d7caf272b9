//! Seeded workflows and clusters.
