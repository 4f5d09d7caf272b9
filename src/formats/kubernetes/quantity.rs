use std::str::FromStr;

use crate::formats::native::Scalar;
use crate::formats::units::UnitError;
use crate::model::{Cores, limits};

/// A Kubernetes resource quantity, rounded up to billionths as the API server does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quantity(u128);

const NANOS: u128 = 1_000_000_000;

impl Quantity {
    /// Rounded up, and at most [`limits::BYTES`].
    pub fn bytes(self) -> u64 {
        self.0.div_ceil(NANOS).min(limits::BYTES.into()) as u64
    }

    /// Rounded up to thousandths, which is what kube-scheduler counts in.
    pub fn cores(self) -> Cores {
        const MILLI: u128 = NANOS / 1000;
        let most = *limits::CORES.end() as u128 * NANOS;
        Cores::from_nanos(self.0.min(most).next_multiple_of(MILLI) as u64)
    }

    /// Rounded up, and within [`limits::AMOUNT`].
    pub fn thousandths(self) -> i128 {
        let most = *limits::AMOUNT.end() as u128 * NANOS;
        self.0.min(most).div_ceil(NANOS / 1000) as i128
    }

    /// `None` if the value is missing.
    pub fn of(value: &Scalar) -> Result<Option<Self>, UnitError> {
        value.text().map(|text| text.parse()).transpose()
    }

    pub fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl FromStr for Quantity {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let malformed = || UnitError::new(text, "is not a Kubernetes quantity such as 4Gi or 500m");
        let signed = text.trim();
        let unsigned = signed.strip_prefix(['+', '-']).unwrap_or(signed);
        let length = unsigned.bytes().take_while(|byte| b"0123456789.".contains(byte)).count();
        let (number, suffix) = unsigned.split_at(length);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if fraction.contains('.') || whole.len() + fraction.len() == 0 {
            return Err(malformed());
        }
        let (tens, twos) = powers(suffix).ok_or_else(malformed)?;
        let digits = format!("{whole}{fraction}");
        let nanos = scale(digits.trim_start_matches('0'), 9 + tens - fraction.len() as i64, twos);
        if nanos > 0 && signed.starts_with('-') {
            return Err(UnitError::new(text, "is negative"));
        }
        Ok(Self(nanos))
    }
}

/// The powers of ten and of two that a suffix stands for.
fn powers(suffix: &str) -> Option<(i64, u32)> {
    const DECIMAL: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
    const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    if let Some(step) = DECIMAL.iter().position(|known| *known == suffix) {
        return Some((3 * step as i64 - 9, 0));
    }
    if let Some(step) = BINARY.iter().position(|known| *known == suffix) {
        return Some((0, 10 * (step as u32 + 1)));
    }
    Some((suffix.strip_prefix(['e', 'E'])?.parse::<i32>().ok()?.into(), 0))
}

/// `digits` × 10^`tens` × 2^`twos`, rounded up and saturating.
fn scale(digits: &str, tens: i64, twos: u32) -> u128 {
    // Twenty digits leave room for the largest power of two.
    let (kept, dropped) = digits.split_at(digits.len().min(20));
    let round_up = u128::from(dropped.bytes().any(|digit| digit != b'0'));
    let value = (kept.parse::<u128>().unwrap_or(0) + round_up) << twos;
    let tens = tens + dropped.len() as i64;
    let power = 10_u128.saturating_pow(tens.unsigned_abs().min(99) as u32);
    if tens >= 0 { value.saturating_mul(power) } else { value.div_ceil(power) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_read_right() {
        let cases = [
            ("128974848", 128_974_848),
            ("123Mi", 123 << 20),
            ("1.5Gi", 3 << 29),
            ("+.5Ki", 512),
            ("5.", 5),
            ("129M", 129_000_000),
            ("12e6", 12_000_000),
            ("1E3", 1000),
            ("1E", 1_000_000_000_000_000_000),
            ("15e-1", 2),
            ("400m", 1),
            ("128974848000m", 128_974_848),
            ("1e-999", 1),
            ("-0", 0),
            ("9007199254740993", 9_007_199_254_740_993),
            ("99999999999999999999999999999999999999999999Ei", limits::BYTES),
        ];
        for (text, bytes) in cases {
            assert_eq!(text.parse().map(Quantity::bytes), Ok(bytes), "{text}");
        }
        let cores = |text: &str| text.parse::<Quantity>().unwrap().cores().get();
        assert_eq!(["250m", "0.29", "1500000u", "1n"].map(cores), [0.25, 0.29, 1.5, 0.001]);
    }

    #[test]
    fn what_kubernetes_refuses_is_refused() {
        for text in ["", "1K", "1GB", "1 Gi", "1gi", ".", "1.2.3", "Gi", "-1", "1e", "1e1.5"] {
            assert!(text.parse::<Quantity>().is_err(), "{text}");
        }
    }
}
