//! Rewrites one call of a `dag` or `steps` template.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use serde_json::Value;

use super::dag::{Dag, is_mentionable};
use super::failure::Failure;
use super::order::{Locator, Order, Unit};
use super::rewrite::{Rewriter, Shortfall};
use super::slots::{Slots, Version, slot_name};
use super::waits::Wait;
use super::{CRD_ITEMS, loops};
use crate::formats::argo::call::{Body, Call, Group, Runs};
use crate::formats::argo::json::{children, field};
use crate::formats::argo::template::{Graph, Member, Template};

const BAD_NAME: &str = "`depends` cannot mention a name that is a keyword or starts with a digit";
const STEPS_STAY: &str = "`{{steps.name}}` or a volume relies on their template staying `steps`";
const PARTIAL_CONTINUE_ON: &str =
    "`depends` cannot say the same as a `continueOn` without both `failed` and `error`";
const NO_CARRIER: &str = "their loop cannot be split and its items cannot carry a node";
const FULL: &str = "their dag would exceed Argo's 200 tasks";
const ONE_TEMPLATE: &str = "all items of a loop that cannot be split share one template";

pub struct GroupRewriter<'r, 'a> {
    rewriter: &'r mut Rewriter<'a>,
    template: &'r Template,
    graph: &'r Graph,
    group: &'r Group,
    slots: Slots<'a>,
    failure: Failure,
    /// How many tasks the dag can gain, or why its dependencies must stay as they are.
    room: Result<usize, &'static str>,
    /// The tasks to be written, and what each of them runs.
    tasks: Vec<Value>,
    units: Vec<Unit>,
}

impl<'r, 'a> GroupRewriter<'r, 'a> {
    pub fn new(
        rewriter: &'r mut Rewriter<'a>,
        template: &'r Template,
        graph: &'r Graph,
        group: &'r Group,
        slots: Slots<'a>,
    ) -> Self {
        let failure = Failure::of(graph, group);
        let room = room(rewriter, graph, &failure);
        Self {
            rewriter,
            template,
            graph,
            group,
            slots,
            failure,
            room,
            tasks: Vec::new(),
            units: Vec::new(),
        }
    }

    /// Returns the rewritten template, and its slots.
    pub fn run(mut self, waits: &[Wait]) -> (Slots<'a>, Value) {
        let calls = self.group.runs.iter().enumerate().flat_map(|(member, runs)| {
            runs.calls.iter().enumerate().map(move |(item, call)| (&call.tasks, (member, item)))
        });
        let locator = Locator::new(calls);
        let (mut inner, mut crossing, mut involved) =
            (HashMap::<_, Vec<_>>::new(), Vec::new(), HashSet::new());
        for &wait in waits {
            let (first, then) = (locator.find(wait.first), locator.find(wait.then));
            if first == then {
                inner.entry(first).or_default().push(wait);
            } else {
                involved.extend([first.0, then.0]);
                crossing.push(wait);
            }
        }
        let mut pieces = Vec::new();
        for member in 0..self.graph.members.len() {
            let start = self.tasks.len();
            let waits_in = |item| inner.get(&(member, item)).map_or(&[][..], Vec::as_slice);
            self.add_member(member, involved.contains(&member), waits_in);
            pieces.push(start..self.tasks.len());
        }
        let waits = self.enforce(&crossing, &pieces);
        let mut written = self.template.written.clone();
        if self.tasks.len() > pieces.len() || waits.iter().any(|waits| !waits.is_empty()) {
            let dag = Dag::new(
                self.graph,
                &self.failure,
                &pieces,
                self.tasks,
                &mut self.rewriter.catalog,
            );
            dag.write(&mut written, &self.group.targets, &waits);
        } else if self.graph.is_steps {
            let steps = children(&mut written["steps"]).flat_map(children);
            steps.zip(self.tasks).for_each(|(step, task)| *step = task);
        } else {
            *field(&mut written, &["dag", "tasks"]) = self.tasks.into();
        }
        (self.slots, written)
    }

    /// Adds the member as one task if it can, and else as one for each item.
    fn add_member<'w>(
        &mut self,
        at: usize,
        is_in_wait: bool,
        waits_in: impl Fn(usize) -> &'w [Wait],
    ) {
        let (member, runs) = (&self.graph.members[at], &self.group.runs[at]);
        let reported = self.rewriter.shortfall.len();
        let mut versions = self.versions(runs, &waits_in);
        let is_one_task = can_be_one_task(member, runs, &versions);
        if runs.calls.len() > 1 && (is_in_wait || !is_one_task) && self.reserve_split(member, runs)
        {
            for (index, version) in versions.iter().enumerate() {
                let mut task = loops::piece(member, index, &runs.items[index]);
                version.iter().for_each(|version| self.pin(&mut task, version));
                self.push(at, task, &runs.calls[index..=index]);
            }
            return;
        }
        if !is_one_task {
            self.rewriter.shortfall.truncate(reported);
            for item in 0..runs.calls.len() {
                self.rewriter.drop_all(waits_in(item), ONE_TEMPLATE);
            }
            versions = self.versions(runs, |_| &[]);
        }
        let task = if can_be_one_task(member, runs, &versions) {
            self.one_task(member, runs, &versions)
        } else {
            self.rewriter
                .shortfall
                .extend(tasks_of(&runs.calls).map(|task| Shortfall::Unpinned(task, NO_CARRIER)));
            member.written.clone()
        };
        self.push(at, task, &runs.calls);
    }

    fn versions<'w>(
        &mut self,
        runs: &Runs,
        waits_in: impl Fn(usize) -> &'w [Wait],
    ) -> Vec<Option<Version<'a>>> {
        let calls = runs.calls.iter().enumerate();
        calls
            .map(|(item, call)| self.rewriter.call(call, Some(self.template), waits_in(item)))
            .collect()
    }

    fn one_task(
        &mut self,
        member: &Member,
        runs: &Runs,
        versions: &[Option<Version<'a>>],
    ) -> Value {
        let mut task = member.written.clone();
        let Some(first) = versions.iter().flatten().next() else { return task };
        if have_equal_nodes(versions) {
            self.pin(&mut task, first);
            return task;
        }
        // An item that is skipped still needs every key.
        let rows = versions.iter().map(|version| self.refer_to(version.as_ref().unwrap_or(first)));
        let rows = rows.collect();
        let keys = (0..first.nodes.len()).map(|slot| loops::key_tag(&slot_name(slot)));
        first.call_from(&mut task, keys.collect(), &self.rewriter.catalog);
        loops::carrying(task, &runs.items, rows)
    }

    fn pin(&mut self, task: &mut Value, version: &Version<'a>) {
        version.call_from(task, self.refer_to(version), &self.rewriter.catalog);
    }

    fn refer_to(&mut self, version: &Version<'a>) -> Vec<String> {
        version.nodes.iter().map(|node| self.slots.refer_to(node)).collect()
    }

    fn push(&mut self, member: usize, task: Value, calls: &[Call]) {
        let is_pod = matches!(calls, [Call { body: Body::Pod(..), .. }]);
        self.units.push(Unit { member, tasks: tasks_of(calls), is_pod });
        self.tasks.push(task);
    }

    /// Takes room for the pieces of a loop, if it can be split.
    fn reserve_split(&mut self, member: &Member, runs: &Runs) -> bool {
        let left = self.room.ok().and_then(|room| room.checked_sub(runs.calls.len() - 1));
        let context = || format!("{}{}", self.template.written, self.rewriter.spec["volumes"]);
        let left = left.filter(|_| {
            !runs.is_estimate
                && !self.rewriter.reads_caller_names()
                && loops::can_split(member, &context())
        });
        left.inspect(|&left| self.room = Ok(left)).is_some()
    }

    /// Returns the tasks that each task waits for.
    fn enforce(&mut self, waits: &[Wait], pieces: &[Range<usize>]) -> Vec<Vec<usize>> {
        let waits = match self.room {
            Ok(_) => waits,
            Err(reason) => self.rewriter.drop_all(waits, reason),
        };
        let mut gated = HashSet::new();
        let admit = |first: usize, then: usize| {
            let needs_gate =
                self.failure.could_leak(self.units[first].member, self.units[then].member);
            if needs_gate && !gated.contains(&first) {
                self.room = Ok(self.room?.checked_sub(1).ok_or(FULL)?);
                gated.insert(first);
            }
            Ok(())
        };
        let (timing, shortfall) =
            (&self.rewriter.planned.plan.timing, &mut self.rewriter.shortfall);
        Order::new(self.graph, &self.units, pieces).enforce(waits, timing, shortfall, admit)
    }
}

fn room(rewriter: &Rewriter, graph: &Graph, failure: &Failure) -> Result<usize, &'static str> {
    if !graph.members.iter().all(|member| is_mentionable(&member.name)) {
        return Err(BAD_NAME);
    }
    if !failure.can_be_gated(graph) {
        return Err(PARTIAL_CONTINUE_ON);
    }
    let has_step_volume = || rewriter.spec["volumes"].to_string().contains("steps.");
    if graph.is_steps && (rewriter.reads_caller_names() || has_step_volume()) {
        return Err(STEPS_STAY);
    }
    let members = graph.members.len();
    // A dag that is too long already can only be meant for a cluster that allows it.
    let limit = if graph.is_steps || members <= CRD_ITEMS { CRD_ITEMS } else { usize::MAX };
    let gates = failure.needs_gate.iter().filter(|&&needs_gate| needs_gate).count();
    limit.checked_sub(members + gates).ok_or(FULL)
}

/// Whether all items that run call the same version, and can be told their nodes.
fn can_be_one_task(member: &Member, runs: &Runs, versions: &[Option<Version>]) -> bool {
    let running =
        runs.calls.iter().zip(versions).filter(|(call, _)| !matches!(call.body, Body::Skipped));
    let ids: Vec<_> =
        running.map(|(_, version)| version.as_ref().map(|version| version.id)).collect();
    ids.iter().all(|id| *id == ids[0])
        && (have_equal_nodes(versions) || loops::can_carry(member, &runs.items))
}

fn have_equal_nodes(versions: &[Option<Version>]) -> bool {
    let mut nodes = versions.iter().flatten().map(|version| &version.nodes);
    nodes.next().is_none_or(|first| nodes.all(|other| other == first))
}

fn tasks_of(calls: &[Call]) -> Range<usize> {
    calls.first().zip(calls.last()).map_or(0..0, |(first, last)| first.tasks.start..last.tasks.end)
}
