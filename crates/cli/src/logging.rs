//! The service's log, on standard error.

use std::io::{self, IsTerminal};

use tagward_server::settings::{LogFormat, LogSettings};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

pub(crate) fn start(settings: &LogSettings) {
    // Libraries may log what they send, secrets included, so only their warnings are shown.
    let filter = Targets::new().with_target("tagward", settings.level).with_default(settings.level.min(Level::WARN));
    let (registry, lines) = (tracing_subscriber::registry().with(filter), fmt::layer().with_writer(io::stderr));
    match settings.format {
        LogFormat::Text => registry.with(lines.with_target(false).with_ansi(io::stderr().is_terminal())).init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true).with_span_list(false)).init(),
    }
}
