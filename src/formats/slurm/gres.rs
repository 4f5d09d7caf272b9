//! Slurm's generic resources (GRES), and the names that they have as dagstow's resources.

use std::collections::BTreeMap;

/// The resource that Slurm calls `gpu`. With a type it is `nvidia.com/gpu:a100`.
const GPU: &str = "nvidia.com/gpu";
/// The resource that Slurm calls `TmpDisk`, in bytes.
pub const SCRATCH: &str = "ephemeral-storage";
/// Stands for the count of a GRES that jobs do not use up.
const PLENTY: u64 = 1_000_000_000;

/// Counts by Slurm's names. A GRES with a type counts twice: as `gpu:a100` and as `gpu`.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gres(pub BTreeMap<String, u64>);

impl Gres {
    /// Reads a list such as `gpu:a100:4(S:0,1),fpga:2`, or a job's `gres:gpu:1` or `gres/gpu:1`.
    pub fn parse(list: &str) -> Result<Self, String> {
        let mut gres = Self::default();
        for item in super::list(&without_brackets(list)?) {
            let bare = item.strip_prefix("gres:").or(item.strip_prefix("gres/")).unwrap_or(&item);
            let mut parts: Vec<_> = bare.split([':', '=']).collect();
            let is_used_up = !parts.contains(&"no_consume");
            parts.retain(|part| !matches!(*part, "no_consume" | "(null)"));
            let stated = parts.last().and_then(|last| count(last)).filter(|_| parts.len() > 1);
            parts.truncate(parts.len() - usize::from(stated.is_some()));
            if !(1..=2).contains(&parts.len()) || parts.contains(&"") {
                return Err(format!("the GRES {item:.64?} is not like gpu:2 or gpu:a100:2"));
            }
            let amount = if is_used_up { stated.unwrap_or(1) } else { PLENTY };
            (1..=parts.len()).for_each(|length| gres.add(parts[..length].join(":"), amount));
        }
        Ok(gres)
    }

    /// The GRES in a list of trackable resources, such as `cpu=4,gres/gpu=2,gres/gpu:a100=2`.
    pub fn of_tres(list: &str) -> Self {
        let entry = |item: &str| {
            let (name, amount) = item.strip_prefix("gres/")?.split_once('=')?;
            Some((name.to_owned(), count(amount).filter(|&amount| amount > 0)?))
        };
        Self(list.split(',').filter_map(entry).collect())
    }

    fn add(&mut self, name: String, amount: u64) {
        if amount > 0 {
            let sum = self.0.entry(name).or_default();
            *sum = sum.saturating_add(amount);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Where `other` does not tell types apart, no type has more left than all have together.
    pub fn less(&self, other: &Self) -> Self {
        let left = |name: &str| self.get(name).saturating_sub(other.get(name));
        let entries = self.0.keys().map(|name| (name.clone(), left(name).min(left(untyped(name)))));
        Self(entries.filter(|&(_, amount)| amount > 0).collect())
    }

    /// As a node's resources. Names that mean something else to dagstow are left out.
    pub fn resources(&self) -> impl Iterator<Item = (String, f64)> {
        let is_free = |name: &str| !matches!(name, "memory" | "cpu" | "cores" | "pods" | SCRATCH);
        let entries = self.0.iter().filter(move |(name, _)| is_free(name));
        entries.map(|(name, &amount)| (resource_name(name), amount as f64))
    }

    /// The value of `--gres`. What the types of a GRES already cover is not asked for again.
    pub fn option(&self) -> String {
        let beyond_types = |(name, &amount): (&String, &u64)| {
            let types = self.0.iter().filter(|(other, _)| *other != name && untyped(other) == name);
            let rest = amount.saturating_sub(types.map(|(_, amount)| amount).sum());
            (rest > 0).then(|| format!("{name}:{rest}"))
        };
        self.0.iter().filter_map(beyond_types).collect::<Vec<_>>().join(",")
    }
}

/// `gpu` for `gpu:a100`.
pub fn untyped(name: &str) -> &str {
    name.split_once(':').map_or(name, |(name, _)| name)
}

/// `nvidia.com/gpu` for `gpu`, with its type if it has one. Other names stay.
pub fn resource_name(gres: &str) -> String {
    if untyped(gres) == "gpu" { gres.replacen("gpu", GPU, 1) } else { gres.to_owned() }
}

/// The reverse of [`resource_name`].
pub fn gres_name(resource: &str) -> String {
    if untyped(resource) == GPU { resource.replacen(GPU, "gpu", 1) } else { resource.to_owned() }
}

/// `4`, `4K` for 4,096, or `1.50K`, as Slurm writes a half even with `--noconvert`.
pub fn count(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let suffix = text[digits.len()..].to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T", "P"].iter().position(|known| *known == suffix)?;
    let unit = 1 << (10 * power);
    let half = digits.strip_suffix(".50").filter(|_| power > 0);
    let whole = half.unwrap_or(digits).parse::<u64>().ok()?.checked_mul(unit)?;
    Some(whole + half.map_or(0, |_| unit / 2))
}

/// Drops the sockets and indices, as in `(S:0,1)` and `(IDX:N/A)`, which hold commas and colons.
fn without_brackets(list: &str) -> Result<String, String> {
    let mut pieces = list.split('(');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let cut = || format!("the GRES {list:.64?} is cut short, perhaps by a narrow column");
        let (inside, after) = piece.split_once(')').ok_or_else(cut)?;
        plain.extend([if inside == "null" { "(null)" } else { "" }, after]);
    }
    Ok(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(gres: &Gres) -> String {
        gres.0.iter().map(|(name, count)| format!("{name}={count}")).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn every_spelling_is_read() {
        let cases = [
            ("(null)", ""),
            ("gpu", "gpu=1"),
            ("gpu:a100:4(S:0,1),gpu:2080:1", "gpu=5 gpu:2080=1 gpu:a100=4"),
            ("gpu:(null):2(IDX:0,2),fpga:0", "gpu=2"),
            ("gpu:1g.5gb:7,bandwidth:4K", "bandwidth=4096 gpu=7 gpu:1g.5gb=7"),
            ("gres:gpu:t4,gres/mps:50", "gpu=1 gpu:t4=1 mps=50"),
            ("lustre:no_consume:1", "lustre=1000000000"),
        ];
        for (list, expected) in cases {
            assert_eq!(shown(&Gres::parse(list).unwrap()), expected, "{list}");
        }
        for list in ["gpu:a100:4(S:", "gpu:a:b:1", ":1", "gpu:", "no_consume"] {
            assert!(Gres::parse(list).is_err(), "{list}");
        }
    }

    #[test]
    fn use_without_a_type_counts_against_every_type() {
        let left = Gres::parse("gpu:a:2,gpu:b:2").unwrap().less(&Gres::of_tres("cpu=1,gres/gpu=3"));
        assert_eq!(shown(&left), "gpu=1 gpu:a=1 gpu:b=1");
    }
}
