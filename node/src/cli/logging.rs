//! Log lines on standard error, as `[2026-01-31T12:00:00.123Z INFO  target] text`.

use std::fmt;
use std::time::SystemTime;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::Flavour;

pub(super) fn level(flavour: Flavour, verbosity: u8) -> Level {
    match (flavour, verbosity) {
        (Flavour::Narwhal, 0 | 1) => Level::WARN,
        (Flavour::Narwhal, 2) | (Flavour::Mrv, 0) => Level::INFO,
        (Flavour::Narwhal, 3) | (Flavour::Mrv, 1) => Level::DEBUG,
        _ => Level::TRACE,
    }
}

pub fn init(level: Level) {
    // A log that cannot be written must not stop a validator.
    tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_max_level(level)
        .with_writer(std::io::stderr)
        .event_format(Line)
        .init();
}

struct Line;

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (time, about) = (
            humantime::format_rfc3339_millis(SystemTime::now()),
            event.metadata(),
        );
        write!(
            writer,
            "[{time} {:<5} {}] ",
            about.level().as_str(),
            about.target()
        )?;
        context
            .field_format()
            .format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
