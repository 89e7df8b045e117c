//! What commands print: JSON or text for people, tables, and errors.

use std::{
    fmt::Display,
    io::{self, Write},
};

use anstyle::{AnsiColor, Style};
use serde::Serialize;
use tagward_core::Verdict;

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();

/// How a command ended, if not with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Success,
    /// A refusal, or a failed test.
    Refused,
}

impl Status {
    pub(crate) fn of(success: bool) -> Self {
        if success { Self::Success } else { Self::Refused }
    }
}

/// The output format that the user asked for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a result as one line of JSON, or else as `text`.
    pub(crate) fn show<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        if self.json { print(serde_json::to_string(value)? + "\n") } else { print(text(value)) }
    }
}

/// Writes to standard output, with colour only on a terminal. A closed pipe, as with `head`, is not an error.
pub(crate) fn print(text: impl Display) -> anyhow::Result<()> {
    let mut out = anstream::stdout().lock();
    match out.write_all(text.to_string().as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// Writes a line to standard error.
pub(crate) fn tell(text: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(anstream::stderr(), "{text}");
}

pub(crate) fn report(error: &anyhow::Error) {
    tell(format_args!("{BAD}error:{BAD:#} {error:#}"));
}

pub(crate) fn verdict(verdict: Verdict) -> String {
    let style = if verdict == Verdict::Allow { GOOD } else { BAD };
    format!("{style}{verdict}{style:#}")
}

/// "1 row", "2 rows".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Escapes the control characters in untrusted text, so that it cannot move the cursor or start a line.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Columns under their headings. An empty cell shows as `-`.
pub(crate) fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let cell = |text: String| if text.is_empty() { "-".to_owned() } else { printable(&text) };
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(cell)).collect();
    let mut widths = headings.map(str::len);
    for row in &rows {
        widths.iter_mut().zip(row).for_each(|(width, text)| *width = text.chars().count().max(*width));
    }
    let line = |row: &[String; N]| {
        let cells: Vec<String> = row.iter().zip(widths).map(|(text, width)| format!("{text:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    let head = format!("{BOLD}{}{BOLD:#}\n", line(&headings.map(str::to_owned)));
    rows.iter().fold(head, |table, row| table + &line(row) + "\n")
}

/// A time to the second, in UTC.
pub(crate) fn time(time: jiff::Timestamp) -> String {
    format!("{time:.0}")
}
