//! How failure travels through a dag, and where a new dependency would give it a new path.
//!
//! A dag's result is that of its targets, and a target that did not run takes the result of the
//! last tasks before it that did. So a task that may not run must not depend directly on one whose
//! failure is tolerated. A *gate* goes between them: a task without a pod, which always succeeds.

use crate::formats::argo::call::{Body, Group};
use crate::formats::argo::depends::is_plain;
use crate::formats::argo::json::{is_set, text};
use crate::formats::argo::template::{Graph, Kind, Member};

/// One flag for each member.
pub struct Failure {
    /// It may fail, or hand on a failure, while the dag succeeds.
    is_tolerated: Vec<bool>,
    /// It may not run while the dag succeeds.
    is_optional: Vec<bool>,
    /// It tolerates a failure in a way that `depends` can only say through a gate.
    pub needs_gate: Vec<bool>,
}

impl Failure {
    pub fn of(graph: &Graph, group: &Group) -> Self {
        let members = &graph.members;
        let mut is_target = vec![false; members.len()];
        group.targets.iter().for_each(|&target| is_target[target] = true);
        let mut is_fatal = is_target.clone();
        for &at in graph.order.iter().rev() {
            is_fatal[at] &= tolerated_results(&members[at]).is_empty();
            if is_fatal[at] && is_strict(&members[at]) {
                members[at].parents.iter().for_each(|&parent| is_fatal[parent] = true);
            }
        }
        let none = vec![false; members.len()];
        let mut failure =
            Self { is_tolerated: none.clone(), is_optional: none.clone(), needs_gate: none };
        for &at in &graph.order {
            let (member, runs) = (&members[at], &group.runs[at]);
            let follows = |flags: &[bool]| member.parents.iter().any(|&parent| flags[parent]);
            let hides_failure = runs.calls.iter().any(|call| tolerates_failure(&call.body));
            let continues = !tolerated_results(member).is_empty();
            let may_be_skipped =
                is_set(&member.written["when"]) || runs.calls.is_empty() || runs.is_estimate;
            let may_be_omitted = !is_strict(member) || follows(&failure.is_tolerated);
            failure.is_optional[at] =
                may_be_skipped || may_be_omitted || follows(&failure.is_optional);
            failure.is_tolerated[at] =
                !is_fatal[at] || hides_failure || follows(&failure.is_tolerated);
            failure.needs_gate[at] = if graph.is_steps {
                continues || hides_failure
            } else {
                continues && is_target[at]
            };
        }
        failure
    }

    /// Whether gates can say all that `continueOn` does. Where it lets only one result pass, they
    /// cannot judge a step's items one by one, nor see what a target that did not run inherits.
    pub fn can_be_gated(&self, graph: &Graph) -> bool {
        let is_too_subtle = |member: &Member| match unforgiven_result(member) {
            None => false,
            Some(_) if graph.is_steps => member.is_loop(),
            Some(result) => graph
                .ancestors(member)
                .any(|ancestor| tolerated_results(ancestor).contains(&result)),
        };
        let mut members = graph.members.iter().zip(&self.needs_gate);
        !members.any(|(member, &needs_gate)| needs_gate && is_too_subtle(member))
    }

    /// Whether the member `then` could fail the dag by depending directly on `first`.
    pub fn could_leak(&self, first: usize, then: usize) -> bool {
        self.is_tolerated[first] && self.is_optional[then]
    }
}

/// The results of a member that its `continueOn` lets pass.
pub fn tolerated_results(member: &Member) -> Vec<&'static str> {
    let flags = &member.written["continueOn"];
    let results = [("failed", "Failed"), ("error", "Errored")].into_iter();
    results.filter(|&(flag, _)| flags[flag] == true).map(|(_, result)| result).collect()
}

/// The other result, if `continueOn` lets only one pass.
pub fn unforgiven_result(member: &Member) -> Option<&'static str> {
    match tolerated_results(member)[..] {
        ["Failed"] => Some("Errored"),
        ["Errored"] => Some("Failed"),
        _ => None,
    }
}

fn is_strict(member: &Member) -> bool {
    is_plain(&text(&member.written["depends"]))
}

fn tolerates_failure(body: &Body) -> bool {
    let Body::Group(template, group) = body else { return false };
    let Kind::Group(graph) = &template.kind else { return false };
    graph.members.iter().any(|member| !is_strict(member) || !tolerated_results(member).is_empty())
        || group.runs.iter().flat_map(|runs| &runs.calls).any(|call| tolerates_failure(&call.body))
}
