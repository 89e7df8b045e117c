//! What each heading of a table means, by the importer's own words and by `--column` and `--ignore-column`.

use std::cell::Cell;

use super::words::{is_about_time, is_numbering, is_remark, is_row_number, plain};
use crate::import::report::{Report, did_you_mean};

/// One kind of table, whose columns mean `C`.
pub(in crate::import) struct TableKind<C> {
    /// What `--column` can map a heading to, for messages.
    pub(in crate::import) meanings: &'static [&'static str],
    /// The meaning of a heading in [`plain`] form.
    pub(in crate::import) named: fn(&str) -> Option<C>,
    /// Whether a line with these columns is the header.
    pub(in crate::import) enough: fn(&[C]) -> bool,
}

/// What is done with a column.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::import) enum Use<C> {
    Read(C),
    /// It does not bear on access.
    Remark,
    /// A remark, as long as it holds row numbers.
    Numbering,
    /// Most likely the day on which the row was written, but the heading does not say.
    Date,
    /// It must be empty, since it may be what narrows a row.
    Unknown,
}

impl<C> Use<C> {
    pub(super) fn column(self) -> Option<C> {
        if let Self::Read(column) = self { Some(column) } else { None }
    }

    /// Whether this cell of the column can be read or safely passed over.
    pub(super) fn understands(self, cell: &str) -> bool {
        match self {
            Self::Read(_) | Self::Remark | Self::Date => true,
            Self::Numbering => is_row_number(cell),
            Self::Unknown => cell.is_empty(),
        }
    }
}

impl<C> TableKind<C> {
    pub(super) fn use_of(&self, heading: &str, rules: &ColumnRules<'_>) -> Use<C> {
        match rules.find(heading).map(|rule| rule.meaning.map(|meaning| (self.named)(&plain(meaning)))) {
            Some(None) => return Use::Remark,
            Some(Some(Some(column))) => return Use::Read(column),
            // The rule may be for a table of another kind.
            Some(Some(None)) | None => {}
        }
        let word = plain(heading);
        match (self.named)(&word) {
            Some(column) => Use::Read(column),
            None if is_remark(&word) => Use::Remark,
            None if is_numbering(heading) => Use::Numbering,
            None if matches!(&*word, "date" | "datum" | "datetime") => Use::Date,
            None => Use::Unknown,
        }
    }

    /// The error for a column that is not understood and holds `cell`.
    pub(super) fn not_understood(&self, heading: &str, cell: &str) -> String {
        let hint = match is_about_time(&plain(heading)) {
            true => ": a row cannot be limited in time, so remove those that are not permanent".to_owned(),
            false => did_you_mean(heading, self.meanings.iter().copied()),
        };
        let stop = if hint.ends_with('?') { "" } else { "." };
        format!(
            "the column `{heading}` is not understood, and a cell such as `{}` may narrow its row{hint}{stop} \
            Say what it means with --column '{heading}=MEANING', where MEANING is one of {}; \
            or give --ignore-column '{heading}' if it does not bear on access",
            crate::text::printable(cell, 60),
            self.meanings.join(", "),
        )
    }
}

/// The user's `--column` and `--ignore-column` options.
pub(in crate::import) struct ColumnRules<'o>(Vec<Rule<'o>>);

struct Rule<'o> {
    heading: &'o str,
    /// `None` ignores the column.
    meaning: Option<&'o str>,
    used: Cell<bool>,
}

/// Headings compare without case, spaces and punctuation, unless punctuation is all they have.
fn same_heading(a: &str, b: &str) -> bool {
    a.trim() == b.trim() || (plain(a) == plain(b) && !plain(a).is_empty())
}

impl<'o> ColumnRules<'o> {
    pub(in crate::import) fn new(columns: &'o [(String, Option<String>)]) -> Self {
        let rule = |(heading, meaning): &'o (String, Option<String>)| Rule {
            heading,
            meaning: meaning.as_deref(),
            used: Cell::new(false),
        };
        Self(columns.iter().map(rule).collect())
    }

    fn find(&self, heading: &str) -> Option<&Rule<'o>> {
        self.0.iter().find(|rule| same_heading(rule.heading, heading))
    }

    /// Notes that a table has this heading. Returns whether the user gave it a rule.
    pub(super) fn mark_used(&self, heading: &str) -> bool {
        self.find(heading).map(|rule| rule.used.set(true)).is_some()
    }

    /// Reports a meaning that none of the importer's `kinds` of table has, and a heading with two rules.
    pub(in crate::import) fn check<C>(&self, kinds: &[&TableKind<C>], report: &mut Report<'_>) {
        for rule in &self.0 {
            if self.find(rule.heading).is_some_and(|first| first.meaning != rule.meaning) {
                report.error(None, format!("the column `{}` is given two meanings", rule.heading));
            }
            if let Some(meaning) = rule.meaning
                && kinds.iter().all(|kind| (kind.named)(&plain(meaning)).is_none())
            {
                let mut known: Vec<_> = kinds.iter().flat_map(|kind| kind.meanings).copied().collect();
                known.sort_unstable();
                known.dedup();
                report.error(None, format!("--column cannot map to `{meaning}`: use one of {}", known.join(", ")));
            }
        }
    }

    pub(in crate::import) fn report_unused(&self, report: &mut Report<'_>) {
        let tables_were_read = !report.stopped();
        for Rule { heading, meaning, .. } in self.0.iter().filter(|rule| tables_were_read && !rule.used.get()) {
            match meaning {
                Some(_) => report.error(None, format!("--column names `{heading}`, but no table has that column")),
                None => report.note(None, format!("--ignore-column names `{heading}`, but no table has that column")),
            }
        }
    }
}
