//! What `sacct` knows of jobs that have ended.

use std::collections::HashMap;

use super::queue::{Ending, JobId, JobState};
use crate::formats::slurm::gres;

pub const FORMAT: &str = "--format=JobID,JobIDRaw,State,ElapsedRaw,MaxRSS,NodeList";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Account {
    pub ending: Ending,
    pub seconds: u64,
    /// In bytes: the most of any step, if Slurm took a sample.
    pub peak: Option<u64>,
    pub node: String,
}

/// Files an element of an array under its own number too. Leaves out the jobs whose end, or that of
/// a step, has not reached the accounts yet.
pub fn read(text: &str) -> HashMap<JobId, Account> {
    let mut accounts = HashMap::<JobId, Account>::new();
    for line in text.lines() {
        let [id, own_id, state, seconds, peak, node] = line.split('|').collect::<Vec<_>>()[..]
        else {
            continue;
        };
        // Those that have yet to start show as one range, which is no id.
        for (job, step) in [id, own_id].into_iter().map_while(job_and_step) {
            let JobState::Ended(ending) = JobState::parse(state) else {
                accounts.remove(&job);
                continue;
            };
            if step.is_empty() {
                let (seconds, node) = (seconds.parse().unwrap_or(0), node.to_owned());
                accounts.insert(job, Account { ending, seconds, peak: None, node });
            } else if let Some(account) = accounts.get_mut(&job).filter(|_| step != "extern") {
                account.peak = account.peak.max(gres::count(peak).filter(|&bytes| bytes > 0));
            }
        }
    }
    accounts
}

fn job_and_step(id: &str) -> Option<(JobId, &str)> {
    let (job, step) = id.split_once('.').unwrap_or((id, ""));
    Some((job.parse().ok()?, step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_is_that_of_the_largest_step_once_all_have_ended() {
        let accounts = read(
            "1|1|COMPLETED|6||big\n1.batch|1.batch|COMPLETED|6|500|big\n1.0|1.0|COMPLETED|5|2K|big\n\
             2_3|3|CANCELLED by 7|0||fast\n2_3.batch|3.batch|CANCELLED|0|0|fast\n\
             2_[4-9]|2|CANCELLED by 7|0||None assigned\n\
             4|4|COMPLETED|9||big\n4.batch|4.batch|RUNNING|9||big\n5|5|RUNNING|9||big",
        );
        let shown = |id: &str| accounts.get(&id.parse().unwrap()).map(|it| (it.ending, it.peak));
        assert_eq!(shown("1"), Some((Ending::Succeeded, Some(2048))));
        assert_eq!([shown("2_3"), shown("3")], [Some((Ending::Failed, None)); 2]);
        assert_eq!(accounts.len(), 3);
    }
}
