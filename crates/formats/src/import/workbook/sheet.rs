//! One sheet as comma-separated text, with a mark on each cell whose value may not be what its author sees.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{DataRef, Dimensions, Style, Xlsx};
use foldhash::{HashMap, HashSet};
use tagward_core::Limits;

use super::package::{Package, damaged, too_large};
use crate::import::report::{Flaw, Mark};
use crate::import::table::TITLE_LINES;

/// What a cell costs in memory, apart from its text.
const BYTES_PER_CELL: usize = 48;
/// The most that Excel allows.
const MAX_ROWS: u32 = 1 << 20;
const MAX_COLUMNS: u32 = 1 << 14;

pub(in crate::import) struct Sheet {
    /// Line 7 is row 7. A line break inside a cell is `\r`, so that this holds.
    pub(in crate::import) text: String,
    pub(in crate::import) marks: Vec<Mark>,
}

/// A row and a column, counted from 0.
type Position = (u32, u32);

/// Why a cell cannot be trusted.
#[derive(Clone, Copy)]
enum Defect {
    NoStoredValue,
    Error,
    Date,
    FormattedNumber,
    StruckThrough,
    MergedUpTo(u32),
}

impl Defect {
    fn explain(self) -> &'static str {
        match self {
            Self::NoStoredValue => "has a formula with no stored value: open the workbook in Excel and save it",
            Self::Error => "has a formula that fails",
            Self::Date => "is a date, as Excel makes of `1-2`: format the cell as text, and type it again",
            Self::FormattedNumber => {
                "is a number with a format, so it may be shown otherwise than it is stored: format the cell as text"
            }
            Self::StruckThrough => "is struck through: delete the row if it no longer holds, or remove the line",
            Self::MergedUpTo(_) => "is merged across columns, so its column is unclear: unmerge it",
        }
    }
}

struct Grid<'g> {
    cells: BTreeMap<Position, (String, Option<Defect>)>,
    limits: &'g Limits,
    /// How many more bytes the workbook's sheets may take. A shared string or a merge can fill any number of cells.
    room: &'g mut usize,
}

pub(super) fn read(
    xlsx: &mut Xlsx<Cursor<&[u8]>>,
    package: &mut Package<'_>,
    name: &str,
    limits: &Limits,
    room: &mut usize,
) -> Result<Sheet, Flaw> {
    let mut grid = Grid { cells: BTreeMap::new(), limits, room };
    let mut reader = xlsx.worksheet_cells_reader(name).map_err(damaged)?;
    let mut numbers = HashSet::default();
    while let Some(cell) = reader.next_cell_with_formula_metadata().map_err(damaged)? {
        // A program that cannot compute a formula stores nothing for it, or 0.
        let stored = cell.value != DataRef::Empty && !(package.uncomputed && cell.value == DataRef::Float(0.0));
        numbers.extend(matches!(cell.value, DataRef::Float(_)).then_some(cell.pos));
        match text_of(cell.value) {
            _ if cell.formula.is_some() && !stored => {
                grid.put(cell.pos, "=?".to_owned(), Some(Defect::NoStoredValue))?
            }
            (text, _) if text.trim().is_empty() => {}
            (text, defect) => grid.put(cell.pos, text, defect)?,
        }
    }
    drop(reader);
    let mut reader = xlsx.worksheet_cells_reader(name).map_err(damaged)?;
    while let Some((row, column, style)) = reader.next_style_id().map_err(damaged)? {
        if let (Some((_, defect)), Some(style)) = (grid.cells.get_mut(&(row, column)), reader.styles().get(style)) {
            *defect = defect.or_else(|| defect_of_style(style, numbers.contains(&(row, column))));
        }
    }
    drop(reader);
    for region in xlsx.merge_cells_by_sheet_name(name).map_err(damaged)? {
        grid.merge(region)?;
    }
    grid.write(&package.hidden_rows(name)?)
}

fn text_of(value: DataRef<'_>) -> (String, Option<Defect>) {
    match value {
        DataRef::Empty => (String::new(), None),
        DataRef::String(text) => (text, None),
        DataRef::SharedString(text) => (text.to_owned(), None),
        DataRef::Int(number) => (number.to_string(), None),
        DataRef::Float(number) => (number.to_string(), None),
        DataRef::Bool(tick) => (tick.to_string(), None),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
            ("(a date)".to_owned(), Some(Defect::Date))
        }
        // Without its `#`, which would open a comment.
        DataRef::Error(error) => (error.to_string().replace('#', "="), Some(Defect::Error)),
    }
}

fn defect_of_style(style: &Style, is_number: bool) -> Option<Defect> {
    let shown_as_stored = |code: &str| ["General", "0", "@"].iter().any(|known| known.eq_ignore_ascii_case(code));
    if style.font.as_ref().is_some_and(|font| font.strikethrough) {
        Some(Defect::StruckThrough)
    } else if is_number && style.number_format.as_ref().is_some_and(|format| !shown_as_stored(&format.format_code)) {
        Some(Defect::FormattedNumber)
    } else {
        None
    }
}

/// As Excel names a cell: `C7`.
fn cell_name((row, column): Position) -> String {
    let places = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters: Vec<_> = places.map(|place| char::from(b'A' + (place % 26) as u8)).collect();
    format!("{}{}", letters.iter().rev().collect::<String>(), row + 1)
}

impl Grid<'_> {
    fn spend(&mut self, bytes: usize) -> Result<(), Flaw> {
        *self.room = self.room.checked_sub(bytes).ok_or_else(|| too_large(self.limits))?;
        Ok(())
    }

    fn put(&mut self, position: Position, text: String, defect: Option<Defect>) -> Result<(), Flaw> {
        if position.0 >= MAX_ROWS || position.1 >= MAX_COLUMNS {
            return Err(damaged("a cell lies outside the sheet"));
        }
        self.spend(text.len() + BYTES_PER_CELL)?;
        self.cells.insert(position, (text, defect));
        Ok(())
    }

    /// A merged cell shows its first value in each of its rows, and hides any others that it covers.
    fn merge(&mut self, Dimensions { start, end }: Dimensions) -> Result<(), Flaw> {
        let first = self.cells.get(&start).cloned();
        for row in start.0..=end.0 {
            let covered: Vec<_> =
                self.cells.range((row, start.1)..=(row, end.1.max(start.1))).map(|(at, _)| *at).collect();
            self.spend(1 + covered.len())?;
            for position in covered {
                self.cells.remove(&position);
            }
            if let Some((text, defect)) = &first {
                let across = (end.1 > start.1).then_some(Defect::MergedUpTo(end.1));
                self.put((row, start.1), text.clone(), across.or(*defect))?;
            }
        }
        Ok(())
    }

    fn write(mut self, hidden: &HashSet<u32>) -> Result<Sheet, Flaw> {
        let cells = std::mem::take(&mut self.cells);
        let width = cells.keys().map(|(_, column)| *column).max().unwrap_or(0);
        let mut last_columns: HashMap<u32, u32> = HashMap::default();
        last_columns.extend(cells.keys().copied());
        let limit = self.limits.policy_rows;
        if last_columns.len() > limit.saturating_add(TITLE_LINES) {
            return Err(format!("the sheet has more than the limit of {limit} rows (limits.policy_rows)").into());
        }
        self.spend(last_columns.len().saturating_mul(width as usize))?;
        let mut sheet = Sheet { text: String::new(), marks: Vec::new() };
        // Where the text has come to, and the offset of that row.
        let (mut cursor, mut at): (Position, usize) = ((0, 0), 0);
        for (position @ (row, column), (text, defect)) in cells {
            if cursor.1 == 0 {
                sheet.text.extend((cursor.0..row).map(|_| '\n'));
                (cursor.0, at) = (row, sheet.text.len());
                if hidden.contains(&row) {
                    let message = "this row is hidden, and is imported: delete it if it no longer holds, or show it";
                    sheet.marks.push(Mark { at, columns: None, message: message.to_owned() });
                }
            }
            sheet.text.extend((cursor.1.saturating_sub(1)..column).map(|_| ','));
            push_cell(&mut sheet.text, &text);
            cursor.1 = column + 1;
            if let Some(defect) = defect {
                let message = format!("the cell {} {}", cell_name(position), defect.explain());
                self.spend(message.len() + BYTES_PER_CELL)?;
                let last = if let Defect::MergedUpTo(last) = defect { last } else { column };
                sheet.marks.push(Mark { at, columns: Some(column as usize..=last as usize), message });
            }
            if last_columns.get(&row) == Some(&column) {
                sheet.text.extend((column..width).map(|_| ',').chain(['\n']));
                cursor = (row + 1, 0);
            }
        }
        Ok(sheet)
    }
}

fn push_cell(out: &mut String, text: &str) {
    let text = text.replace("\r\n", "\r").replace('\n', "\r");
    if text.contains([',', '"']) {
        out.extend(["\"", &text.replace('"', "\"\""), "\""]);
    } else {
        out.push_str(&text);
    }
}
