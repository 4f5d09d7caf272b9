//! A small model of Argo's controller: which pods a flat `dag` or `steps` runs, and how it ends.
//!
//! It shares no code with the writer, whose output it judges.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use crate::formats::argo::json::list;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Succeeded,
    Failed,
    Errored,
    Skipped,
    Omitted,
}

impl Phase {
    fn is_bad(self) -> bool {
        matches!(self, Self::Failed | Self::Errored)
    }
}

/// A task or step that has ended.
struct Node {
    phase: Phase,
    items: Vec<Phase>,
    /// The phases that it hands on: its own, or those before it if it did not run.
    branches: Vec<Phase>,
}

/// Pods are known by their `withItems` item or else their name. `fates` says how each ends;
/// `Skipped` applies to those with a `when`.
pub struct Controller<'a> {
    fates: &'a HashMap<String, Phase>,
    tasks: HashMap<&'a str, &'a Value>,
    nodes: HashMap<&'a str, Node>,
    pods: BTreeSet<String>,
}

impl<'a> Controller<'a> {
    /// Returns the pods that ran, and whether the template succeeded.
    pub fn run(template: &'a Value, fates: &'a HashMap<String, Phase>) -> (BTreeSet<String>, bool) {
        let tasks = list(&template["dag"]["tasks"]).iter().map(|task| (name(task), task)).collect();
        let mut controller = Self { fates, tasks, nodes: HashMap::new(), pods: BTreeSet::new() };
        let succeeded = match template["steps"].as_array() {
            Some(groups) => groups.iter().all(|group| controller.group(list(group))),
            None => controller.dag(&template["dag"]),
        };
        (controller.pods, succeeded)
    }

    fn group(&mut self, steps: &[Value]) -> bool {
        let passes = |step| self.execute(step).into_iter().all(|phase| passes(step, phase));
        !steps.iter().map(passes).collect::<Vec<_>>().contains(&false)
    }

    fn dag(&mut self, dag: &'a Value) -> bool {
        let tasks = list(&dag["tasks"]);
        let (uses_depends, uses_old) = (["depends"], ["dependencies", "continueOn"]);
        let uses =
            |keys: &[&str]| tasks.iter().any(|task| keys.iter().any(|&key| !task[key].is_null()));
        assert!(!(uses(&uses_depends) && uses(&uses_old)), "Argo refuses {dag}");
        let is_leaf = |leaf: &&str| !tasks.iter().any(|task| parents(task).contains(leaf));
        let targets: Vec<_> = match dag["target"].as_str() {
            Some(target) => target.split(' ').collect(),
            None => tasks.iter().map(name).filter(is_leaf).collect(),
        };
        targets.iter().for_each(|target| self.visit(target));
        let is_fine = |target| {
            self.nodes[target].branches.iter().all(|&phase| passes(self.tasks[target], phase))
        };
        targets.into_iter().all(is_fine)
    }

    fn visit(&mut self, name: &'a str) {
        if self.nodes.contains_key(name) {
            return;
        }
        let task = self.tasks[name];
        let parents = parents(task);
        parents.iter().for_each(|parent| self.visit(parent));
        let is_due = match task["depends"].as_str() {
            Some(depends) => self.any(&mut &*depends.replace(' ', "")),
            None => parents.iter().all(|parent| self.holds(parent)),
        };
        let items = if is_due { self.execute(task) } else { vec![Phase::Omitted] };
        let phase = match is_due && task["withItems"].is_array() {
            true => items.iter().copied().rfind(|phase| phase.is_bad()).unwrap_or(Phase::Succeeded),
            false => items[0],
        };
        let branches = match phase {
            Phase::Skipped | Phase::Omitted => {
                parents.iter().flat_map(|parent| self.nodes[parent].branches.clone()).collect()
            }
            _ => vec![phase],
        };
        self.nodes.insert(name, Node { phase, items, branches });
    }

    fn execute(&mut self, task: &Value) -> Vec<Phase> {
        if task["template"] == "dagstow-gate" {
            return vec![Phase::Succeeded];
        }
        let items =
            task["withItems"].as_array().map_or(std::slice::from_ref(&task["name"]), Vec::as_slice);
        let run = |item: &Value| {
            let pod = item.get("dagstow-item").unwrap_or(item).as_str().unwrap();
            if self.fates[pod] == Phase::Skipped && task["when"].is_string() {
                return Phase::Skipped;
            }
            self.pods.insert(pod.to_owned());
            if self.fates[pod].is_bad() { self.fates[pod] } else { Phase::Succeeded }
        };
        items.iter().map(run).collect()
    }

    fn any(&self, rest: &mut &str) -> bool {
        let mut value = self.all(rest);
        while eat(rest, "||") {
            value |= self.all(rest);
        }
        value
    }

    fn all(&self, rest: &mut &str) -> bool {
        let mut value = self.operand(rest);
        while eat(rest, "&&") {
            value &= self.operand(rest);
        }
        value
    }

    fn operand(&self, rest: &mut &str) -> bool {
        if eat(rest, "!") {
            return !self.operand(rest);
        }
        if eat(rest, "(") {
            let value = self.any(rest);
            assert!(eat(rest, ")"));
            return value;
        }
        let word;
        (word, *rest) = rest.split_at(rest.find(['&', '|', ')']).unwrap_or(rest.len()));
        self.holds(word)
    }

    fn holds(&self, word: &str) -> bool {
        let (task, result) = word.split_once('.').unwrap_or((word, ""));
        let Node { phase, items, .. } = &self.nodes[task];
        match result {
            "" => *phase != Phase::Omitted && passes(self.tasks[task], *phase),
            "AnySucceeded" => items.contains(&Phase::Succeeded),
            "AllFailed" => items.iter().all(|&item| item == Phase::Failed),
            _ => format!("{phase:?}") == result,
        }
    }
}

fn name(task: &Value) -> &str {
    task["name"].as_str().unwrap()
}

fn parents(task: &Value) -> Vec<&str> {
    let words = task["depends"].as_str().unwrap_or("").split([' ', '&', '|', '!', '(', ')']);
    let mentioned = words.filter_map(|word| word.split('.').next()).filter(|word| !word.is_empty());
    mentioned.chain(list(&task["dependencies"]).iter().filter_map(Value::as_str)).collect()
}

fn passes(task: &Value, phase: Phase) -> bool {
    let flag = if phase == Phase::Failed { "failed" } else { "error" };
    !phase.is_bad() || task["continueOn"][flag] == true
}

fn eat(rest: &mut &str, token: &str) -> bool {
    rest.strip_prefix(token).map(|after| *rest = after).is_some()
}
