//! A table as a spreadsheet saves it: any delimiter, a title above the header, empty rows, untidy headings.

use std::borrow::Cow;

use super::report::{File, Flaw, Report, Spot};
use crate::syntax::{DELIMITERS, Records, SyntaxError};

/// The header is looked for in this many lines.
const TITLE_LINES: usize = 50;
const MAX_COLUMNS: usize = 16_384;
/// Columns that are plainly for people.
const REMARKS: [&str; 10] =
    ["", "comment", "comments", "note", "notes", "description", "remark", "remarks", "reason", "ticket"];

/// Reduces a heading or a keyword to its letters and digits, in lower case.
pub(super) fn plain(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A table whose columns mean `C`.
pub(super) struct Table<'a, C> {
    file: File<'a>,
    header: Spot,
    headings: Vec<Cow<'a, str>>,
    columns: Vec<Option<C>>,
    records: Records<'a>,
}

pub(super) struct Row<'r, 'a, C> {
    pub(super) spot: Spot,
    columns: &'r [Option<C>],
    cells: &'r [Cow<'a, str>],
}

impl<'r, C: Copy + PartialEq> Row<'r, '_, C> {
    pub(super) fn has(&self, column: C) -> bool {
        self.columns.contains(&Some(column))
    }

    /// Empty where the table has no such column.
    pub(super) fn get(&self, column: C) -> &'r str {
        let index = self.columns.iter().position(|known| *known == Some(column));
        index.and_then(|index| self.cells.get(index)).map_or("", |cell| cell)
    }
}

impl<'a, C: Copy + PartialEq> Table<'a, C> {
    /// Finds the first line whose headings, given to `meaning` in [`plain`] form, are `enough`.
    pub(super) fn find(
        file: &File<'a>,
        meaning: impl Fn(&str) -> Option<C>,
        enough: impl Fn(&[C]) -> bool,
    ) -> Option<Self> {
        let mut at = 0;
        for line in file
            .text
            .split_inclusive('\n')
            .filter_map(|line| {
                at += line.len();
                line.contains(char::is_alphanumeric).then_some(at - line.len())
            })
            .take(TITLE_LINES)
        {
            for delimiter in DELIMITERS {
                let (mut records, mut headings) = (Records::new(file.text, line, delimiter), Vec::new());
                if records.read(&mut headings, MAX_COLUMNS).is_ok() {
                    let columns: Vec<_> = headings.iter().map(|heading| meaning(&plain(heading))).collect();
                    if enough(&columns.iter().flatten().copied().collect::<Vec<_>>()) {
                        return Some(Self { file: *file, header: file.spot(line), headings, columns, records });
                    }
                }
            }
        }
        None
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = C> {
        self.columns.iter().flatten().copied()
    }

    pub(super) fn header(&self) -> Spot {
        self.header
    }

    /// The headings that have no meaning.
    pub(super) fn unknown(&self) -> impl Iterator<Item = &str> {
        let unknown = self.headings.iter().zip(&self.columns).filter(|(_, column)| column.is_none());
        unknown.map(|(heading, _)| &**heading).filter(|heading| !REMARKS.contains(&&*plain(heading)))
    }

    /// Gives each row to `each`, and reports what `each` finds wrong with it.
    pub(super) fn rows(
        &self,
        report: &mut Report<'_>,
        mut each: impl FnMut(&Row<'_, 'a, C>, &mut Report<'_>) -> Result<(), Flaw>,
    ) {
        if !self.check_header(report) {
            return;
        }
        let width = self.headings.iter().rposition(|heading| !heading.is_empty()).map_or(0, |last| last + 1);
        let (mut records, mut cells) = (self.records.clone(), Vec::new());
        let (mut ragged, mut any) = (false, false);
        while !records.rest().is_empty() {
            let spot = self.file.spot(records.offset());
            report.reached(spot);
            let read: Result<_, SyntaxError> = records.read(&mut cells, MAX_COLUMNS);
            let Some(count) = report.parsed(&self.file, read) else { return };
            let filled = || cells.iter().filter(|cell| !cell.is_empty());
            // `#` opens a comment only when nothing is beside it: it also opens the names of some groups.
            let comment = cells.first().is_some_and(|cell| cell.starts_with('#')) && filled().count() == 1;
            if filled().next().is_none() || comment || cells == self.headings {
                continue;
            }
            let stray = cells.iter().enumerate().find(|(index, cell)| {
                !cell.is_empty() && self.headings.get(*index).is_none_or(|heading| heading.is_empty())
            });
            let outcome = match stray {
                _ if count < width && !ragged && records.ended_abruptly() => {
                    Err(format!("the last row has {count} of {width} cells and no line end: the file was cut short").into())
                }
                Some((index, cell)) => Err(format!(
                    "`{cell}` is in column {}, which has no heading: name the column, or put a cell that holds a list in quotes",
                    index + 1
                ).into()),
                None => each(&Row { spot, columns: &self.columns, cells: &cells }, report),
            };
            (ragged, any) = (ragged || count < width, true);
            if let Err(message) = outcome {
                report.error(spot, message);
            }
        }
        if !any {
            report.warn(self.header, "this table has no rows");
        }
    }

    fn check_header(&self, report: &mut Report<'_>) -> bool {
        for heading in self.unknown() {
            report.warn(self.header, format!("the column `{heading}` has no meaning here, and is not carried over"));
        }
        let mut seen: Vec<(C, &str)> = Vec::new();
        for (column, heading) in self.columns.iter().zip(&self.headings) {
            let Some(column) = *column else { continue };
            if let Some((_, first)) = seen.iter().find(|(known, _)| *known == column) {
                report.error(self.header, format!("the columns `{first}` and `{heading}` mean the same: keep one"));
                return false;
            }
            seen.push((column, heading));
        }
        true
    }
}

/// Reads a tick in a column of rights.
pub(super) fn ticked(cell: &str) -> Result<bool, String> {
    match &*cell.to_lowercase() {
        "x" | "y" | "yes" | "true" | "1" | "✓" | "✔" => Ok(true),
        "" | "-" | "n" | "no" | "false" | "0" => Ok(false),
        _ => Err(format!("`{cell}` is neither yes nor no: write x, yes, true or 1, or leave the cell empty")),
    }
}

/// The items of a cell that holds a list.
pub(super) fn items(cell: &str) -> impl Iterator<Item = &str> {
    cell.split([',', ';', '|', '+', '\n']).map(str::trim).filter(|item| !item.is_empty())
}
