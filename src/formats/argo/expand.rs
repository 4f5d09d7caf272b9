//! Calls the entrypoint as Argo's controller would, as far as that can be done before the run.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::call::{Body, Call, Group, Runs};
use super::history::History;
use super::items::{self, CALLS, TOO_MANY_CALLS};
use super::json::{is_set, text};
use super::library::Library;
use super::names::{is_copy_of, task_id};
use super::objects::Objects;
use super::pod::Refusal;
use super::pod_cache::PodCache;
use super::scope::{Scope, is_all_known, is_known};
use super::template::{Graph, Kind, Member, Origin, Template};
use super::{parameters, when};
use crate::formats::FormatError;
use crate::formats::output::text::some_of;
use crate::proto;

/// Argo's own limit.
const DEPTH: usize = 100;
/// Counts the order that passes through unplanned parts too.
const EDGES: usize = 4_000_000;
/// How many names a warning lists.
const NAMES: usize = 20;

pub struct Expansion {
    pub entrypoint: Call,
    pub tasks: Vec<proto::Task>,
    pub edges: Vec<proto::Edge>,
    /// Names by the reason why they are left to the cluster.
    left: BTreeMap<String, Vec<String>>,
}

impl Expansion {
    pub fn of(objects: &Objects, library: Library, history: &History) -> Result<Self, FormatError> {
        let (spec, filled) = (&objects.spec, Cell::new(0));
        let globals = parameters::globals(objects, &filled)?;
        let mut expander = Expander {
            spec,
            library,
            history,
            globals: &globals,
            stack: Vec::new(),
            pods: PodCache::default(),
            tasks: Vec::new(),
            links: Vec::new(),
            left: BTreeMap::new(),
            calls: 0,
            edges: 0,
        };
        if !is_set(&spec["entrypoint"]) {
            return Err(FormatError::field("the workflow", "it has no entrypoint"));
        }
        let caller =
            serde_json::json!({"template": spec["entrypoint"], "arguments": spec["arguments"]});
        let (entrypoint, _) = expander.call(&caller, None, &globals, "", &[])?;
        expander.leave_hooks(spec, "")?;
        let Expander { tasks, links, left, .. } = expander;
        let edge = |(from, to): (usize, usize)| {
            let ((from, bytes), (to, _)) = (&tasks[from], &tasks[to]);
            proto::Edge { from: from.id.clone(), to: to.id.clone(), bytes: *bytes as i64 }
        };
        let edges = links.into_iter().map(edge).collect();
        Ok(Self {
            entrypoint,
            tasks: tasks.into_iter().map(|(task, _)| task).collect(),
            edges,
            left,
        })
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.left.iter().map(|(reason, names)| {
            let names = some_of(names.iter().map(String::as_str), NAMES, ", ");
            format!("left to the cluster, because {reason}: {names}")
        })
    }
}

/// The tasks whose end marks the end of a call. Empty if it has no tasks.
type Exits = Vec<usize>;

struct Expander<'a> {
    spec: &'a Value,
    library: Library<'a>,
    history: &'a History,
    globals: &'a Scope<'a>,
    /// The groups around the current call, outermost first.
    stack: Vec<Arc<Template>>,
    pods: PodCache,
    /// Each with the size of its output.
    tasks: Vec<(proto::Task, u64)>,
    links: Vec<(usize, usize)>,
    left: BTreeMap<String, Vec<String>>,
    calls: usize,
    edges: usize,
}

/// In these methods, `path` is Argo's node name without the workflow's, and `after` holds the
/// tasks that end before the call starts.
impl Expander<'_> {
    fn call(
        &mut self,
        caller: &Value,
        inline: Option<&Arc<Template>>,
        scope: &Scope,
        path: &str,
        after: &[usize],
    ) -> Result<(Call, Exits), FormatError> {
        let start = self.tasks.len();
        let (body, exits) = if when::is_false(&scope.fill(&text(&caller["when"]))?) {
            (Body::Skipped, Exits::new())
        } else if let Some(template) = self.template(caller, inline, scope, path)? {
            let inputs = parameters::inputs(&template, caller, scope, self.globals)?;
            let outer = if template.origin == Origin::Inline { scope } else { self.globals };
            let mut inner = outer.inner();
            inputs.into_iter().for_each(|(tag, value)| inner.set(tag, value));
            match &template.kind {
                Kind::Pod => self.pod(&template, &inner, path, after)?,
                Kind::Podless => (Body::Unplanned, Exits::new()),
                Kind::Group(graph) => self.group(&template, graph, &inner, path, after)?,
            }
        } else {
            (Body::Unplanned, Exits::new())
        };
        Ok((Call { tasks: start..self.tasks.len(), body }, exits))
    }

    /// `None` if the call is left to the cluster.
    fn template(
        &mut self,
        caller: &Value,
        inline: Option<&Arc<Template>>,
        scope: &Scope,
        path: &str,
    ) -> Result<Option<Arc<Template>>, FormatError> {
        if inline.is_some() {
            return Ok(inline.cloned());
        }
        let mut reference = caller["templateRef"].clone();
        scope.fill_all(&mut reference)?;
        let owner = is_set(&reference).then_some(&reference);
        let name = scope.fill(&text(&owner.unwrap_or(caller)["template"]))?;
        let is_open = |template: &Arc<Template>| {
            let is_same = |open| Arc::ptr_eq(open, template);
            self.stack.iter().any(|open| is_same(open) || is_copy_of(&open.name, &template.name))
        };
        let reason = match (&self.library.get(owner, &name)?, owner) {
            (Some(template), _) if is_open(template) => "the template calls itself".to_owned(),
            (Some(template), _) => return Ok(Some(Arc::clone(template))),
            _ if !is_known(&name) || !is_all_known(&reference) => {
                "the template is only known at run time".to_owned()
            }
            (None, Some(owner)) => {
                let owner = text(&owner["name"]);
                format!("no file has the template {name:?} of {owner:?} (--templates)")
            }
            (None, None) => return Err(blame(path, format!("there is no template {name:?}"))),
        };
        self.leave(&reason, path);
        Ok(None)
    }

    fn pod(
        &mut self,
        template: &Arc<Template>,
        scope: &Scope,
        path: &str,
        after: &[usize],
    ) -> Result<(Body, Exits), FormatError> {
        let pod = match self.pods.get(template, self.stack.last(), self.spec, scope)? {
            Ok(pod) => pod,
            Err(Refusal::Invalid(problem)) => return Err(blame(path, problem)),
            Err(Refusal::Left(reason)) => {
                self.leave(reason, path);
                return Ok((Body::Unplanned, Exits::new()));
            }
        };
        let work = pod.task.work.or_else(|| self.history.seconds(path, &template.name));
        let task = self.tasks.len();
        let mut message = proto::Task { id: task_id(path), work, ..pod.task.clone() };
        if message.kind.is_empty() {
            scope.spend(template.task_kind.len())?;
            message.kind.clone_from(&template.task_kind);
        }
        self.tasks.push((message, pod.output_bytes));
        self.count_edges(after.len())?;
        self.links.extend(after.iter().map(|&parent| (parent, task)));
        Ok((Body::Pod(Arc::clone(template), pod), vec![task]))
    }

    fn group(
        &mut self,
        template: &Arc<Template>,
        graph: &Graph,
        scope: &Scope,
        path: &str,
        after: &[usize],
    ) -> Result<(Body, Exits), FormatError> {
        if self.stack.len() == DEPTH {
            return Err(FormatError::TooLarge { what: "a nesting", limit: "100 templates" });
        }
        self.count_calls(graph.members.len())?;
        let target = scope.fill(&text(&template.written["dag"]["target"]))?;
        if !is_known(&target) {
            self.leave("the target is only known at run time", path);
            return Ok((Body::Unplanned, Exits::new()));
        }
        let targets = targets(graph, &target).map_err(|problem| blame(path, problem))?;
        self.count_edges(graph.members.iter().map(|member| member.parents.len()).sum())?;
        let (start, is_run) = (self.tasks.len(), graph.leading_to(&targets));
        let mut runs: Vec<_> = graph.members.iter().map(|_| Runs::default()).collect();
        let mut exits = vec![Exits::new(); runs.len()];
        self.stack.push(Arc::clone(template));
        for &at in graph.order.iter().filter(|&&at| is_run[at]) {
            let member = &graph.members[at];
            let before = match &*member.parents {
                [] => self.union([after])?,
                parents => self.union(parents.iter().map(|&parent| exits[parent].as_slice()))?,
            };
            let own;
            (runs[at], own) =
                self.member(member, scope, &format!("{path}.{}", member.name), &before)?;
            // The order passes through a member without tasks.
            exits[at] = if own.is_empty() { before } else { own };
        }
        self.stack.pop();
        let mut exits = self.union(targets.iter().map(|&target| exits[target].as_slice()))?;
        exits.retain(|&task| task >= start);
        Ok((Body::Group(Arc::clone(template), Group { targets, runs }), exits))
    }

    fn member(
        &mut self,
        member: &Member,
        scope: &Scope,
        path: &str,
        after: &[usize],
    ) -> Result<(Runs, Exits), FormatError> {
        let (caller, inline) = (&member.written, member.inline.as_ref());
        self.leave_hooks(caller, path)?;
        if !member.is_loop() {
            let (call, exits) = self.call(caller, inline, scope, path, after)?;
            return Ok((Runs { items: Vec::new(), calls: vec![call] }, exits));
        }
        let Some(items) = items::of(caller, scope, &owner(path))? else {
            self.leave("the items are only known at run time", path);
            return Ok(Default::default());
        };
        self.count_calls(items.len())?;
        let (mut calls, mut exits) = (Vec::new(), Exits::new());
        for (index, item) in items.iter().enumerate() {
            let mut scope = scope.inner();
            let path = format!("{path}({index}:{})", items::bind(item.clone(), &mut scope)?);
            let (call, own) = self.call(caller, inline, &scope, &path, after)?;
            calls.push(call);
            exits.extend(own);
        }
        Ok((Runs { items, calls }, exits))
    }

    fn union<'t>(
        &mut self,
        parts: impl IntoIterator<Item = &'t [usize]>,
    ) -> Result<Exits, FormatError> {
        let mut tasks = Exits::new();
        for part in parts {
            self.count_edges(part.len())?;
            tasks.extend(part);
        }
        tasks.sort_unstable();
        tasks.dedup();
        Ok(tasks)
    }

    fn leave_hooks(&mut self, holder: &Value, path: &str) -> Result<(), FormatError> {
        let hooks = holder["hooks"].as_object().into_iter().flat_map(|hooks| hooks.keys());
        let handler = is_set(&holder["onExit"]).then(|| "onExit".to_owned());
        for name in handler.into_iter().chain(hooks.map(|hook| format!("hooks.{hook}"))) {
            self.count_calls(1)?;
            let path = format!("{path}.{}", self.globals.fill(&name)?);
            self.leave("exit handlers and hooks run outside the graph", &path);
        }
        Ok(())
    }

    fn leave(&mut self, reason: &str, path: &str) {
        let names = self.left.entry(reason.to_owned()).or_default();
        // Past those that are shown, only the count matters.
        names.push(if names.len() < NAMES {
            format!("{:?}", task_id(path))
        } else {
            String::new()
        });
    }

    fn count_calls(&mut self, calls: usize) -> Result<(), FormatError> {
        self.calls += calls;
        if self.calls > CALLS { Err(TOO_MANY_CALLS) } else { Ok(()) }
    }

    fn count_edges(&mut self, edges: usize) -> Result<(), FormatError> {
        self.edges += edges;
        if self.edges > EDGES {
            return Err(FormatError::TooLarge { what: "a workflow", limit: "4,000,000 links" });
        }
        Ok(())
    }
}

fn targets(graph: &Graph, target: &str) -> Result<Vec<usize>, String> {
    if target.trim().is_empty() {
        return Ok(graph.leaves());
    }
    let find = |name| {
        graph
            .positions
            .get(name)
            .copied()
            .ok_or_else(|| format!("the target {name:?} is not in its dag"))
    };
    target.split_whitespace().map(find).collect()
}

fn owner(path: &str) -> String {
    format!("task {:?}", task_id(path))
}

fn blame(path: &str, problem: String) -> FormatError {
    FormatError::field(owner(path), problem)
}
