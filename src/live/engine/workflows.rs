//! Workflows come, grow and go.

use std::collections::HashSet;
use std::sync::Arc;

use super::Engine;
use crate::live::state::{Head, Row, Serial, Spec};
use crate::live::{Addition, Cause, LiveError, Pace, Run, Submission, TaskState};
use crate::model::{Edge, InputError, TaskId, Workflow, limits};

impl Engine {
    /// Submitting the same workflow again changes nothing, even after tasks were added to it.
    pub fn submit(&mut self, submission: Submission, now: f64) -> Result<Serial, LiveError> {
        let name = submission.workflow.name();
        if !(1..=limits::NAME_BYTES).contains(&name.len()) {
            return Err(InputError::BadName { kind: "workflow", position: 1 }.into());
        }
        if let Ok(run) = self.state.run(name) {
            let conflict = || LiveError::Conflict { kind: "workflow", name: name.to_owned() };
            return repeats(&run.spec, &submission).then_some(run.serial).ok_or_else(conflict);
        }
        let tasks = submission.workflow.tasks().len();
        let unplanned = self.due.iter().filter(|&&serial| self.run(serial).head.revision == 0);
        check_limit("workflows", self.state.runs.len() + 1, self.settings.max_workflows)?;
        check_limit("unplanned workflows", unplanned.count() + 1, self.settings.max_unplanned)?;
        self.check_room_for(tasks)?;

        self.state.last_serial += 1;
        let serial = self.state.last_serial;
        Arc::make_mut(&mut self.state.names).insert(name.into(), serial);
        let (pace, seniority) = (submission.pace, serial as i64);
        let head = Head { pace, seniority, submitted_at: now, origin: now, ..Head::default() };
        let mut run = Run::new(serial, Spec::new(submission, tasks), head);
        add_rows(&mut run, tasks, None);
        self.ledger.open(&run);
        self.state.runs.insert(serial, Arc::new(run));
        self.call_for_repair(serial, "the workflow was submitted".to_owned());
        Ok(serial)
    }

    pub fn add_tasks(&mut self, name: &str, addition: Addition, now: f64) -> Result<(), LiveError> {
        let run = self.state.run(name)?.clone();
        let Some(submission) = extend(&run, addition)? else { return Ok(()) };
        let added = submission.workflow.tasks().len() - run.workflow().tasks().len();
        self.check_room_for(added)?;

        let serial = run.serial;
        let run = super::run_mut(&mut self.state, serial);
        run.spec = Arc::new(Spec::new(submission, run.spec.submitted_tasks));
        add_rows(run, added, Some(Cause::Added));
        (run.head.finished_at, run.head.deviated) = (None, true);
        self.ledger.open(run);
        let has_failed =
            |row: &Row| matches!(row.state, TaskState::Abandoned | TaskState::Cancelled);
        let failed =
            run.rows.iter().filter(|(_, row)| has_failed(row)).map(|(task, _)| task).collect();
        self.cancel_descendants(serial, failed, now);
        self.conclude_if_over(serial, now);
        self.call_for_repair(serial, "tasks were added".to_owned());
        Ok(())
    }

    /// Frees the workflow's room at once. Returns whether it existed.
    pub fn delete(&mut self, name: &str) -> bool {
        let Some(&serial) = self.state.names.get(name) else { return false };
        Arc::make_mut(&mut self.state.names).remove(name);
        self.state.runs.remove(&serial);
        self.ledger.close(serial);
        self.watches.remove(&serial);
        self.due.remove(&serial);
        true
    }

    fn check_room_for(&self, tasks: usize) -> Result<(), LiveError> {
        let held: usize = self.state.runs.values().map(|run| run.workflow().tasks().len()).sum();
        check_limit("tasks in all workflows", held + tasks, self.settings.max_tasks)
    }
}

fn check_limit(what: &'static str, count: usize, limit: usize) -> Result<(), LiveError> {
    if count <= limit { Ok(()) } else { Err(LiveError::Limit { what, limit }) }
}

fn add_rows(run: &mut Run, count: usize, displaced: Option<Cause>) {
    let row = Row {
        dormant: run.head.pace == Pace::Requested,
        position: u32::MAX,
        arrived: run.head.clock,
        touched: run.head.revision,
        displaced,
        ..Row::default()
    };
    (0..count).for_each(|_| run.push(row.clone()));
}

/// Whether `again` is what `spec` began as.
fn repeats(spec: &Spec, again: &Submission) -> bool {
    let (known, count) = (&spec.submission, spec.submitted_tasks);
    let edges = |workflow: &Workflow| {
        let early = workflow.dag().edges().filter(|edge| edge.from.max(edge.to).index() < count);
        early.map(|edge| (edge.from, edge.to, edge.bytes)).collect::<HashSet<_>>()
    };
    (known.options, known.pace, &known.owner) == (again.options, again.pace, &again.owner)
        && known.workflow.storage() == again.workflow.storage()
        && known.workflow.tasks().raw[..count] == again.workflow.tasks().raw
        && (0..count).all(|task| command(&known.commands, task) == command(&again.commands, task))
        && edges(&known.workflow) == edges(&again.workflow)
}

fn command(commands: &[String], task: usize) -> &str {
    commands.get(task).map_or("", String::as_str)
}

/// The submission with `addition`, unless that holds nothing new.
fn extend(run: &Run, addition: Addition) -> Result<Option<Submission>, LiveError> {
    let (known, old) = (&run.spec.submission, run.workflow());
    let (mut tasks, mut commands) = (old.tasks().raw.clone(), known.commands.clone());
    for (index, task) in addition.tasks.into_iter().enumerate() {
        let given = command(&addition.commands, index);
        match run.spec.find(&task.id) {
            Some(same) if *old.task(same) == task && command(&commands, same.index()) == given => {}
            Some(_) => return Err(LiveError::Conflict { kind: "task", name: task.id }),
            None => {
                if !given.is_empty() {
                    commands.resize(tasks.len(), String::new());
                    commands.push(given.to_owned());
                }
                tasks.push(task);
            }
        }
    }
    let named = |edge: Edge| (run.id(edge.from), run.id(edge.to), edge.bytes);
    let mut edges: Vec<_> = old.dag().edges().map(named).collect();
    let present: HashSet<_> = edges.iter().copied().collect();
    let given = addition.edges.iter().map(|(from, to, bytes)| (&**from, &**to, *bytes));
    for edge in given.filter(|edge| !present.contains(edge)) {
        let has_left = |task: TaskId| run.rows[task].state != TaskState::Pending;
        if run.spec.find(edge.1).is_some_and(has_left) {
            let reason = "is no longer pending, so it cannot get another input".to_owned();
            return Err(LiveError::Precondition { task: edge.1.to_owned(), reason });
        }
        edges.push(edge);
    }
    if (tasks.len(), edges.len()) == (old.tasks().len(), old.dag().edge_count()) {
        return Ok(None);
    }
    let workflow = Workflow::new(old.name(), old.storage(), tasks, edges)?;
    let (owner, warnings) = (known.owner.clone(), known.warnings.clone());
    Ok(Some(Submission { workflow, commands, owner, warnings, ..*known }))
}
