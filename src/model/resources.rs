//! The resource vector: what a task takes, what a node has, and sums and differences of those.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::sync::Arc;

use super::{Cores, DisplayBytes, InputError, limits};

/// Named resources are counted in thousandths, as Kubernetes does, so that sums stay exact.
const MILLI: i128 = 1000;

/// What a node can run out of.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Resource {
    /// In bytes.
    Memory,
    /// In nanocores.
    Cores,
    /// Every task takes one.
    Pods,
    /// Anything else, such as `nvidia.com/gpu`, in thousandths.
    Named(Arc<str>),
}

impl Resource {
    /// Whether its amounts are sizes, as far as its name tells.
    pub fn is_bytes(&self) -> bool {
        match self {
            Self::Named(name) => name.ends_with("storage") || name.starts_with("hugepages-"),
            other => *other == Self::Memory,
        }
    }

    /// An amount of this resource in the units that users write.
    pub fn units(&self, amount: impl Into<i128>) -> f64 {
        let per_unit = match self {
            Self::Memory | Self::Pods => 1,
            Self::Cores => Cores::ONE.nanos().into(),
            Self::Named(_) => MILLI,
        };
        amount.into() as f64 / per_unit as f64
    }

    /// An amount of this resource in words, such as `1.5 GiB`, `2 cores` or `1 nvidia.com/gpu`.
    pub fn show(&self, amount: impl Into<i128>) -> String {
        let amount: i128 = amount.into();
        let whole = |amount: i128| amount.clamp(0, u64::MAX.into()) as u64;
        let plural = |is_one| if is_one { "" } else { "s" };
        match self {
            Self::Memory => DisplayBytes(whole(amount)).to_string(),
            Self::Cores => {
                let cores = Cores::from_nanos(whole(amount));
                format!("{cores} core{}", plural(cores == Cores::ONE))
            }
            Self::Pods => format!("{amount} pod slot{}", plural(amount == 1)),
            Self::Named(_) if self.is_bytes() => {
                format!("{} of {self}", DisplayBytes(whole(amount / MILLI)))
            }
            Self::Named(_) => format!("{} {self}", self.units(amount)),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory"),
            Self::Cores => f.write_str("cores"),
            Self::Pods => f.write_str("pods"),
            Self::Named(name) => name.escape_debug().fmt(f),
        }
    }
}

/// An amount of every [`Resource`]. Amounts are signed and wide, so that a difference can show a
/// shortfall, and no number of tasks on one node overflows a sum.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Resources {
    pub memory: i128,
    pub cores: i128,
    pub pods: i128,
    pub named: NamedResources,
}

impl Resources {
    /// The pod slots of a node that states no limit: more than there can be tasks.
    pub const UNLIMITED_PODS: i128 = 1 << 40;

    pub fn of_memory(bytes: impl Into<i128>) -> Self {
        Self { memory: bytes.into(), ..Self::default() }
    }

    pub fn get(&self, resource: &Resource) -> i128 {
        match resource {
            Resource::Memory => self.memory,
            Resource::Cores => self.cores,
            Resource::Pods => self.pods,
            Resource::Named(name) => self.named.get(name),
        }
    }

    /// Memory, cores, pod slots, and then each named resource that is not zero.
    pub fn iter(&self) -> impl Iterator<Item = (Resource, i128)> {
        let named = self.named.iter().map(|(name, amount)| (Resource::Named(name.clone()), amount));
        [
            (Resource::Memory, self.memory),
            (Resource::Cores, self.cores),
            (Resource::Pods, self.pods),
        ]
        .into_iter()
        .chain(named)
    }

    /// Whether there is enough for `demand`. A debt in what it does not ask for is no obstacle.
    #[inline]
    pub fn holds(&self, demand: &Self) -> bool {
        demand.memory <= self.memory.max(0)
            && demand.cores <= self.cores.max(0)
            && demand.pods <= self.pods.max(0)
            && demand.named.iter().all(|(name, amount)| amount <= self.named.get(name).max(0))
    }

    /// The first resource of which there is not enough for `demand`.
    pub fn lacks(&self, demand: &Self) -> Option<Resource> {
        let short = demand.iter().find(|(resource, amount)| *amount > self.get(resource).max(0));
        short.map(|(resource, _)| resource)
    }

    /// The largest share that this takes of any resource of `whole`.
    pub fn dominant_share(&self, whole: &Self) -> f64 {
        let share = |part: i128, whole: i128| part as f64 / whole.max(1) as f64;
        let named = self.named.iter().map(|(name, amount)| share(amount, whole.named.get(name)));
        let common = share(self.memory, whole.memory).max(share(self.cores, whole.cores));
        named.fold(common.max(share(self.pods, whole.pods)), f64::max)
    }

    /// The smaller amount of each resource.
    pub fn min(&self, other: &Self) -> Self {
        self.combine(other, i128::min)
    }

    /// The larger amount of each resource.
    pub fn max(&self, other: &Self) -> Self {
        self.combine(other, i128::max)
    }

    /// Each amount times `factor`.
    pub fn scaled(&self, factor: f64) -> Self {
        self.combine(&Self::default(), |amount, _| (amount as f64 * factor) as i128)
    }

    #[inline]
    fn combine(&self, other: &Self, merge: impl Fn(i128, i128) -> i128) -> Self {
        Self {
            memory: merge(self.memory, other.memory),
            cores: merge(self.cores, other.cores),
            pods: merge(self.pods, other.pods),
            named: self.named.combine(&other.named, merge),
        }
    }
}

impl Add for &Resources {
    type Output = Resources;

    fn add(self, other: Self) -> Resources {
        self.combine(other, |a, b| a + b)
    }
}

impl Sub for &Resources {
    type Output = Resources;

    fn sub(self, other: Self) -> Resources {
        self.combine(other, |a, b| a - b)
    }
}

impl AddAssign<&Self> for Resources {
    fn add_assign(&mut self, other: &Self) {
        *self = &*self + other;
    }
}

impl SubAssign<&Self> for Resources {
    fn sub_assign(&mut self, other: &Self) {
        *self = &*self - other;
    }
}

impl Sum for Resources {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| &sum + &part)
    }
}

/// Thousandths of the resources that go by name, sorted and without zeros. Cheap to clone, and
/// free where there are none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct NamedResources(Option<Arc<Vec<Entry>>>);

type Entry = (Arc<str>, i128);

impl NamedResources {
    /// What a task lists, rounded up. It takes one pod slot, whatever it says of those.
    pub fn of_task(
        listed: &BTreeMap<String, f64>,
        owner: impl Fn() -> String,
    ) -> Result<Self, InputError> {
        Self::read(listed, owner, |milli| (milli - 1e-6).ceil())
    }

    /// What a node lists, rounded down, and its pod slots.
    pub fn of_node(
        listed: &BTreeMap<String, f64>,
        owner: impl Fn() -> String,
    ) -> Result<(Self, Option<u64>), InputError> {
        let named = Self::read(listed, owner, |milli| (milli + 1e-6).floor())?;
        Ok((named, listed.get("pods").map(|&pods| pods as u64)))
    }

    fn read(
        listed: &BTreeMap<String, f64>,
        owner: impl Fn() -> String,
        round: impl Fn(f64) -> f64,
    ) -> Result<Self, InputError> {
        let mut entries = Vec::new();
        for (index, (name, &amount)) in listed.iter().enumerate() {
            let problem = match name.as_str() {
                "memory" | "cpu" | "cores" => "has a field of its own".to_owned(),
                _ if !(1..=limits::NAME_BYTES).contains(&name.len()) => {
                    format!("needs a name of 1 to {} bytes", limits::NAME_BYTES)
                }
                _ if index == limits::RESOURCES => {
                    format!("is one more than the limit of {}", limits::RESOURCES)
                }
                _ if !limits::AMOUNT.contains(&amount) => {
                    format!("is {amount:?}, but must be between 0 and {:e}", limits::AMOUNT.end())
                }
                "pods" => continue,
                _ => {
                    let fraction = round(amount.fract() * MILLI as f64) as i128;
                    entries.push((name.as_str().into(), amount as i128 * MILLI + fraction));
                    continue;
                }
            };
            let name = name.chars().take(limits::NAME_BYTES).collect();
            return Err(InputError::BadResource { owner: owner(), name, problem });
        }
        Ok(entries.into_iter().collect())
    }

    /// The amounts in whole units, as users write them.
    pub fn to_units(&self) -> BTreeMap<String, f64> {
        let units = |amount: i128| (amount / MILLI) as f64 + (amount % MILLI) as f64 / MILLI as f64;
        self.iter().map(|(name, amount)| (name.to_string(), units(amount))).collect()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, i128)> {
        self.entries().iter().map(|(name, amount)| (name, *amount))
    }

    pub fn get(&self, name: &str) -> i128 {
        let found = self.entries().binary_search_by_key(&name, |(name, _)| name);
        found.map_or(0, |at| self.entries()[at].1)
    }

    #[inline]
    fn entries(&self) -> &[Entry] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    #[inline]
    fn combine(&self, other: &Self, merge: impl Fn(i128, i128) -> i128) -> Self {
        if self.is_empty() && other.is_empty() {
            return Self::default();
        }
        let merged =
            |(name, _): (&Arc<str>, _)| (name.clone(), merge(self.get(name), other.get(name)));
        self.iter().chain(other.iter()).map(merged).collect()
    }
}

/// From thousandths. Of two entries with one name, the first counts.
impl FromIterator<Entry> for NamedResources {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut entries: Vec<_> = entries.into_iter().filter(|&(_, amount)| amount != 0).collect();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|a, b| a.0 == b.0);
        Self((!entries.is_empty()).then(|| Arc::new(entries)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(entries: &[(&str, f64)]) -> BTreeMap<String, f64> {
        entries.iter().map(|&(name, amount)| (name.to_owned(), amount)).collect()
    }

    fn request(entries: &[(&str, f64)]) -> Resources {
        let named = NamedResources::of_task(&listed(entries), String::new).unwrap();
        Resources { named, ..Resources::default() }
    }

    #[test]
    fn a_node_has_none_of_what_it_does_not_list() {
        let (node, task) = (request(&[("gpu", 2.0)]), request(&[("gpu", 1.0), ("fpga", 0.5)]));
        assert_eq!(node.lacks(&task), Some(Resource::Named("fpga".into())));
        assert!(!node.holds(&task) && node.holds(&request(&[("gpu", 2.0), ("fpga", 0.0)])));
        assert_eq!(&(&node - &task) + &task, node);
    }

    #[test]
    fn amounts_are_exact_and_round_towards_safety() {
        let amounts = listed(&[("a", 0.29), ("b", 0.0001), ("c", 3e10), ("pods", 12.0)]);
        let of_task = NamedResources::of_task(&amounts, String::new).unwrap();
        let (of_node, pods) = NamedResources::of_node(&amounts, String::new).unwrap();
        assert_eq!(of_task.to_units(), listed(&[("a", 0.29), ("b", 0.001), ("c", 3e10)]));
        assert_eq!((of_node.to_units(), pods), (listed(&[("a", 0.29), ("c", 3e10)]), Some(12)));
    }

    #[test]
    fn a_bad_amount_is_refused_with_its_name() {
        for (name, amount) in [("gpu", -1.0), ("gpu", f64::NAN), ("cpu", 1.0), ("", 1.0)] {
            let error = NamedResources::of_task(&listed(&[(name, amount)]), || "t".to_owned());
            assert!(
                error.unwrap_err().to_string().starts_with(&format!("t: the resource {name:?}"))
            );
        }
    }
}
