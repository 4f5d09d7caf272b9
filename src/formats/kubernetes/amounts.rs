use std::collections::BTreeMap;

use serde::Deserialize;

use super::Quantity;
use crate::formats::native::Scalar;
use crate::formats::units::UnitError;

pub const MEMORY: &str = "memory";
pub const CPU: &str = "cpu";
pub const PODS: &str = "pods";

/// What Kubernetes calls a resource list: a quantity for each name.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct Amounts(BTreeMap<String, Scalar>);

impl Amounts {
    pub fn get(&self, name: &str) -> Result<Option<Quantity>, UnitError> {
        self.0.get(name).map_or(Ok(None), Quantity::of)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// All names but memory and CPU, which have fields of their own in the model.
    pub fn further(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str).filter(|name| ![MEMORY, CPU].contains(name))
    }
}
