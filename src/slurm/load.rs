//! What others occupy. The service accounts for its own tasks, so those must not count again.

use std::collections::BTreeMap;

use super::queue::{Job, JobId, JobState};
use crate::formats::slurm::inventory::{Inventory, Share};

#[derive(Default)]
pub struct ForeignLoad(BTreeMap<String, Share>);

impl ForeignLoad {
    /// Takes the service's jobs out of what `inventory` shows as allocated.
    ///
    /// Slurm cannot show nodes and jobs at one instant, so the jobs are read `before` and `after`
    /// the nodes. Where they differ, the node keeps its last figure.
    pub fn isolate(&mut self, inventory: &mut Inventory, before: &[&Job], after: &[&Job]) {
        let (before, after) = (started_by_node(before), started_by_node(after));
        let states = |jobs: &[&Job]| -> Vec<(JobId, JobState)> {
            jobs.iter().map(|job| (job.id, job.state)).collect()
        };
        for (name, host) in &mut inventory.hosts {
            let [earlier, own] =
                [&before, &after].map(|it| it.get(&**name).map_or(&[][..], |it| it));
            let is_settled = states(earlier) == states(own)
                && own.iter().all(|job| job.state != JobState::Completing);
            let known = self.0.entry(name.clone()).or_default();
            if is_settled {
                let running = own.iter().filter(|job| job.state == JobState::Running);
                *known = running.fold(host.allocated.clone(), |rest, job| rest.less(&job.share));
            }
            host.allocated = known.clone();
        }
    }
}

fn started_by_node<'j>(jobs: &[&'j Job]) -> BTreeMap<&'j str, Vec<&'j Job>> {
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    for &job in jobs.iter().filter(|job| !job.is_pending()) {
        nodes.entry(job.node.as_str()).or_default().push(job);
    }
    nodes.values_mut().for_each(|jobs| jobs.sort_by_key(|job| job.id));
    nodes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::slurm::scontrol;

    #[test]
    fn own_jobs_never_count_as_foreign() {
        let mut load = ForeignLoad::default();
        let mut foreign = |allocated: u64, before: &str, after: &str| {
            let node =
                format!("NodeName=n CPUTot=4 RealMemory=999 AllocMem={allocated} State=MIXED");
            let mut inventory = scontrol::read(&node).unwrap().unwrap();
            let job = |state| Job::example(1, state, 0, 1);
            load.isolate(&mut inventory, &[&job(before)], &[&job(after)]);
            inventory.hosts["n"].allocated.mib
        };
        assert_eq!(foreign(30, "PENDING", "PENDING"), 30);
        assert_eq!(foreign(30, "PENDING", "RUNNING"), 30);
        assert_eq!(foreign(150, "RUNNING", "RUNNING"), 50);
        assert_eq!(foreign(150, "RUNNING", "COMPLETED"), 50);
        assert_eq!(foreign(150, "COMPLETING", "COMPLETING"), 50);
        assert_eq!(foreign(0, "COMPLETED", "COMPLETED"), 0);
    }
}
