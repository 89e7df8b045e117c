//! What an import has to say, each thing with its file and line.

use std::fmt;
use std::ops::RangeInclusive;

use crate::syntax::SyntaxError;
use crate::text::Lines;

/// One thing that an import has to say.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remark {
    /// How much it matters.
    pub severity: Severity,
    /// The name of the source that it is about.
    pub file: Option<String>,
    /// The line in that source.
    pub line: Option<usize>,
    /// What happened.
    pub message: String,
}

/// How much a [`Remark`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Nothing is lost, but it is worth knowing.
    Note,
    /// The result may decide otherwise than the source did. A strict import makes it an error.
    Warning,
    /// There is no result.
    Error,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.severity {
            Severity::Note => "note: ",
            Severity::Warning => "warning: ",
            Severity::Error => "error: ",
        })?;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.message)
    }
}

/// A source, decoded.
#[derive(Clone, Copy)]
pub(super) struct File<'a> {
    pub(super) index: usize,
    pub(super) name: &'a str,
    pub(super) text: &'a str,
    /// For a sheet of a workbook: what its text does not show, sorted by row. Otherwise empty.
    pub(super) marks: &'a [Mark],
}

/// Something about a row of a workbook that its values do not show.
pub(super) struct Mark {
    /// The offset of the row in the sheet's text.
    pub(super) at: usize,
    /// The cells that cannot be trusted. `None` is about the whole row, and is only a warning.
    pub(super) columns: Option<RangeInclusive<usize>>,
    pub(super) message: String,
}

impl File<'_> {
    pub(super) fn spot(&self, at: usize) -> Spot {
        Spot { file: self.index, at }
    }

    /// Reports the marks of the row at this offset, except those on cells that are not `used`.
    /// Returns whether the row can be read.
    pub(super) fn check_row(&self, at: usize, used: impl Fn(usize) -> bool, report: &mut Report<'_>) -> bool {
        let from = self.marks.partition_point(|mark| mark.at < at);
        for mark in self.marks.iter().skip(from).take_while(|mark| mark.at == at) {
            match mark.columns.clone().map(|mut columns| columns.any(&used)) {
                None => report.warn(self.spot(at), &mark.message),
                Some(false) => {}
                Some(true) => {
                    report.error(self.spot(at), &mark.message);
                    return false;
                }
            }
        }
        true
    }
}

/// A byte in one of the sources.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Spot {
    pub(super) file: usize,
    pub(super) at: usize,
}

pub(super) struct Report<'a> {
    files: &'a [File<'a>],
    strict: bool,
    stopped: bool,
    said: Vec<(Option<Spot>, Severity, String)>,
    /// How many notes, warnings and errors there were, kept or not.
    counts: [usize; 3],
    progress: &'a dyn Fn(f64),
    shown: Spot,
}

impl<'a> Report<'a> {
    /// Of each severity. Past it they are only counted, or a hostile file could fill the memory with them.
    const MOST: usize = 10_000;
    const PROGRESS_STEP: usize = 1 << 18;

    pub(super) fn new(files: &'a [File<'a>], strict: bool, progress: &'a dyn Fn(f64)) -> Self {
        Self { files, strict, stopped: false, said: Vec::new(), counts: [0; 3], progress, shown: Spot::default() }
    }

    fn say(&mut self, severity: Severity, spot: Option<Spot>, message: String) {
        if let Some(count) = self.counts.get_mut(severity as usize) {
            *count += 1;
            if *count <= Self::MOST {
                self.said.push((spot, severity, message));
            }
        }
    }

    pub(super) fn note(&mut self, spot: impl Into<Option<Spot>>, message: impl Into<String>) {
        self.say(Severity::Note, spot.into(), message.into());
    }

    pub(super) fn warn(&mut self, spot: impl Into<Option<Spot>>, message: impl Into<String>) {
        self.say(if self.strict { Severity::Error } else { Severity::Warning }, spot.into(), message.into());
    }

    pub(super) fn error(&mut self, spot: impl Into<Option<Spot>>, message: impl Into<String>) {
        self.stopped = true;
        self.say(Severity::Error, spot.into(), message.into());
    }

    /// Passes on what was read from a file, or reports why it could not be.
    pub(super) fn parsed<T>(&mut self, file: &File<'_>, result: Result<T, SyntaxError>) -> Option<T> {
        result.map_err(|error| self.error(file.spot(error.at), error.message)).ok()
    }

    /// Whether going on makes no sense. A strict import goes on after a warning, to name them all.
    pub(super) fn stopped(&self) -> bool {
        self.stopped
    }

    pub(super) fn failed(&self) -> bool {
        matches!(self.counts, [_, _, errors] if errors > 0)
    }

    /// Tells whoever watches how far the reading has come.
    pub(super) fn reached(&mut self, spot: Spot) {
        if spot.file != self.shown.file || spot.at >= self.shown.at + Self::PROGRESS_STEP {
            self.shown = spot;
            let size = |files: usize| self.files.iter().take(files).map(|file| file.text.len()).sum::<usize>();
            (self.progress)((size(spot.file) + spot.at) as f64 / size(usize::MAX).max(1) as f64);
        }
    }

    /// In the order of the files, then what concerns them all.
    pub(super) fn into_remarks(mut self) -> Vec<Remark> {
        self.said.sort_by(|a, b| (a.0.is_none(), a).cmp(&(b.0.is_none(), b)));
        self.said.dedup();
        let mut lines: Vec<_> = self.files.iter().map(|file| (file.name, Lines::new(file.text))).collect();
        let mut remarks = Vec::new();
        for (spot, severity, message) in self.said {
            let place = spot.and_then(|spot| {
                lines.get_mut(spot.file).map(|(name, lines)| ((*name).to_owned(), lines.position(spot.at).line))
            });
            let (file, line) = place.unzip();
            remarks.push(Remark { severity, file, line, message: crate::text::printable(&message, 2000) });
        }
        for (severity, count) in [Severity::Note, Severity::Warning, Severity::Error].into_iter().zip(self.counts) {
            if count > Self::MOST {
                let message = format!("and {} more, which are not listed", count - Self::MOST);
                remarks.push(Remark { severity, file: None, line: None, message });
            }
        }
        remarks
    }
}

/// Why something in a source cannot be used, as it is told to the user.
pub(super) struct Flaw(pub(super) String);

impl From<String> for Flaw {
    fn from(message: String) -> Self {
        Self(message)
    }
}

impl From<&str> for Flaw {
    fn from(message: &str) -> Self {
        Self(message.to_owned())
    }
}

impl From<tagward_core::ParseError> for Flaw {
    fn from(error: tagward_core::ParseError) -> Self {
        Self(error.to_string())
    }
}

impl From<Flaw> for String {
    fn from(flaw: Flaw) -> Self {
        flaw.0
    }
}

/// The end of a message about a name that is none of `known`.
pub(super) fn did_you_mean<'a>(text: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    tagward_core::nearest(text, known).map(|near| format!(": did you mean `{near}`?")).unwrap_or_default()
}
