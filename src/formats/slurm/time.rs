//! Times as Slurm writes them.

/// Reads `MINUTES`, `M:S`, `H:M:S`, `D-H`, `D-H:M` and `D-H:M:S`. `UNLIMITED` gives `None`.
pub fn seconds(text: &str) -> Option<u64> {
    let number = |text: &str| text.parse::<u32>().ok().map(u64::from);
    let (days, clock) = match text.split_once('-') {
        Some((days, clock)) => (Some(number(days)?), clock),
        None => (None, text),
    };
    let clock = clock.splitn(4, ':').map(number).collect::<Option<Vec<_>>>()?;
    let [hours, minutes, seconds] = match (days, &clock[..]) {
        (None, &[minutes]) => [0, minutes, 0],
        (None, &[minutes, seconds]) => [0, minutes, seconds],
        (Some(_), &[hours]) => [hours, 0, 0],
        (Some(_), &[hours, minutes]) => [hours, minutes, 0],
        (_, &[hours, minutes, seconds]) => [hours, minutes, seconds],
        _ => return None,
    };
    Some(((days.unwrap_or(0) * 24 + hours) * 60 + minutes) * 60 + seconds)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bare_number_is_minutes_and_after_days_it_is_hours() {
        let texts = ["2", "2:03", "1:02:03", "1-2", "1-2:03", "1-00:00:01"];
        let expected = [120, 123, 3723, 93_600, 93_780, 86_401];
        assert_eq!(texts.map(super::seconds), expected.map(Some));
        assert_eq!(["UNLIMITED", "", "1:2:3:4", "-1"].map(super::seconds), [None; 4]);
    }
}
