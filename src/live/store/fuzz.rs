//! The entry point for fuzzing the store's reader.

use super::layout;
use super::records::Records;

/// Valid records of every sort, one a line: the key, and the value in hexadecimal.
const SAMPLE: &str = include_str!("format-2.txt");

pub fn parse_records(text: &str) -> Records {
    let record = |line: &str| {
        let (key, hex) = line.split_once(' ')?;
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        Some((key.to_owned(), (0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?))
    };
    text.lines().filter_map(record).collect()
}

/// Damages a valid store as `bytes` say, four at a time: which record, where, how, and with what.
/// Whatever then opens must be fit to show, and to write again.
pub fn fuzz_store(bytes: &[u8]) {
    let mut records: Vec<_> = parse_records(SAMPLE).into_iter().collect();
    for &[record, at, how, byte] in bytes.as_chunks().0 {
        let index = usize::from(record) % records.len();
        let value = &mut records[index].1;
        let at = (usize::from(at) + 256 * usize::from(how / 8 % 2)) % (value.len() + 1);
        match how % 8 {
            0 => value.insert(at, byte),
            1 => value.truncate(at),
            2 if at < value.len() => _ = value.remove(at),
            3 => value.push(byte),
            4 => records[index].0.push(char::from(byte)),
            _ => value.get_mut(at).into_iter().for_each(|old| *old = byte),
        }
    }
    let Ok(snapshot) = layout::restore(&records.into_iter().collect()) else { return };
    for run in snapshot.runs_after("") {
        let shown = snapshot.plan(run.name(), 0.0).map(|plan| plan.placements.len());
        assert_eq!(shown, Ok(run.workflow().tasks().len()));
    }
    let (_usage, _kinds) = (snapshot.usage(), snapshot.kinds(|_| true));
    assert!(!layout::difference(&Default::default(), &snapshot).contains_key("format"));
}
