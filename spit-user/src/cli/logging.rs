//! The log, on standard error. `SPIT_LOG=debug` adds each stopped call and the programs' diagnostics.

use crate::config::LogFormat;
use std::{fmt, io};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

/// The message alone. Its fields repeat it, and are for JSON.
struct Plain {
    is_timed: bool,
}

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if self.is_timed {
            write!(writer, "{:.0} ", jiff::Timestamp::now())?;
        }
        match *event.metadata().level() {
            Level::ERROR => writer.write_str("error: ")?,
            Level::WARN => writer.write_str("warning: ")?,
            _ => {}
        }
        let mut written: fmt::Result = Ok(());
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                written = writeln!(writer, "{value:?}");
            }
        });
        written
    }
}

/// `format` is the daemon's. Other commands only warn.
pub fn start(format: Option<LogFormat>) {
    let level: Level =
        std::env::var("SPIT_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    // The libraries would log raw text from the network, and what they connect with.
    let ours = Targets::new().with_target("spit", level);
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .log_internal_errors(false);
    if format == Some(LogFormat::Json) {
        log.json().flatten_event(true).with_target(false).finish().with(ours).init();
    } else {
        // The journal adds its own times.
        log.event_format(Plain {
            is_timed: format.is_some() && std::env::var_os("JOURNAL_STREAM").is_none(),
        })
        .finish()
        .with(ours)
        .init();
    }
}
