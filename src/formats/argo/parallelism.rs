//! Argo's `parallelism`, as edges.
//!
//! Planners know no limit on how many tasks run across nodes. So a limit of two becomes two
//! *lanes*: the tasks are dealt out to them as Argo would start them, and each follows the one
//! before it in its lane.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashSet};
use std::ops::Range;

use serde_json::Value;

use super::call::{Body, Call, Group, LINKS, Link, TOO_MANY_LINKS};
use super::json::text;
use super::template::{Graph, Kind};
use crate::formats::FormatError;
use crate::model::Task;

/// The edges that stand for a workflow's limits.
#[derive(Debug, Default)]
pub struct Lanes {
    /// None of them is a link of the workflow too.
    pub links: Vec<Link>,
    /// Argo never runs more of the planned pods at once than this, even without the links.
    pub width: usize,
}

impl Lanes {
    pub fn of(
        spec: &Value,
        entrypoint: &Call,
        tasks: &[Task],
        links: &[Link],
    ) -> Result<Self, FormatError> {
        let mut dealer = Dealer {
            tasks,
            last_parent: vec![None; tasks.len()],
            first_child: vec![usize::MAX; tasks.len()],
            links: Vec::new(),
            room: LINKS.saturating_sub(links.len()),
        };
        for &(from, to) in links {
            dealer.last_parent[to] = dealer.last_parent[to].max(Some(from));
            dealer.first_child[from] = dealer.first_child[from].min(to);
        }
        let (_, mut width) = dealer.call(entrypoint)?;
        let mut added = dealer.links;
        if let Some(limit) = limit(spec).filter(|&limit| limit < width) {
            let seconds: Vec<_> = tasks.iter().map(|task| Some(task.work)).collect();
            let (_, more) = dispatch(&seconds, &[links, &added].concat(), limit);
            added.extend(more);
            width = limit;
        }
        let mut new: HashSet<_> = added.iter().copied().collect();
        if !new.is_empty() {
            links.iter().for_each(|link| _ = new.remove(link));
        }
        added.retain(|link| new.remove(link));
        Ok(Self { links: added, width })
    }
}

fn limit(holder: &Value) -> Option<usize> {
    text(&holder["parallelism"]).parse().ok().filter(|&limit| limit > 0)
}

/// Finds the lanes of templates, whose limit counts their own tasks or steps, nested or not.
struct Dealer<'a> {
    tasks: &'a [Task],
    /// Of each task. Parents come before their children.
    last_parent: Vec<Option<usize>>,
    first_child: Vec<usize>,
    links: Vec<Link>,
    room: usize,
}

impl Dealer<'_> {
    /// Returns the call's seconds on nodes without end, and the most pods that it runs at once.
    fn call(&mut self, call: &Call) -> Result<(f64, usize), FormatError> {
        match &call.body {
            Body::Pod(..) => Ok((self.tasks[call.tasks.start].work, 1)),
            Body::Group(template, group) => match &template.kind {
                Kind::Group(graph) => self.group(graph, group, limit(&template.effective)),
                _ => Ok((0.0, 0)),
            },
            Body::Skipped | Body::Unplanned => Ok((0.0, 0)),
        }
    }

    fn group(
        &mut self,
        graph: &Graph,
        group: &Group,
        limit: Option<usize>,
    ) -> Result<(f64, usize), FormatError> {
        // The first jobs mark the start and the end of each member. The calls follow.
        let marks = 2 * graph.members.len();
        let (mut seconds, mut order) = (vec![None; marks], Vec::new());
        let (mut ranges, mut widths) = (Vec::new(), Vec::new());
        for (at, (member, runs)) in graph.members.iter().zip(&group.runs).enumerate() {
            let (start, end) = (2 * at, 2 * at + 1);
            order.extend(member.parents.iter().map(|parent| (2 * parent + 1, start)));
            order.push((start, end));
            for call in runs.calls.iter().filter(|call| !call.tasks.is_empty()) {
                let (duration, width) = self.call(call)?;
                order.extend([(start, seconds.len()), (seconds.len(), end)]);
                seconds.push(Some(duration));
                ranges.push(&call.tasks);
                widths.push(width);
            }
        }
        let limit = limit.unwrap_or(usize::MAX);
        let (makespan, turns) = dispatch(&seconds, &order, limit);
        for (first, then) in turns {
            self.join(ranges[first - marks], ranges[then - marks])?;
        }
        widths.sort_unstable();
        Ok((makespan, widths.iter().rev().take(limit).sum()))
    }

    /// Makes all tasks of one call end before any of another starts.
    fn join(&mut self, first: &Range<usize>, then: &Range<usize>) -> Result<(), FormatError> {
        let exits = first.clone().filter(|&task| self.first_child[task] >= first.end);
        let entries: Vec<_> =
            then.clone().filter(|&task| self.last_parent[task] < Some(then.start)).collect();
        for exit in exits {
            self.room = self.room.checked_sub(entries.len()).ok_or(TOO_MANY_LINKS)?;
            self.links.extend(entries.iter().map(|&entry| (exit, entry)));
        }
        Ok(())
    }
}

/// Starts the first ready job whenever fewer than `limit` run. A job without seconds only hands
/// the order on. Returns the makespan, and the pairs of jobs that follow each other in a lane.
fn dispatch(seconds: &[Option<f64>], order: &[Link], limit: usize) -> (f64, Vec<Link>) {
    let (mut children, mut missing) = (vec![Vec::new(); seconds.len()], vec![0; seconds.len()]);
    for &(from, to) in order {
        children[from].push(to);
        missing[to] += 1;
    }
    let priority = |job: usize| Reverse((seconds[job].is_some(), job));
    let mut ready: BinaryHeap<_> =
        (0..seconds.len()).filter(|&job| missing[job] == 0).map(priority).collect();
    // The bits of times, which are never negative, sort like the times.
    let mut running = BinaryHeap::new();
    // The last job of each free lane, by when it ended; and for each job, the parent that ended last.
    let (mut free, mut cause) = (BTreeSet::new(), vec![None; seconds.len()]);
    let (mut unused, mut now, mut turns) = (limit, 0.0_f64, Vec::new());
    loop {
        let is_due = running.peek().is_some_and(|&Reverse((end, _))| end <= now.to_bits());
        let can_start = |&&Reverse((takes_lane, _)): &&Reverse<(bool, usize)>| {
            !is_due && (!takes_lane || unused > 0 || !free.is_empty())
        };
        if let Some(&Reverse((takes_lane, job))) = ready.peek().filter(can_start) {
            ready.pop();
            // Its parent's lane, or an unused one, costs no edge.
            if takes_lane && !cause[job].is_some_and(|parent| free.remove(&parent)) {
                match unused {
                    0 => turns.extend(free.pop_first().map(|(_, last)| (last, job))),
                    _ => unused -= 1,
                }
            }
            running.push(Reverse(((now + seconds[job].unwrap_or(0.0)).to_bits(), job)));
            continue;
        }
        let Some(Reverse((end, job))) = running.pop() else { return (now, turns) };
        now = f64::from_bits(end);
        free.extend(seconds[job].map(|_| (end, job)));
        for &child in &children[job] {
            missing[child] -= 1;
            cause[child] = if seconds[job].is_some() { Some((end, job)) } else { cause[job] };
            ready.extend((missing[child] == 0).then(|| priority(child)));
        }
    }
}
