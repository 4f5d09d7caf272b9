//! Writes the members of a template as a dag whose every dependency is in `depends`.
//!
//! Only `depends` can wait for a task however it ends, and one `depends` bans `dependencies` and
//! `continueOn` from the whole dag.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use serde_json::{Value, json};

use super::catalog::Catalog;
use super::failure::{Failure, tolerated_results, unforgiven_result};
use super::{loops, steps, unused_name};
use crate::formats::argo::depends;
use crate::formats::argo::json::{field, remove, text};
use crate::formats::argo::template::Graph;

/// Words of the language that Argo evaluates `depends` in.
const KEYWORDS: [&str; 14] = [
    "and",
    "contains",
    "else",
    "endsWith",
    "false",
    "if",
    "in",
    "let",
    "matches",
    "nil",
    "not",
    "or",
    "startsWith",
    "true",
];

/// Whether `depends` can mention a task of this name.
pub fn is_mentionable(name: &str) -> bool {
    !name.starts_with(|c: char| c.is_ascii_digit() || c == '-') && !KEYWORDS.contains(&name)
}

pub struct Dag<'a> {
    graph: &'a Graph,
    failure: &'a Failure,
    /// The positions in `tasks` of each member.
    pieces: &'a [Range<usize>],
    /// The members or their pieces, and then the gates.
    tasks: Vec<Value>,
    names: Vec<String>,
    taken: HashSet<String>,
    catalog: &'a mut Catalog,
}

impl<'a> Dag<'a> {
    pub fn new(
        graph: &'a Graph,
        failure: &'a Failure,
        pieces: &'a [Range<usize>],
        tasks: Vec<Value>,
        catalog: &'a mut Catalog,
    ) -> Self {
        let names: Vec<String> = tasks.iter().map(|task| text(&task["name"]).into()).collect();
        let taken = names.iter().chain(graph.positions.keys()).cloned().collect();
        Self { graph, failure, pieces, tasks, names, taken, catalog }
    }

    /// Replaces the `dag` or `steps` of `template`. `waits` has an entry for each task.
    pub fn write(mut self, template: &mut Value, targets: &[usize], waits: &[Vec<usize>]) {
        let members = 0..self.graph.members.len();
        let gates: Vec<_> = members.clone().map(|member| self.passing_gate(member)).collect();
        let member_of: Vec<_> =
            members.clone().flat_map(|at| self.pieces[at].clone().map(move |_| at)).collect();
        let conditions: Vec<_> = members.map(|member| self.condition(member, &gates)).collect();
        let mut ended_gates = HashMap::new();
        for (task, waits) in waits.iter().enumerate() {
            let own = &conditions[member_of[task]];
            let mut parts = Vec::new();
            if !own.is_empty() {
                let is_safe = waits.is_empty() || depends::is_plain(own);
                parts.push(if is_safe { own.clone() } else { format!("({own})") });
            }
            for &first in waits {
                let name = self.names[first].clone();
                parts.push(match self.failure.could_leak(member_of[first], member_of[task]) {
                    true => {
                        let gate = ended_gates.entry(first);
                        gate.or_insert_with(|| self.gate(&name, "-ended", depends::ended(&name)))
                            .clone()
                    }
                    false => depends::ended(&name),
                });
            }
            remove(&mut self.tasks[task], "dependencies");
            remove(&mut self.tasks[task], "continueOn");
            if !parts.is_empty() {
                self.tasks[task]["depends"] = parts.join(" && ").into();
            }
        }
        // A leaf that is waited for is a leaf no more, and only as a target can it fail the dag.
        let target = |&member: &usize| match &gates[member] {
            Some(gate) => gate.clone(),
            None => self.names[self.pieces[member].clone()].join(" "),
        };
        let target = targets.iter().map(target).collect::<Vec<_>>().join(" ");
        *field(template, &["dag", "target"]) = target.into();
        template["dag"]["tasks"] = self.tasks.into();
        if remove(template, "steps").is_some() {
            steps::refer_to_tasks(template);
        }
    }

    /// When the member runs, in the user's own workflow.
    fn condition(&self, member: usize, gates: &[Option<String>]) -> String {
        let member = &self.graph.members[member];
        let written = text(&member.written["depends"]);
        if !written.trim().is_empty() {
            return self.over_pieces(&written);
        }
        let passed = |&parent: &usize| match &gates[parent] {
            Some(gate) if self.graph.is_steps => gate.clone(),
            _ => self.passed(parent),
        };
        self.over_pieces(&member.parents.iter().map(passed).collect::<Vec<_>>().join(" && "))
    }

    /// What an entry of `dependencies` means.
    fn passed(&self, member: usize) -> String {
        let member = &self.graph.members[member];
        let name = &member.name;
        let results = tolerated_results(member).into_iter();
        let others: String = results.map(|result| format!(" || {name}.{result}")).collect();
        if others.is_empty() { name.clone() } else { format!("({name}{others})") }
    }

    /// The gate that stands for a member with `continueOn`, if it needs one.
    fn passing_gate(&mut self, at: usize) -> Option<String> {
        if !self.failure.needs_gate[at] {
            return None;
        }
        let (graph, mut condition) = (self.graph, self.passed(at));
        let member = &graph.members[at];
        if !graph.is_steps && !member.parents.is_empty() {
            // On a target, `continueOn` also forgives the failures that kept it from running.
            condition += &format!(" || {}.Omitted", member.name);
            if let Some(result) = unforgiven_result(member) {
                for ancestor in graph.ancestors(member) {
                    condition += &format!(" && !{}.{result}", ancestor.name);
                }
            }
        }
        let condition = self.over_pieces(&condition);
        Some(self.gate(&member.name, "-passed", condition))
    }

    /// Adds a gate and returns its name.
    fn gate(&mut self, base: &str, suffix: &str, condition: String) -> String {
        let name = unused_name(base, suffix, |name| self.taken.contains(name));
        let template = self.catalog.gate().handle();
        self.tasks.push(json!({"name": name, "template": template, "depends": condition}));
        self.taken.insert(name.clone());
        name
    }

    fn over_pieces(&self, condition: &str) -> String {
        depends::rewrite(condition, |operand| {
            let pieces = &self.names[self.pieces[*self.graph.positions.get(operand.task)?].clone()];
            (pieces.len() > 1).then(|| loops::condition(operand, pieces))
        })
    }
}
