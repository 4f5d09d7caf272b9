//! Commands that talk to a running service.

mod connection;
mod kinds;
mod nodes;
mod show;
mod tasks;
mod workflows;

pub use connection::{Client, ConnectionArgs};

use std::io;

use super::{Failure, Stdout, print};
use crate::formats::output::write_json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List or change the service's nodes
    Nodes(nodes::Args),
    /// Hand a workflow to the service
    Submit(workflows::Submit),
    /// Show the service's workflows, one of them, or one task
    Status(workflows::Status),
    /// Follow a workflow until it ends
    Watch(workflows::Watch),
    /// Tell the service what happened to tasks
    Report(tasks::Report),
    /// Add tasks to a submitted workflow
    Add(tasks::Add),
    /// Show what the service has learnt; with --output json, write it as a file for --history
    Kinds(kinds::Args),
    /// Make the service forget a workflow
    Delete(workflows::Delete),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Nodes(args) => args.run().await,
            Self::Submit(args) => args.run().await,
            Self::Status(args) => args.run().await,
            Self::Watch(args) => args.run().await,
            Self::Report(args) => args.run().await,
            Self::Add(args) => args.run().await,
            Self::Kinds(args) => args.run().await,
            Self::Delete(args) => args.run().await,
        }
    }
}

/// The flags of every such command.
#[derive(clap::Args)]
struct Call {
    /// The form of the answer
    #[arg(long, short, value_enum, default_value_t = Output::Table, help_heading = "Options")]
    output: Output,
    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Output {
    Table,
    Json,
}

impl Call {
    async fn connect(&self) -> Result<Client, Failure> {
        self.connection.connect().await
    }

    fn show<T: serde::Serialize>(
        &self,
        answer: &T,
        table: impl FnOnce(&T, &mut Stdout) -> io::Result<()>,
    ) -> Result<(), Failure> {
        print(|out| match self.output {
            Output::Table => table(answer, out),
            Output::Json => write_json(answer, out),
        })
    }
}
