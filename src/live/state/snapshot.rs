//! The whole state at one moment.

use std::sync::LazyLock;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use super::run::Run;
use super::{Name, Serial};
use crate::learn::Knowledge;
use crate::live::error::LiveError;
use crate::model::{Network, Node};
use crate::shared::Shared;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    pub(in crate::live) inventory: Shared<Inventory>,
    pub(in crate::live) runs: OrdMap<Serial, Shared<Run>>,
    pub(in crate::live) names: OrdMap<Name, Serial>,
    /// By tenant.
    pub(in crate::live) knowledge: OrdMap<Name, Shared<Knowledge>>,
    pub(in crate::live) last_serial: Serial,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Inventory {
    pub nodes: OrdMap<Name, Shared<Node>>,
    pub network: Network,
}

impl Default for Inventory {
    fn default() -> Self {
        const GIGABIT: f64 = 125e6;
        Self { nodes: OrdMap::new(), network: Network::uniform(GIGABIT) }
    }
}

impl Snapshot {
    pub fn run(&self, name: &str) -> Result<&Shared<Run>, LiveError> {
        let run = self.names.get(name).and_then(|serial| self.runs.get(serial));
        run.ok_or_else(|| LiveError::UnknownWorkflow(name.to_owned()))
    }

    /// The workflows whose names come after `name`, in order. Pass `""` for all, and `take` a page.
    pub fn runs_after(&self, name: &str) -> impl Iterator<Item = &Shared<Run>> + use<'_> {
        use std::ops::Bound::{Excluded, Unbounded};
        let later = self.names.range::<_, Name>((Excluded(Name::from(name)), Unbounded));
        later.filter_map(|(_, serial)| self.runs.get(serial))
    }

    pub fn node(&self, name: &str) -> Option<&Shared<Node>> {
        self.inventory.nodes.get(name)
    }

    pub fn network(&self) -> &Network {
        &self.inventory.network
    }

    /// Like `!=`, but it costs only what differs.
    pub(in crate::live) fn differs_from(&self, other: &Self) -> bool {
        (self.last_serial, self.network()) != (other.last_serial, other.network())
            || changes(&self.runs, &other.runs).next().is_some()
            || changes(&self.inventory.nodes, &other.inventory.nodes).next().is_some()
            || changes(&self.knowledge, &other.knowledge).next().is_some()
    }

    /// What has been learnt from a tenant's tasks.
    pub fn knowledge(&self, tenant: &str) -> &Knowledge {
        static NOTHING: LazyLock<Knowledge> = LazyLock::new(Knowledge::default);
        self.knowledge.get(tenant).map_or(&NOTHING, |known| known)
    }
}

/// Each key whose value differs, with the old value and the new. Shared parts are passed over.
pub fn changes<'a, K: Ord, V: PartialEq>(
    old: &'a OrdMap<K, V>,
    new: &'a OrdMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    old.diff(new).map(|change| match change {
        DiffItem::Add(key, new) => (key, None, Some(new)),
        DiffItem::Update { old: (key, old), new: (_, new) } => (key, Some(old), Some(new)),
        DiffItem::Remove(key, old) => (key, Some(old), None),
    })
}
