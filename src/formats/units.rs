//! Sizes, times, rates and cores as people write them. The caller says whose value was wrong.

use crate::model::limits;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}")]
pub struct UnitError {
    text: String,
    problem: &'static str,
}

impl UnitError {
    pub(super) fn new(text: &str, problem: &'static str) -> Self {
        Self { text: text.chars().take(64).collect(), problem }
    }
}

/// A number without a unit. It may not be negative.
pub fn number(text: &str) -> Result<f64, UnitError> {
    scaled(text, "is not a number such as 2 or 1.5", |unit| unit.is_empty().then_some(1.0))
}

/// `4Gi` and `4 GiB` are powers of 1024; `500M` and `500 MB` are powers of 1000.
pub fn bytes(text: &str) -> Result<u64, UnitError> {
    if split(text).is_some_and(|(_, unit)| unit == "m") {
        return Err(UnitError::new(text, "could be thousandths or millions; write Mi or MB"));
    }
    size(text, 1000.0)
}

/// Like [`bytes`], for programs whose `MB` is 1024 × 1024 bytes.
pub fn binary_bytes(text: &str) -> Result<u64, UnitError> {
    size(text, 1024.0)
}

fn size(text: &str, kilo: f64) -> Result<u64, UnitError> {
    // A float would round the largest integers.
    let exact = text.trim().parse::<u64>();
    let factor = |unit: &str| byte_factor(&unit.to_ascii_lowercase(), kilo);
    let expected = "is not a size such as 1048576, 4Gi or 500MB";
    let bytes =
        exact.or_else(|_| scaled(text, expected, factor).map(|size| size.round() as u64))?;
    if bytes > limits::BYTES {
        return Err(UnitError::new(text, "is more than the limit of 1 EiB"));
    }
    Ok(bytes)
}

fn byte_factor(lowercase: &str, kilo: f64) -> Option<f64> {
    let power = |prefix| (1..).zip(b"kmgtpe").find(|(_, known)| *known == prefix).map(|(n, _)| n);
    match lowercase.strip_suffix('b').unwrap_or(lowercase).as_bytes() {
        [] | b"byte" | b"bytes" => Some(1.0),
        [prefix] => Some(kilo.powi(power(prefix)?)),
        [prefix, b'i'] => Some(1024_f64.powi(power(prefix)?)),
        _ => None,
    }
}

/// Bytes per second, from `125MB/s`, `1Gi` or `10Gbit`.
pub fn bandwidth(text: &str) -> Result<f64, UnitError> {
    scaled(text, "is not a rate such as 125MB/s or 10Gbit", |unit| {
        let unit = unit.strip_suffix("/s").or(unit.strip_suffix("ps")).unwrap_or(unit);
        let bits = unit.strip_suffix("bit").or(unit.strip_suffix('b'));
        let factor = byte_factor(&bits.unwrap_or(unit).to_ascii_lowercase(), 1000.0)?;
        Some(if bits.is_some() { factor / 8.0 } else { factor })
    })
}

/// `2`, `0.5` or `500m`.
pub fn cores(text: &str) -> Result<f64, UnitError> {
    scaled(text, "is not a number of cores such as 2 or 500m", |unit| match unit {
        "" => Some(1.0),
        "m" => Some(1e-3),
        _ => None,
    })
}

/// The whole cores that a load such as `310.5%` keeps busy: one at least.
pub fn busy_cores(percent: &str) -> Result<f64, UnitError> {
    number(percent.trim_end_matches('%')).map(|percent| (percent / 100.0).round().max(1.0))
}

/// An amount of a further resource: `2`, `500m` or `30Gi`.
pub fn amount(text: &str) -> Result<f64, UnitError> {
    scaled(text, "is not an amount such as 2, 500m or 30Gi", |unit| match unit {
        "m" => Some(1e-3),
        _ => byte_factor(&unit.to_ascii_lowercase(), 1000.0),
    })
}

/// `90`, `90s`, `1h30m`, `1d 2h` or `01:30:00`.
pub fn seconds(text: &str) -> Result<f64, UnitError> {
    const EXPECTED: &str = "is not a time such as 90, 90s, 2h or 1:30:00";
    let clock: Vec<_> = text.split(':').map(number).collect();
    match clock[..] {
        [Ok(seconds)] => return Ok(seconds),
        [Ok(hours), Ok(minutes), Ok(seconds)] => {
            return Ok((hours * 60.0 + minutes) * 60.0 + seconds);
        }
        _ => {}
    }
    let (mut rest, mut total) = (text.trim(), 0.0);
    loop {
        let (value, after) = split(rest).ok_or(UnitError::new(text, EXPECTED))?;
        let (unit, after) =
            after.split_at(after.bytes().take_while(u8::is_ascii_alphabetic).count());
        let factor = match unit.to_ascii_lowercase().as_str() {
            "" if total == 0.0 && after.is_empty() => 1.0,
            "ms" => 1e-3,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            _ => return Err(UnitError::new(text, EXPECTED)),
        };
        (rest, total) = (after.trim_start(), total + checked(text, value * factor)?);
        if rest.is_empty() {
            return Ok(total);
        }
    }
}

fn scaled(
    text: &str,
    expected: &'static str,
    factor: impl Fn(&str) -> Option<f64>,
) -> Result<f64, UnitError> {
    let value = split(text).and_then(|(value, unit)| Some(value * factor(unit)?));
    checked(text, value.ok_or_else(|| UnitError::new(text, expected))?)
}

fn checked(text: &str, value: f64) -> Result<f64, UnitError> {
    match value {
        _ if value < 0.0 => Err(UnitError::new(text, "is negative")),
        _ if !value.is_finite() => Err(UnitError::new(text, "is too large")),
        _ => Ok(value.abs()),
    }
}

/// The leading number, and what follows it.
fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let numeric = text.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
    // The `E` of `4Ei` is no exponent.
    let digits = text[..numeric].trim_end_matches(['e', 'E']);
    Some((digits.parse().ok()?, text[digits.len()..].trim_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let cases = [
            ("4Gi", 4 << 30),
            (" 1.5 gib ", 3 << 29),
            ("500MB", 500_000_000),
            ("1e3", 1000),
            ("1E", 1_000_000_000_000_000_000),
            ("9007199254740993", 9_007_199_254_740_993),
        ];
        for (text, expected) in cases {
            assert_eq!(bytes(text), Ok(expected), "{text}");
        }
        assert_eq!(binary_bytes("79 KB"), Ok(79 << 10));
        for text in ["", "512m", "-1", "NaN", "inf", "1,5G", "2Ei", "1e400", "4 GiBs", "é"] {
            assert!(bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times() {
        let cases = [
            ("90", 90.0),
            ("2h", 7200.0),
            ("1d 2h3m 4s", 93_784.0),
            ("500ms", 0.5),
            ("1:00:30", 3630.0),
        ];
        for (text, expected) in cases {
            assert_eq!(seconds(text), Ok(expected), "{text}");
        }
        for text in ["", "1h30", "1:30", "soon", "1h -5m", "5 6"] {
            assert!(seconds(text).is_err(), "{text}");
        }
        assert_eq!(seconds("-5").unwrap_err().to_string(), r#""-5" is negative"#);
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        for text in ["125MB/s", "125e6", "1Gbit", "1 Gbps", "1Gb/s", "125MBps"] {
            assert_eq!(bandwidth(text), Ok(125e6), "{text}");
        }
    }
}
