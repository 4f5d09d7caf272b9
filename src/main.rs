//! The `dagstow` command.

fn main() -> std::process::ExitCode {
    dagstow::cli::main()
}
