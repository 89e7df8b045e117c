//! Finds a table's header and reads its rows: any delimiter, a title above the header, empty rows, untidy headings.

use std::borrow::Cow;

use super::header::{ColumnRules, TableKind, Use};
use super::words::plain;
use crate::import::report::{File, Flaw, Report, Spot};
use crate::syntax::{DELIMITERS, Records};

/// The header is looked for in this many lines.
pub(in crate::import) const TITLE_LINES: usize = 50;
const MAX_COLUMNS: usize = 16_384;

/// A table whose columns mean `C`.
pub(in crate::import) struct Table<'a, C: 'static> {
    kind: &'static TableKind<C>,
    file: File<'a>,
    header: Spot,
    delimiter: u8,
    headings: Vec<Cow<'a, str>>,
    uses: Vec<Use<C>>,
    /// For each column, whether the user said what it means.
    chosen: Vec<bool>,
    records: Records<'a>,
}

pub(in crate::import) struct Row<'r, 'a, C> {
    pub(in crate::import) spot: Spot,
    uses: &'r [Use<C>],
    cells: &'r [Cow<'a, str>],
}

impl<'r, C: Copy + PartialEq> Row<'r, '_, C> {
    pub(in crate::import) fn has(&self, column: C) -> bool {
        self.uses.contains(&Use::Read(column))
    }

    /// Empty where the table has no such column.
    pub(in crate::import) fn get(&self, column: C) -> &'r str {
        let index = self.uses.iter().position(|known| *known == Use::Read(column));
        index.and_then(|index| self.cells.get(index)).map_or("", |cell| cell)
    }
}

/// The offsets of the first lines that hold any word.
fn first_lines(text: &str) -> impl Iterator<Item = usize> {
    let mut end = 0;
    let starts = text.split_inclusive('\n').filter_map(move |line| {
        end += line.len();
        line.contains(char::is_alphanumeric).then_some(end - line.len())
    });
    starts.take(TITLE_LINES)
}

impl<'a, C: Copy + PartialEq> Table<'a, C> {
    /// Finds the first line whose headings are enough for this `kind` of table.
    pub(in crate::import) fn find(
        file: &File<'a>,
        kind: &'static TableKind<C>,
        rules: &ColumnRules<'_>,
    ) -> Option<Self> {
        for line in first_lines(file.text) {
            // A line can be enough under a wrong delimiter too, so the one that gives most columns wins.
            let candidates = DELIMITERS.into_iter().rev().filter_map(|delimiter| {
                let (mut records, mut headings) = (Records::new(file.text, line, delimiter), Vec::new());
                records.read(&mut headings, MAX_COLUMNS).ok()?;
                let uses: Vec<_> = headings.iter().map(|heading| kind.use_of(heading, rules)).collect();
                let (file, header, chosen) = (*file, file.spot(line), Vec::new());
                let table = Self { kind, file, header, delimiter, headings, uses, chosen, records };
                (kind.enough)(&table.columns().collect::<Vec<_>>()).then_some(table)
            });
            if let Some(mut table) = candidates.max_by_key(|table| (table.columns().count(), table.headings.len())) {
                table.chosen = table.headings.iter().map(|heading| rules.mark_used(heading)).collect();
                return Some(table);
            }
        }
        None
    }

    pub(in crate::import) fn columns(&self) -> impl Iterator<Item = C> {
        self.uses.iter().filter_map(|known| known.column())
    }

    pub(in crate::import) fn has(&self, column: C) -> bool {
        self.uses.contains(&Use::Read(column))
    }

    pub(in crate::import) fn header(&self) -> Spot {
        self.header
    }

    /// Decides again what each column is, where its heading alone does not tell. `decide` gets the heading in
    /// [`plain`] form and the column's filled cells, and gives `None` to leave the column as it is.
    pub(in crate::import) fn tell_by_values(
        &mut self,
        decide: impl Fn(&str, &mut dyn Iterator<Item = Cow<'a, str>>) -> Option<Use<C>>,
    ) {
        let columns = self.headings.iter().zip(&mut self.uses).zip(&self.chosen).enumerate();
        for (index, ((heading, known), _)) in columns.filter(|(_, (_, chosen))| !**chosen) {
            let (mut records, mut cells) = (self.records.clone(), Vec::new());
            let column = std::iter::from_fn(|| {
                (!records.rest().is_empty()).then(|| records.read(&mut cells, index + 1).ok()).flatten()?;
                Some(cells.get(index).filter(|cell| !cell.starts_with('#')).cloned().unwrap_or_default())
            });
            let mut filled = column.filter(|cell| !cell.is_empty() && cell != heading);
            *known = decide(&plain(heading), &mut filled).unwrap_or(*known);
        }
    }

    /// Gives each row to `each`, and reports what `each` finds wrong with it.
    pub(in crate::import) fn rows(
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
        let is_used = |index: usize| self.uses.get(index).is_some_and(|known| known.column().is_some());
        while !records.rest().is_empty() {
            let spot = self.file.spot(records.offset());
            report.reached(spot);
            let Some(count) = report.parsed(&self.file, records.read(&mut cells, MAX_COLUMNS)) else { return };
            if self.is_filler(&cells) {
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
                None if !self.file.check_row(spot.at, is_used, report) => Ok(()),
                None => each(&Row { spot, uses: &self.uses, cells: &cells }, report),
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

    /// Whether a row is empty, a comment, or the header again.
    fn is_filler(&self, cells: &[Cow<'a, str>]) -> bool {
        let filled = || cells.iter().filter(|cell| !cell.is_empty());
        // `#` opens a comment only when nothing is beside it: it also opens the names of some groups.
        let comment = cells.first().is_some_and(|cell| cell.starts_with('#')) && filled().count() == 1;
        filled().next().is_none() || comment || cells == self.headings
    }

    /// Reports what is wrong with the columns. Returns whether the rows can be read.
    pub(in crate::import) fn check_header(&self, report: &mut Report<'_>) -> bool {
        self.check_titles(report);
        let mut usable = self.check_unread_columns(report);
        let mut seen: Vec<(C, &str)> = Vec::new();
        for (known, heading) in self.uses.iter().zip(&self.headings) {
            let Some(column) = known.column() else { continue };
            if let Some((_, first)) = seen.iter().find(|(known, _)| *known == column) {
                let message = format!(
                    "the columns `{first}` and `{heading}` mean the same: keep one, or give one another meaning with --column NAME=MEANING"
                );
                report.error(self.header, message);
                usable = false;
                break;
            }
            seen.push((column, heading));
        }
        usable
    }

    /// Sorting a sheet can move rows above its header, where they would pass for a title.
    fn check_titles(&self, report: &mut Report<'_>) {
        let mut cells = Vec::new();
        for line in first_lines(self.file.text).take_while(|line| *line < self.header.at) {
            let count = Records::new(self.file.text, line, self.delimiter).read(&mut cells, MAX_COLUMNS);
            let filled =
                cells.iter().zip(&self.uses).filter(|(cell, known)| !cell.is_empty() && known.column().is_some());
            if count.is_ok_and(|count| count == self.headings.len())
                && filled.count() >= self.columns().count().clamp(2, 3)
            {
                report.warn(self.file.spot(line), "this looks like a row, but is above the header and is left out");
            }
        }
    }

    /// Reports each column that is not read and may narrow a row. Returns whether there is none.
    fn check_unread_columns(&self, report: &mut Report<'_>) -> bool {
        let columns = self.headings.iter().zip(&self.uses).enumerate();
        let mut pending: Vec<_> = columns
            .filter(|(_, (heading, known))| !heading.is_empty() && !matches!(known, Use::Read(_) | Use::Remark))
            .collect();
        let (mut records, mut cells, mut understood) = (self.records.clone(), Vec::new(), true);
        while !pending.is_empty() && !records.rest().is_empty() && records.read(&mut cells, MAX_COLUMNS).is_ok() {
            if self.is_filler(&cells) {
                continue;
            }
            pending.retain(|(index, (heading, known))| match cells.get(*index) {
                Some(cell) if !known.understands(cell) => {
                    report.error(self.header, self.kind.not_understood(heading, cell));
                    understood = false;
                    false
                }
                Some(cell) if **known == Use::Date && !cell.is_empty() => {
                    let message = format!(
                        "the column `{heading}` is taken to say when a row was written, not when it ends: confirm that with --ignore-column '{heading}'"
                    );
                    report.warn(self.header, message);
                    false
                }
                _ => true,
            });
        }
        understood
    }
}
