//! Verdicts without a view of the cluster, from the nodes and reports that a front end sends.

use tokio::task::block_in_place;

use crate::kubernetes::claim::{Claim, Origin};
use crate::kubernetes::verdict::{Topic, Verdict};
use crate::live::{Answer, Live, LiveError};

pub fn judge(live: &Live, claim: &Claim, topic: &Topic) -> Verdict {
    // Only the pods of a submitted workflow have asked to wait for dagstow.
    let (must_wait, snapshot) = (claim.group.origin == Origin::Submitted, live.snapshot());
    let unknown = |why| if must_wait { Verdict::Held(why) } else { Verdict::Untouched };
    let Some(run) = claim.group.find(&snapshot) else {
        return unknown(format!(
            "workflow {:?} has not been submitted",
            claim.group.workflow.key()
        ));
    };
    let Some(task) = claim.task(run).filter(|&task| must_wait || !run.state(task).is_over()) else {
        return unknown(format!(
            "workflow {:?} has no task {:?}",
            run.name(),
            claim.tasks.concat()
        ));
    };
    let id = &run.task(task).id;
    let answer = match topic {
        Topic::Filter(offered) => ask(live, run.name(), id, offered),
        Topic::Preempt => run.answer(id),
    };
    match answer.map(|answer| (answer.hindrance, answer.placement.node)) {
        Ok((None, Some(node))) => Verdict::On(node),
        Ok((why, _)) => Verdict::Held(format!("task {id:?} waits: {}", why.unwrap_or_default())),
        Err(error) => Verdict::Held(error.to_string()),
    }
}

fn ask(live: &Live, name: &str, task: &str, offered: &[String]) -> Result<Answer, LiveError> {
    let answer = match live.try_ask(name, task)? {
        Some(answer) => answer,
        None => block_in_place(|| live.ask(name.into(), task))?,
    };
    let offered: Vec<_> = offered.iter().map(String::as_str).collect();
    let is_offered = answer.placement.node.as_deref().is_some_and(|node| offered.contains(&node));
    // A task that waits for room is not moved: its node is full, so of course it is not offered.
    match is_offered || answer.hindrance.is_some() {
        true => Ok(answer),
        false => block_in_place(|| live.offer(name, task, &offered)),
    }
}
