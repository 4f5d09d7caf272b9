//! What the user has said about all jobs, in options of `sbatch` or in its variables.

use crate::formats::FormatError;
use crate::formats::slurm::options::{self, Options};
use crate::formats::units;

#[derive(Debug, Clone, Default)]
pub struct Given {
    pub cluster: Option<String>,
    pub partitions: Vec<String>,
    pub reservation: Option<String>,
    pub constraint: Option<String>,
    pub exclude: Option<String>,
    pub account: Option<String>,
    pub qos: Option<String>,
    pub memory: MemoryForm,
    pub has_time_limit: bool,
    pub is_exclusive: bool,
    /// Whether a node that suits a task is sure to suit its job.
    pub is_node_neutral: bool,
    /// The options that go to `sbatch` as they are.
    pub rest: Options,
}

/// How a job asks for memory. Slurm refuses a job that does it in two ways.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(clippy::enum_variant_names, reason = "these are Slurm's own words")]
pub enum MemoryForm {
    #[default]
    PerNode,
    PerCpu {
        least_mib: u64,
    },
    /// The user's `--mem-per-gpu` stands for it.
    PerGpu,
}

impl Given {
    /// `partitions` beat the option of sbatch, and `variable` reads the environment.
    pub fn new(
        words: &[String],
        partitions: &[String],
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, FormatError> {
        let refuse = |problem: &str| FormatError::field("the options for sbatch", problem);
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        let mut rest = Options(words.to_vec());
        rest.0.retain(|word| word != "--wait" && word != "-W");
        let mut take = |flag, name| rest.take(flag).or_else(|| variable(name));
        let cluster = take(options::CLUSTERS, "SBATCH_CLUSTERS").or(variable("SLURM_CLUSTERS"));
        if cluster.as_ref().is_some_and(|names| names.contains(',') || names == "all") {
            return Err(refuse("a workflow runs on one cluster, but --clusters names several"));
        }
        let listed = take(options::PARTITION, "SBATCH_PARTITION");
        let listed = listed.iter().flat_map(|names| names.split(',')).map(str::to_owned);
        let constraint = take(options::CONSTRAINT, "SBATCH_CONSTRAINT");
        let per_cpu = take(options::MEM_PER_CPU, "SBATCH_MEM_PER_CPU");
        let exclude = rest.take(options::EXCLUDE);
        let get = |flag, name| rest.get(flag).or_else(|| variable(name));
        if rest.get(options::ARRAY).is_some() {
            return Err(refuse("the workflow's jobs cannot be arrays of your own"));
        }
        let memory = match per_cpu {
            Some(size) => {
                let least_mib =
                    mib(&size).ok_or_else(|| refuse("--mem-per-cpu is no size like 4G"))?;
                MemoryForm::PerCpu { least_mib }
            }
            None if get(options::MEM_PER_GPU, "SBATCH_MEM_PER_GPU").is_some() => MemoryForm::PerGpu,
            None => MemoryForm::PerNode,
        };
        let reservation = get(options::RESERVATION, "SBATCH_RESERVATION");
        let narrowing = [&constraint, &exclude, &reservation, &variable("SBATCH_GRES")];
        Ok(Self {
            cluster,
            partitions: if partitions.is_empty() { listed.collect() } else { partitions.to_vec() },
            account: get(options::ACCOUNT, "SBATCH_ACCOUNT"),
            qos: get(options::QOS, "SBATCH_QOS"),
            memory,
            has_time_limit: get(options::TIME, "SBATCH_TIMELIMIT").is_some(),
            is_exclusive: rest.0.iter().any(|word| word == "--exclusive"),
            is_node_neutral: rest.are_node_neutral() && narrowing.iter().all(|it| it.is_none()),
            reservation,
            constraint,
            exclude,
            rest,
        })
    }
}

/// To Slurm, a size without a unit is in MiB.
fn mib(size: &str) -> Option<u64> {
    size.parse().ok().or_else(|| Some(units::binary_bytes(size).ok()?.div_ceil(1 << 20)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn given(line: &str) -> Result<Given, FormatError> {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        Given::new(&words, &[], |name| (name == "SBATCH_PARTITION").then(|| "a,b".to_owned()))
    }

    #[test]
    fn options_beat_variables_and_the_rest_stays() {
        let read = given("-M two --wait --mem-per-cpu 2G -t 5").unwrap();
        assert_eq!(
            (read.cluster.as_deref(), &read.rest.0[..]),
            (Some("two"), &["-t", "5"].map(String::from)[..])
        );
        assert_eq!(read.memory, MemoryForm::PerCpu { least_mib: 2048 });
        assert!(read.has_time_limit && read.is_node_neutral && read.partitions == ["a", "b"]);
        assert_eq!(given("-pc").unwrap().partitions, ["c"]);
        assert!(!given("-C ssd").unwrap().is_node_neutral);
    }

    #[test]
    fn what_cannot_work_is_refused() {
        for line in ["--clusters=a,b", "-Mall", "--array=1-3", "--mem-per-cpu=lots"] {
            assert!(given(line).is_err(), "{line}");
        }
    }
}
