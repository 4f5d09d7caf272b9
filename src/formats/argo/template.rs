//! Templates, with `dag` and `steps` brought into one form.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::depends;
use super::json::{checked_list, is_set, overlay, text};
use crate::model::{Dag, Edge, InputError, TaskId};

const POD_KINDS: [&str; 5] = ["container", "script", "containerSet", "resource", "data"];
const PODLESS_KINDS: [&str; 3] = ["suspend", "http", "plugin"];

#[derive(Debug)]
pub struct Template {
    /// Empty for most inline templates.
    pub name: String,
    pub origin: Origin,
    /// The [kind](super::task_kind) of its pods.
    pub task_kind: String,
    pub written: Value,
    /// With the workflow's `templateDefaults`.
    pub effective: Value,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Origin {
    Local,
    Inline,
    /// Reached by a `templateRef`.
    External,
}

#[derive(Debug)]
pub enum Kind {
    Pod,
    /// It takes no place on a node.
    Podless,
    Group(Graph),
}

/// The tasks of a `dag`, or the steps of `steps`.
#[derive(Debug)]
pub struct Graph {
    pub is_steps: bool,
    pub members: Vec<Member>,
    pub positions: HashMap<String, usize>,
    /// Every member after its parents.
    pub order: Vec<usize>,
}

#[derive(Debug)]
pub struct Member {
    pub name: String,
    pub written: Value,
    /// The members that must have ended first. Steps share the list of the group before them.
    pub parents: Arc<[usize]>,
    pub inline: Option<Arc<Template>>,
}

impl Template {
    pub fn new(
        written: Value,
        origin: Origin,
        task_kind: String,
        defaults: &Value,
    ) -> Result<Self, String> {
        let has = |kinds: &[&str]| kinds.iter().any(|&kind| !written[kind].is_null());
        let kind = if has(&["dag", "steps"]) {
            Kind::Group(Graph::new(&written, &task_kind, defaults)?)
        } else if has(&POD_KINDS) {
            Kind::Pod
        } else if has(&PODLESS_KINDS) {
            Kind::Podless
        } else {
            let kinds = [POD_KINDS.as_slice(), &PODLESS_KINDS].concat().join(", ");
            return Err(format!("it needs one of dag, steps, {kinds}"));
        };
        let mut effective = overlay(defaults, &written);
        if let Some(fields) = effective.as_object_mut() {
            // Defaults for another kind of template do not apply.
            fields.retain(|key, _| !POD_KINDS.contains(&key.as_str()) || !written[key].is_null());
        }
        Ok(Self {
            name: text(&written["name"]).into(),
            origin,
            task_kind,
            written,
            effective,
            kind,
        })
    }
}

impl Graph {
    fn new(template: &Value, task_kind: &str, defaults: &Value) -> Result<Self, String> {
        let is_steps = template["dag"].is_null();
        let mut members = Vec::new();
        let mut before = Arc::default();
        for group in groups(template, is_steps)?.into_iter().filter(|group| !group.is_empty()) {
            for written in group {
                members.push(Member::new(written, Arc::clone(&before), task_kind, defaults)?);
            }
            before = (members.len() - group.len()..members.len()).collect();
        }
        let mut positions = HashMap::new();
        for (at, Member { name, .. }) in members.iter().enumerate() {
            if positions.insert(name.clone(), at).is_some() {
                return Err(format!("{name:?} is listed twice"));
            }
        }
        let order = (0..members.len()).collect();
        let graph = Self { is_steps, members, positions, order };
        if is_steps { Ok(graph) } else { graph.linked() }
    }

    /// Every task that `depends` mentions is a parent, even under `||` or `!`.
    fn linked(mut self) -> Result<Self, String> {
        let mut edges = Vec::new();
        for (at, Member { name, written, parents, .. }) in self.members.iter_mut().enumerate() {
            let expression = text(&written["depends"]);
            let listed =
                checked_list(&written["dependencies"], &format!("dependencies of {name:?}"))?;
            let mentioned = depends::operands(&expression).map(|operand| operand.task.into());
            let find = |parent: std::borrow::Cow<str>| {
                let found = self.positions.get(&*parent).copied();
                found.ok_or_else(|| {
                    format!("{name:?} depends on {parent:?}, which is not in this dag")
                })
            };
            let found = mentioned.chain(listed.iter().map(text)).map(find);
            let mut found = found.collect::<Result<Vec<_>, _>>()?;
            found.sort_unstable();
            found.dedup();
            let edge = |&from| Edge { from: TaskId::new(from), to: TaskId::new(at), bytes: 0 };
            edges.extend(found.iter().map(edge));
            *parents = found.into();
        }
        let dag = Dag::new(self.members.len(), &edges).map_err(|cycle| {
            let names = cycle.iter().map(|task| self.members[task.index()].name.clone());
            InputError::Cycle(names.collect()).to_string()
        })?;
        self.order = dag.topological().iter().map(|task| task.index()).collect();
        Ok(self)
    }

    /// The members that a `dag.target` names; without one, the leaves.
    pub fn targets(&self, target: &str) -> Result<Vec<usize>, String> {
        if target.trim().is_empty() {
            return Ok(self.leaves());
        }
        let find = |name| {
            let found = self.positions.get(name).copied();
            found.ok_or_else(|| format!("the target {name:?} is not in its dag"))
        };
        target.split_whitespace().map(find).collect()
    }

    /// The members that no other waits for.
    fn leaves(&self) -> Vec<usize> {
        let count = self.members.len();
        if self.is_steps {
            let before_last = self.members.last().and_then(|last| last.parents.last());
            return (before_last.map_or(0, |at| at + 1)..count).collect();
        }
        let mut is_leaf = vec![true; count];
        self.members.iter().flat_map(|member| &*member.parents).for_each(|&at| is_leaf[at] = false);
        (0..count).filter(|&at| is_leaf[at]).collect()
    }

    pub fn ancestors(&self, member: &Member) -> impl Iterator<Item = &Member> {
        let members = self.members.iter().zip(self.leading_to(&member.parents));
        members.filter_map(|(member, is_ancestor)| is_ancestor.then_some(member))
    }

    /// Whether each member is one of `targets` or comes before one.
    pub fn leading_to(&self, targets: &[usize]) -> Vec<bool> {
        let mut leads = vec![false; self.members.len()];
        targets.iter().for_each(|&target| leads[target] = true);
        for &member in self.order.iter().rev() {
            if leads[member] {
                self.members[member].parents.iter().for_each(|&parent| leads[parent] = true);
            }
        }
        leads
    }
}

/// The groups of steps, or all tasks as one group.
fn groups(template: &Value, is_steps: bool) -> Result<Vec<&[Value]>, String> {
    if !is_steps {
        return Ok(vec![checked_list(&template["dag"]["tasks"], "dag.tasks")?]);
    }
    let groups = checked_list(&template["steps"], "steps")?.iter();
    groups.map(|group| checked_list(group, "each entry of steps")).collect()
}

impl Member {
    fn new(
        written: &Value,
        parents: Arc<[usize]>,
        around: &str,
        defaults: &Value,
    ) -> Result<Self, String> {
        let name = text(&written["name"]).into_owned();
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-';
        if !(1..=128).contains(&name.len()) || !name.chars().all(is_allowed) {
            return Err(format!("the name {name:?} must be 1 to 128 letters, digits and hyphens"));
        }
        let inline = is_set(&written["inline"]).then(|| {
            let inline = Template::new(
                written["inline"].clone(),
                Origin::Inline,
                format!("{around}.{name}"),
                defaults,
            );
            inline.map(Arc::new).map_err(|problem| format!("the template of {name:?}: {problem}"))
        });
        Ok(Self { inline: inline.transpose()?, name, written: written.clone(), parents })
    }

    pub fn is_loop(&self) -> bool {
        super::items::SOURCES.iter().any(|&source| is_set(&self.written[source]))
    }
}
