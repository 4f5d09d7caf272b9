use std::fmt;
use std::io;

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{self, FormatEvent, FormatFields, Writer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::formats::output::text::plain;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "General")]
pub struct Args {
    /// The form of what goes to standard error
    #[arg(long, global = true, value_enum, default_value_t = Format::Text)]
    log_format: Format,
    /// off, error, warn, info, debug or trace
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Args {
    /// A service's lines have a time; a command's read like those of any other.
    pub fn install(&self, is_service: bool) {
        let layer =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let one_line = format::debug_fn(|out, field, value| {
            let value = format!("{value:?}");
            match field.name() {
                "message" => write!(out, "{}", plain(&value)),
                name => write!(out, "{name}={}", plain(&value)),
            }
        });
        let text = |layer: tracing_subscriber::fmt::Layer<_, _, _, _>| {
            layer.fmt_fields(one_line.delimited(" "))
        };
        let layer = match self.log_format {
            Format::Json => layer.json().flatten_event(true).boxed(),
            Format::Text if is_service => text(layer.with_ansi(false).with_target(false)).boxed(),
            Format::Text => text(layer).event_format(Brief).boxed(),
        };
        // A simulation's engine has much to say, but none of it happened.
        let is_quiet = !is_service && self.log_level <= LevelFilter::INFO;
        let of_engine =
            if is_quiet { self.log_level.min(LevelFilter::ERROR) } else { self.log_level };
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::WARN))
            .with_target(env!("CARGO_CRATE_NAME"), self.log_level)
            .with_target(concat!(env!("CARGO_CRATE_NAME"), "::live"), of_engine);
        tracing_subscriber::registry().with(layer).with(filter).init();
    }
}

struct Brief;

impl<S, N> FormatEvent<S, N> for Brief
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<S, N>,
        mut out: Writer,
        event: &Event,
    ) -> fmt::Result {
        match *event.metadata().level() {
            Level::ERROR => out.write_str("error: ")?,
            Level::WARN => out.write_str("warning: ")?,
            _ => {}
        }
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
