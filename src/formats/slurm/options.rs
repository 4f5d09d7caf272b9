//! Options of `sbatch` that users give, for all jobs or for one task.

use super::time;
use crate::formats::units;
use crate::proto::SlurmSettings;

/// An option that takes a value. `sbatch` accepts any start of a long name that is unambiguous.
#[derive(Debug, Clone, Copy)]
pub struct Flag {
    long: &'static str,
    /// The length of the shortest such start.
    shortest: usize,
    short: Option<char>,
}

const fn flag(long: &'static str, shortest: usize, short: Option<char>) -> Flag {
    Flag { long, shortest, short }
}

pub const ACCOUNT: Flag = flag("account", 4, Some('A'));
pub const ARRAY: Flag = flag("array", 2, Some('a'));
pub const CLUSTERS: Flag = flag("clusters", 7, Some('M'));
pub const CONSTRAINT: Flag = flag("constraint", 4, Some('C'));
pub const EXCLUDE: Flag = flag("exclude", 6, Some('x'));
pub const MEM_PER_CPU: Flag = flag("mem-per-cpu", 9, None);
pub const MEM_PER_GPU: Flag = flag("mem-per-gpu", 9, None);
pub const PARTITION: Flag = flag("partition", 4, Some('p'));
pub const QOS: Flag = flag("qos", 2, Some('q'));
pub const RESERVATION: Flag = flag("reservation", 3, None);
pub const TIME: Flag = flag("time", 4, Some('t'));

/// What dagstow itself decides for each job.
const RESERVED: [Flag; 11] = [
    ARRAY,
    CLUSTERS,
    MEM_PER_CPU,
    MEM_PER_GPU,
    flag("comment", 3, None),
    flag("cpus-per-task", 10, Some('c')),
    flag("dependency", 3, Some('d')),
    flag("mem", 3, None),
    flag("test-only", 2, None),
    flag("wait", 4, Some('W')),
    flag("wrap", 2, None),
];
/// Options that have no bearing on which nodes suit a job. Keep `prelude.sh` in step.
const NODE_NEUTRAL: &str = "account begin chdir deadline dependency error export job-name licenses \
                            mail-type mail-user nice no-requeue open-mode output qos requeue signal \
                            time time-min wckey";
const NODE_NEUTRAL_SHORT: &str = "AbDdeJLoqt";

impl Flag {
    /// If `word` is this option: its value, or `None` where that is the next word.
    fn value_in(self, word: &str) -> Option<Option<&str>> {
        if let Some(long) = word.strip_prefix("--") {
            let (name, value) = long.split_once('=').map_or((long, None), |(n, v)| (n, Some(v)));
            return (name.len() >= self.shortest && self.long.starts_with(name)).then_some(value);
        }
        let value = word.strip_prefix('-')?.strip_prefix(self.short?)?;
        Some(Some(value).filter(|value| !value.is_empty()))
    }
}

/// Arguments of `sbatch`, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Options(pub Vec<String>);

impl Options {
    /// Checks a task's settings, and spells them as options.
    pub fn of_task(settings: &SlurmSettings) -> Result<Self, String> {
        let SlurmSettings { time_limit, account, qos, partition, options } = settings;
        for word in options {
            if !word.starts_with('-') || word.trim_start_matches('-').is_empty() {
                return Err(format!(
                    "the sbatch option {word:?} must be one word like --name=value"
                ));
            }
            if let Some(flag) = RESERVED.iter().find(|flag| flag.value_in(word).is_some()) {
                return Err(format!("a task cannot have the sbatch option --{}", flag.long));
            }
        }
        let time_limit = time_limit_option(time_limit)?;
        let named = [(TIME, &time_limit), (ACCOUNT, account), (QOS, qos), (PARTITION, partition)];
        let named = named.into_iter().filter(|(_, value)| !value.is_empty());
        let named = named.map(|(flag, value)| format!("--{}={value}", flag.long));
        let words: Vec<_> = options.iter().cloned().chain(named).collect();
        match words.iter().any(|word| word.contains('\0')) {
            true => Err("an sbatch option has a NUL character".to_owned()),
            false => Ok(Self(words)),
        }
    }

    /// Removes every use of an option, and returns the value that counts, which is the last.
    pub fn take(&mut self, flag: Flag) -> Option<String> {
        let (mut words, mut found) = (std::mem::take(&mut self.0).into_iter(), None);
        while let Some(word) = words.next() {
            match flag.value_in(&word) {
                Some(value) => found = value.map(str::to_owned).or_else(|| words.next()),
                None => self.0.push(word),
            }
        }
        found
    }

    pub fn get(&self, flag: Flag) -> Option<String> {
        self.clone().take(flag)
    }

    /// Whether a node that suits a job without these options is sure to suit it with them.
    pub fn are_node_neutral(&self) -> bool {
        let is_neutral = |word: &String| match word.strip_prefix("--") {
            Some(long) => NODE_NEUTRAL.split(' ').any(|name| long.split('=').next() == Some(name)),
            None => word.strip_prefix('-').is_none_or(|short| {
                short.starts_with(|letter| NODE_NEUTRAL_SHORT.contains(letter))
            }),
        };
        self.0.iter().all(is_neutral)
    }
}

/// What Slurm reads stays as it is. A time with units becomes minutes.
fn time_limit_option(text: &str) -> Result<String, String> {
    let is_endless = ["unlimited", "infinite"].iter().any(|word| text.eq_ignore_ascii_case(word));
    if text.is_empty() || is_endless || time::seconds(text).is_some() {
        return Ok(text.to_owned());
    }
    let seconds = units::seconds(text).ok().filter(|_| text.ends_with(char::is_alphabetic));
    let minutes = seconds.map(|seconds| (seconds / 60.0).ceil().max(1.0).to_string());
    minutes.ok_or_else(|| format!("timeLimit {text:.64?} is not like 90, 1:30:00, 2-12 or 2h"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(line: &str) -> Options {
        Options(line.split(' ').map(str::to_owned).collect())
    }

    #[test]
    fn an_option_is_found_in_every_spelling() {
        for spelling in ["-Mtwo", "-M two", "--clusters=two", "--clusters two", "--cluster=two"] {
            let mut given = options(&format!("-M one --cluster-constraint=x {spelling} -t 5"));
            assert_eq!(given.take(CLUSTERS).as_deref(), Some("two"));
            assert_eq!(given, options("--cluster-constraint=x -t 5"));
        }
        assert_eq!(options("--time-min=5").get(TIME), None);
    }

    #[test]
    fn only_known_options_leave_the_choice_of_node_alone() {
        assert!(options("--time=5 -A lab --mail-type END").are_node_neutral());
        assert!(!options("--gpus=1").are_node_neutral() && !options("-w n").are_node_neutral());
    }

    #[test]
    fn settings_are_checked() {
        let read = |time_limit: &str, option: &str| {
            let (time_limit, options) = (time_limit.to_owned(), vec![option.to_owned()]);
            Options::of_task(&SlurmSettings { time_limit, options, ..SlurmSettings::default() })
        };
        assert_eq!(read("1h30m", "--nice"), Ok(options("--nice --time=90")));
        assert_eq!(read("1-12", "--mem-bind=local"), Ok(options("--mem-bind=local --time=1-12")));
        let bad = [
            ("soon", "-k"),
            ("1.5", "-k"),
            ("", "job.sh"),
            ("", "--"),
            ("", "-Mtwo"),
            ("", "--mem=1"),
        ];
        for (time_limit, option) in bad {
            assert!(read(time_limit, option).is_err(), "{time_limit} {option}");
        }
    }
}
