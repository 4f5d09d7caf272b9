//! Puts a workflow together one task at a time, so that no reader holds a second copy of it.

use std::collections::BTreeMap;

use super::history::Estimator;
use super::{FormatError, Import, Imported};
use crate::model::{self, InputError, Storage, limits};
use crate::proto::{self, TaskIntake};

pub struct Builder<'a> {
    import: &'a Import,
    estimator: Estimator<'a>,
    intake: TaskIntake,
    tasks: Vec<model::Task>,
    /// Ends with the last task that has a command.
    commands: Vec<String>,
    slurm: BTreeMap<usize, Box<proto::SlurmSettings>>,
}

impl<'a> Builder<'a> {
    /// `names` has the id and the kind of each task to come.
    pub fn new<'n>(import: &'a Import, names: impl Iterator<Item = (&'n str, &'n str)>) -> Self {
        Self {
            import,
            tasks: Vec::with_capacity(names.size_hint().0),
            estimator: Estimator::new(&import.records, &import.defaults, names),
            intake: TaskIntake::new(&import.defaults),
            commands: Vec::new(),
            slurm: BTreeMap::new(),
        }
    }

    /// What the task leaves open comes from the history, or else from the defaults.
    pub fn add(&mut self, mut task: proto::Task) -> Result<(), FormatError> {
        // Checked this early because readers look ids up once for each edge.
        if task.id.len() > limits::NAME_BYTES {
            return Err(InputError::BadName { kind: "task", position: self.tasks.len() + 1 }.into());
        }
        self.estimator.complete(&mut task);
        if !task.command.is_empty() {
            self.commands.resize(self.tasks.len(), String::new());
            self.commands.push(std::mem::take(&mut task.command));
        }
        self.slurm.extend(task.slurm.take().map(|settings| (self.tasks.len(), settings)));
        self.tasks.push(self.intake.take(task)?);
        Ok(())
    }

    /// `edges` are `(from, to, bytes)`, and `warnings` are the reader's own.
    pub fn finish<'e>(
        mut self,
        name: &str,
        storage: Storage,
        edges: impl IntoIterator<Item = (&'e str, &'e str, u64)>,
        mut warnings: Vec<String>,
    ) -> Result<Imported, FormatError> {
        if !self.commands.is_empty() {
            self.commands.resize(self.tasks.len(), String::new());
        }
        self.estimator.finish(&mut warnings);
        self.intake.finish(&mut warnings);
        let storage = self.import.storage.unwrap_or(storage);
        let workflow = model::Workflow::new(name, storage, self.tasks, edges)?;
        let records = self.import.records.clone();
        Ok(Imported {
            workflow,
            commands: self.commands,
            slurm: self.slurm,
            warnings,
            records,
            argo: None,
        })
    }
}
