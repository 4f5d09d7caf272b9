//! Calls the entrypoint as Argo's controller would, as far as that can be done before the run.

use std::sync::Arc;

use serde_json::Value;

use super::budget::Budget;
use super::call::{Body, Call, Group, LINKS, Link, Pin, Runs, TOO_MANY_LINKS};
use super::history::History;
use super::items::{self, CALLS, TOO_MANY_CALLS};
use super::json::{is_set, text};
use super::lengths::Lengths;
use super::library::Library;
use super::names::{is_copy_of, task_id};
use super::notes::Notes;
use super::objects::Objects;
use super::pod::Refusal;
use super::pod_cache::PodCache;
use super::scope::{Scope, UNKNOWN, is_all_known, is_known};
use super::tasks::Tasks;
use super::template::{Graph, Kind, Member, Origin, Template};
use super::{parameters, retries};
use crate::formats::history::Estimator;
use crate::formats::{FormatError, Import};
use crate::proto;

/// Argo's own limit.
const DEPTH: usize = 100;
const LOCKED: &str =
    "the plan does not know who holds a semaphore or mutex, so these can start later than planned";
const ESTIMATED: &str = "the items of their loop are only known at run time";

pub struct Expansion {
    pub entrypoint: Call,
    pub tasks: Tasks,
    pub links: Vec<Link>,
}

impl Expansion {
    pub fn of(
        objects: &Objects,
        import: &Import,
        history: &History,
        warnings: &mut Vec<String>,
    ) -> Result<Self, FormatError> {
        let (spec, budget) = (&objects.spec, Budget::new());
        let globals = parameters::globals(objects, &budget)?;
        let mut expander = Expander {
            spec,
            library: Library::new(objects, &budget)?,
            history,
            estimator: Estimator::new(&import.records, &import.defaults, std::iter::empty()),
            lengths: Lengths::new(&import.loop_lengths, objects.workflow(), history),
            globals: &globals,
            stack: Vec::new(),
            estimates: 0,
            pods: PodCache::default(),
            tasks: Tasks::new(&import.defaults),
            links: Vec::new(),
            notes: Notes::default(),
            calls: 0,
            edges: 0,
        };
        if !is_set(&spec["entrypoint"]) {
            return Err(FormatError::field("the workflow", "it has no entrypoint"));
        }
        if is_set(&spec["synchronization"]) {
            expander.notes.add(LOCKED, "");
        }
        let caller =
            serde_json::json!({"template": spec["entrypoint"], "arguments": spec["arguments"]});
        let (entrypoint, _) = expander.call(&caller, None, &globals, "", &[])?;
        expander.leave_hooks(spec, "")?;
        let Expander { tasks, links, notes, lengths, estimator, .. } = expander;
        estimator.finish(warnings);
        warnings.extend(notes.warnings().chain(lengths.warnings()));
        Ok(Self { entrypoint, tasks, links })
    }
}

/// The tasks whose end marks the end of a call. Empty if it has no tasks.
type Exits = Vec<usize>;

struct Expander<'a> {
    spec: &'a Value,
    library: Library<'a>,
    history: &'a History,
    estimator: Estimator<'a>,
    lengths: Lengths<'a>,
    globals: &'a Scope<'a>,
    /// The groups around the current call, outermost first.
    stack: Vec<Arc<Template>>,
    /// How many of the loops around it have an estimated length.
    estimates: usize,
    pods: PodCache,
    tasks: Tasks,
    links: Vec<Link>,
    notes: Notes,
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
        scope.spend(path.len())?;
        let start = self.tasks.len();
        let (body, exits) = if scope.rules_out(&caller["when"])? {
            (Body::Skipped, Exits::new())
        } else if let Some(template) = self.template(caller, inline, scope, path)? {
            let inputs = parameters::inputs(&template, caller, scope, self.globals)?;
            let outer = if template.origin == Origin::Inline { scope } else { self.globals };
            let mut inner = outer.inner();
            inputs.into_iter().for_each(|(tag, value)| inner.set(tag, value));
            if is_set(&template.effective["synchronization"]) {
                self.notes.add(LOCKED, path);
            }
            if matches!(template.kind, Kind::Group(_))
                && retries::strategy(&template, self.spec).is_some()
            {
                retries::bind(0, &mut inner);
            }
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
        let attempts = match self.pods.get(template, self.stack.last(), self.spec, scope)? {
            Ok(attempts) => attempts,
            Err(Refusal::Invalid(problem)) => return Err(blame(path, problem)),
            Err(Refusal::Left(reason)) => {
                self.leave(reason, path);
                return Ok((Body::Unplanned, Exits::new()));
            }
        };
        let pod = Arc::clone(&attempts.first);
        let work = pod.task.work.or_else(|| self.history.seconds(path, &template.name));
        let task = self.tasks.len();
        let mut message = proto::Task { id: task_id(path), work, ..pod.task.clone() };
        if message.kind.is_empty() {
            scope.spend(template.task_kind.len())?;
            message.kind.clone_from(&template.task_kind);
        }
        self.estimator.complete(&mut message);
        let pin = attempts.pin(template, &self.stack, self.spec);
        let pin = if self.estimates > 0 { Pin::Impossible(ESTIMATED) } else { pin };
        self.tasks.add(message, attempts, pin)?;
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
        let targets = graph.targets(&target).map_err(|problem| blame(path, problem))?;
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
            return Ok((Runs { calls: vec![call], ..Runs::default() }, exits));
        }
        if scope.rules_out(&caller["when"])? {
            return Ok(Default::default());
        }
        let known = items::of(caller, scope, &owner(path))?;
        let around = self.stack.last().map_or(&Value::Null, |group| &group.written);
        let length = match &known {
            Some(items) => Some(items.len()),
            None => self.lengths.of(path, &member.name, around, scope)?,
        };
        let Some(length) = length else {
            self.leave("the items are only known at run time (--items, --history)", path);
            return Ok(Default::default());
        };
        self.count_calls(length)?;
        let is_estimate = known.is_none();
        let items = known.unwrap_or_else(|| vec![UNKNOWN.into(); length]);
        self.estimates += usize::from(is_estimate);
        let (mut calls, mut exits) = (Vec::new(), Exits::new());
        for (index, item) in items.iter().enumerate() {
            let mut scope = scope.inner();
            let path = format!("{path}({index}:{})", items::bind(item.clone(), &mut scope)?);
            let (call, own) = self.call(caller, inline, &scope, &path, after)?;
            calls.push(call);
            exits.extend(own);
        }
        self.estimates -= usize::from(is_estimate);
        Ok((Runs { items, calls, is_estimate }, exits))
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
            self.notes.leave("exit handlers and hooks run outside the graph", &path);
        }
        Ok(())
    }

    fn leave(&mut self, reason: &str, path: &str) {
        self.tasks.has_gaps = true;
        self.notes.leave(reason, path);
    }

    fn count_calls(&mut self, calls: usize) -> Result<(), FormatError> {
        self.calls = self.calls.saturating_add(calls);
        if self.calls > CALLS { Err(TOO_MANY_CALLS) } else { Ok(()) }
    }

    fn count_edges(&mut self, edges: usize) -> Result<(), FormatError> {
        self.edges += edges;
        if self.edges > LINKS { Err(TOO_MANY_LINKS) } else { Ok(()) }
    }
}

fn owner(path: &str) -> String {
    format!("task {:?}", task_id(path))
}

fn blame(path: &str, problem: String) -> FormatError {
    FormatError::field(owner(path), problem)
}
