//! Lists of hosts such as `a,n[008-011,20]` and `r[0-1]b[0-3]`.

use crate::model::limits;

/// Slurm's own limit for a range.
pub const MAX_HOSTS: usize = 65_536;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HostlistError {
    #[error("has a bracket without its partner; a narrow column may have cut it short")]
    Bracket,
    #[error("has a range that is not like 1-3 or 008-011")]
    Range,
    #[error("names more than {MAX_HOSTS} hosts")]
    TooMany,
    #[error("has a name of more than {} bytes", limits::NAME_BYTES)]
    TooLong,
}

pub fn expand(list: &str) -> Result<Vec<String>, HostlistError> {
    let mut is_inside = false;
    let is_separator = |c| {
        is_inside = c == '[' || (is_inside && c != ']');
        c == ',' && !is_inside
    };
    let mut hosts = Vec::new();
    for pattern in list.split(is_separator).filter(|pattern| !pattern.is_empty()) {
        hosts.extend(product(pattern)?);
        if hosts.len() > MAX_HOSTS {
            return Err(HostlistError::TooMany);
        }
    }
    Ok(hosts)
}

fn product(mut pattern: &str) -> Result<Vec<String>, HostlistError> {
    let mut hosts = vec![String::new()];
    while !pattern.is_empty() {
        let (parts, rest) = match pattern.strip_prefix('[') {
            Some(bracketed) => {
                let (ranges, rest) = bracketed.split_once(']').ok_or(HostlistError::Bracket)?;
                (numbers(ranges)?, rest)
            }
            None => match pattern.split_at(pattern.find('[').unwrap_or(pattern.len())) {
                (text, _) if text.contains(']') => return Err(HostlistError::Bracket),
                (text, rest) => (vec![text.to_owned()], rest),
            },
        };
        if hosts.len() * parts.len() > MAX_HOSTS {
            return Err(HostlistError::TooMany);
        }
        if hosts[0].len() + parts[0].len() > limits::NAME_BYTES {
            return Err(HostlistError::TooLong);
        }
        let extend = |host| parts.iter().map(move |part| format!("{host}{part}"));
        (hosts, pattern) = (hosts.iter().flat_map(extend).collect(), rest);
    }
    Ok(hosts)
}

/// The first number of each range sets its width.
fn numbers(ranges: &str) -> Result<Vec<String>, HostlistError> {
    let parse = |text: &str| {
        let is_plain = text.len() <= 20 && text.bytes().all(|byte| byte.is_ascii_digit());
        text.parse::<u64>().ok().filter(|_| is_plain).ok_or(HostlistError::Range)
    };
    let mut numbers = Vec::new();
    for range in ranges.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (width, first, last) = (first.len(), parse(first)?, parse(last)?);
        let span = last.checked_sub(first).ok_or(HostlistError::Range)?;
        if span >= (MAX_HOSTS - numbers.len()) as u64 {
            return Err(HostlistError::TooMany);
        }
        numbers.extend((first..=last).map(|number| format!("{number:0width$}")));
    }
    Ok(numbers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_keep_their_padding_and_multiply() {
        let cases = [
            ("a,n[1-3,7]", "a n1 n2 n3 n7"),
            ("n[008-011]", "n008 n009 n010 n011"),
            ("n[9-10]-ib,z", "n9-ib n10-ib z"),
            ("r[0-1]b[0-1]", "r0b0 r0b1 r1b0 r1b1"),
        ];
        for (list, expected) in cases {
            assert_eq!(expand(list).unwrap().join(" "), expected);
        }
        assert_eq!(expand("n[1-65536]").unwrap().len(), MAX_HOSTS);
    }

    #[test]
    fn broken_and_boundless_lists_are_refused() {
        let cases = [
            ("n[1-", HostlistError::Bracket),
            ("n1]", HostlistError::Bracket),
            ("n[]", HostlistError::Range),
            ("n[3-1]", HostlistError::Range),
            ("n[[1]]", HostlistError::Range),
            ("n[0-65536]", HostlistError::TooMany),
            ("n[0-18446744073709551615]", HostlistError::TooMany),
            ("a[1-300]b[1-300]", HostlistError::TooMany),
            (&"n[1]".repeat(600), HostlistError::TooLong),
        ];
        for (list, expected) in cases {
            assert_eq!(expand(list), Err(expected), "{list}");
        }
    }
}
