//! Flags, settings and wiring.

mod check;
mod explain;
mod failure;
mod folder;
mod generate;
mod inputs;
mod logging;
mod plan;
mod remote;
mod serve;
mod settings;
mod simulate;
mod slurm;
mod store;

use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::failure::Failure;

#[derive(Parser)]
#[command(version, about, after_help = settings::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// A TOML, YAML or JSON file of settings
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    config: Option<PathBuf>,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Map a workflow onto a cluster
    Plan(plan::Args),
    /// Prove that a plan stays within every node, whatever the runtimes
    Check(check::Args),
    /// Say why a task is on its node and not on another
    Explain(explain::Args),
    /// Replay a workflow with wrong estimates and failing nodes, beside two plain dispatchers
    Simulate(simulate::Args),
    /// Write a seeded workflow or one of the paper's clusters
    #[command(subcommand)]
    Generate(generate::Command),
    /// Run the scheduler service
    Serve(Box<serve::Args>),
    #[command(flatten)]
    Remote(remote::Command),
    /// Back up and restore the service's state
    #[command(subcommand)]
    Store(store::Command),
    /// Drive a Slurm cluster
    #[command(subcommand)]
    Slurm(slurm::Command),
    /// Write a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `dagstow` command.
pub fn main() -> ExitCode {
    let outcome = settings::complete(Cli::command, std::env::args_os().collect())
        .map(Cli::parse_from)
        .and_then(run);
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(cli: Cli) -> Result<(), Failure> {
    cli.logging.install(matches!(cli.command, Command::Serve(_)));
    match cli.command {
        Command::Plan(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Explain(args) => args.run(),
        Command::Simulate(args) => args.run(),
        Command::Generate(command) => command.run(),
        Command::Serve(args) => args.run(),
        Command::Remote(command) => block_on(command.run()),
        Command::Store(command) => command.run(),
        Command::Slurm(command) => command.run(),
        Command::Completions { shell } => {
            // The generator would panic on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dagstow", &mut script);
            print(|out| out.write_all(&script))
        }
    }
}

type Stdout = BufWriter<StdoutLock<'static>>;

/// Writes a result to standard output.
fn print<T, E>(write: impl FnOnce(&mut Stdout) -> Result<T, E>) -> Result<T, Failure>
where
    Failure: From<E>,
{
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let value = write(&mut out)?;
    out.flush().map_err(Failure::Output)?;
    Ok(value)
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

/// Only commands that use the network pay for a runtime.
fn block_on(future: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(Failure::runtime)?.block_on(future)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }
}
