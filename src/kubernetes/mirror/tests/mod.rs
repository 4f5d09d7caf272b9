//! The mirror on a real live state, with objects as the API server sends them.

mod argo;
mod rig;
mod submitted;
mod waiting;
