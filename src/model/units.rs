use std::fmt;

use super::error::check_range;
use super::{InputError, limits};

/// A number of cores in fixed point, so that sums stay exact.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cores(u64);

impl Cores {
    const SCALE: f64 = 1e9;
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(Self::SCALE as u64);

    /// `owner` names the task or node in the error.
    pub fn new(cores: f64, owner: impl FnOnce() -> String) -> Result<Self, InputError> {
        check_range(owner, "cores", cores, limits::CORES)?;
        // Rounding down lets three thirds share one core; the nudge undoes binary noise in 0.29.
        Ok(Self((cores * Self::SCALE + 0.25) as u64))
    }

    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> u64 {
        self.0
    }

    pub fn get(self) -> f64 {
        self.0 as f64 / Self::SCALE
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

/// Shows bytes in the largest binary unit, such as `1.5 GiB`.
#[derive(Debug, Clone, Copy)]
pub struct DisplayBytes(pub u64);

impl fmt::Display for DisplayBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.max(1).ilog2() / 10;
        let value = self.0 as f64 / (1_u64 << (10 * power)) as f64;
        f.pad(&format!("{} {}", (value * 100.0).round() / 100.0, UNITS[power as usize]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fractions_of_a_core_add_up() {
        let nanos = |cores| Cores::new(cores, String::new).unwrap().nanos();
        assert_eq!(nanos(0.29) + nanos(0.71), Cores::ONE.nanos());
        assert!(3 * nanos(2.0 / 3.0) <= nanos(2.0));
    }

    #[test]
    fn bytes_use_the_largest_unit() {
        let shown = [0, 1023, 1536, 4 << 30, u64::MAX].map(|bytes| DisplayBytes(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "4 GiB", "16 EiB"]);
    }
}
