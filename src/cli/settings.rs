//! Every flag is also a key of the settings file and a `DAGSTOW_*` variable.
//!
//! Those become further arguments, so that a setting is declared, documented and checked once.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, Command};
use config::{Config, ConfigError, Environment, FileFormat, Value, ValueKind};

use super::{Failure, inputs};

pub const HELP: &str = "Every flag can also be set in the --config file (grpc_addr) or the \
    environment (DAGSTOW_GRPC_ADDR). Flags beat the environment, which beats the file.\n\n\
    Exit status: 0 done, 1 failed, 2 bad input, 3 no plan.";
const PREFIX: &str = "DAGSTOW";

/// Adds to `arguments` the settings that they leave out.
pub fn complete(
    command: fn() -> Command,
    mut arguments: Vec<OsString>,
) -> Result<Vec<OsString>, Failure> {
    let environment = environment()?;
    if environment.is_empty()
        && !arguments.iter().any(|word| word.to_string_lossy().starts_with("--config"))
    {
        return Ok(arguments);
    }
    let mut command = command().ignore_errors(true);
    let Ok(matches) = command.try_get_matches_from_mut(&arguments) else { return Ok(arguments) };
    let (mut leaf, mut given) = (&command, &matches);
    while let Some((name, inner)) = given.subcommand()
        && let Some(subcommand) = leaf.find_subcommand(name)
    {
        (leaf, given) = (subcommand, inner);
    }
    let path = matches.get_one::<PathBuf>("config").cloned();
    let path = path.or_else(|| environment.get("config").map(|path| path.to_string().into()));
    let file = path.as_deref().map(|path| file(path, &command)).transpose()?.unwrap_or_default();

    let mut added = Vec::new();
    for flag in leaf.get_arguments() {
        let Some(key) = key(flag) else { continue };
        let (origin, value) = match (environment.get(&key), file.get(&key).zip(path.as_ref())) {
            _ if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) => {
                continue;
            }
            (Some(value), _) => (format!("{PREFIX}_{}", key.to_uppercase()), value),
            (None, Some((value, path))) => (format!("{}: {key}", path.display()), value),
            (None, None) => continue,
        };
        added.extend(
            spell(flag, value).map_err(|problem| Failure::Usage(format!("{origin}: {problem}")))?,
        );
    }
    let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
    arguments.splice(end..end, added.into_iter().map(Into::into));
    Ok(arguments)
}

fn key(flag: &Arg) -> Option<String> {
    let long = flag.get_long().filter(|long| !["help", "version"].contains(long))?;
    Some(long.replace('-', "_"))
}

/// Unknown variables are passed over: Kubernetes makes some up for a Service called dagstow.
fn environment() -> Result<BTreeMap<String, Value>, Failure> {
    let text =
        |(key, value): (OsString, OsString)| key.into_string().ok().zip(value.into_string().ok());
    let variables = Some(std::env::vars_os().filter_map(text).collect());
    let source = Environment::with_prefix(PREFIX).ignore_empty(true).source(variables);
    flatten(source).map_err(|error| Failure::Usage(format!("the environment: {error}")))
}

fn file(path: &Path, command: &Command) -> Result<BTreeMap<String, Value>, Failure> {
    let source = inputs::load(path)?;
    if source.bytes.trim_ascii().is_empty() {
        return Ok(BTreeMap::new());
    }
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    let format = match extension.to_str() {
        Some("toml") => FileFormat::Toml,
        Some("json") => FileFormat::Json,
        _ => FileFormat::Yaml,
    };
    let refusal = |problem| Failure::Usage(format!("{}: {problem}", source.name));
    let settings = flatten(config::File::from_str(&source.text()?, format));
    let settings = settings.map_err(|error| refusal(error.to_string()))?;
    match settings.keys().find(|key| !knows(command, key)) {
        Some(key) => Err(refusal(format!("{key:?} is not a setting; `dagstow help` lists them"))),
        None => Ok(settings),
    }
}

fn flatten(
    source: impl config::Source + Send + Sync + 'static,
) -> Result<BTreeMap<String, Value>, ConfigError> {
    let table = Config::builder().add_source(source).build()?.cache.into_table()?;
    Ok(table
        .into_iter()
        .map(|(key, value)| (key.to_lowercase().replace('-', "_"), value))
        .collect())
}

fn knows(command: &Command, wanted: &str) -> bool {
    command.get_arguments().any(|flag| key(flag).as_deref() == Some(wanted))
        || command.get_subcommands().any(|subcommand| knows(subcommand, wanted))
}

/// The arguments that give `flag` this value. They are tried alone, so that an error has an origin.
fn spell(flag: &Arg, value: &Value) -> Result<Vec<String>, String> {
    let long = flag.get_long().unwrap_or_default();
    if !flag.get_action().takes_values() {
        let is_set = value.clone().into_bool().map_err(|_| "it must be true or false")?;
        return Ok(is_set.then(|| format!("--{long}")).into_iter().collect());
    }
    let values = match &value.kind {
        ValueKind::Nil => Vec::new(),
        ValueKind::Array(items) => items.iter().map(Value::to_string).collect(),
        ValueKind::Table(pairs) => {
            pairs.iter().map(|(key, value)| format!("{key}={value}")).collect()
        }
        _ => vec![value.to_string()],
    };
    let arguments: Vec<_> = values.iter().map(|value| format!("--{long}={value}")).collect();
    let alone = Arg::new("value")
        .long(long.to_owned())
        .action(flag.get_action().clone())
        .value_delimiter(flag.get_value_delimiter())
        .value_parser(flag.get_value_parser().clone());
    let trial =
        Command::new(PREFIX).no_binary_name(true).arg(alone).try_get_matches_from(&arguments);
    trial.map(|_| arguments).map_err(|error| {
        let message = error.to_string();
        let cause = message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        cause.split_whitespace().collect::<Vec<_>>().join(" ")
    })
}
