//! Reads the sheets of an Excel workbook (`.xlsx`, `.xlsm`) as comma-separated text, one line for each row.
//!
//! `calamine` reads the cells. [`package`] bounds what the archive unpacks to, and finds what `calamine` does not
//! report. [`sheet`] writes the text, and marks the cells whose value may not be what the author sees.

mod package;
mod sheet;

use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, Xlsx};
use package::{Package, damaged};
pub(super) use sheet::Sheet;
use tagward_core::Limits;

use super::caseless::by_name;
use super::report::Flaw;

pub(super) struct Workbook {
    /// The sheets that were read, with their names.
    pub(super) sheets: Vec<(String, Sheet)>,
    /// Whether the user named them.
    pub(super) by_choice: bool,
    /// The names of the other sheets that are not empty.
    pub(super) skipped: Vec<String>,
}

const ZIP: &[u8] = b"PK\x03\x04";
/// Excel 97 to 2003 wrote these, and later versions do for a workbook with a password.
const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";

pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP) || bytes.starts_with(COMPOUND_FILE)
}

/// Reads the `wanted` sheets, or all if the workbook has none of them. Empty sheets are passed over.
pub(super) fn read(bytes: &[u8], wanted: &[String], limits: &Limits) -> Result<Workbook, Flaw> {
    if bytes.starts_with(COMPOUND_FILE) {
        return Err(
            "this is an old Excel file (.xls), or has a password: save it as .xlsx without one, or as CSV".into()
        );
    }
    let mut package = Package::open(bytes, limits)?;
    let mut xlsx = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let worksheets = xlsx.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let mut names = Vec::new();
    for name in worksheets.map(|sheet| sheet.name.clone()).collect::<Vec<_>>() {
        if has_content(&mut xlsx, &name)? {
            names.push(name);
        }
    }
    if names.is_empty() {
        return Err("the workbook is empty".into());
    }
    let is_wanted = |name: &String| wanted.iter().any(|wanted| by_name(wanted, name).is_eq());
    let by_choice = names.iter().any(is_wanted);
    let (chosen, skipped): (Vec<_>, Vec<_>) = names.into_iter().partition(|name| !by_choice || is_wanted(name));
    let mut room = limits.policy_bytes;
    let mut sheets = Vec::new();
    for name in chosen {
        let sheet = sheet::read(&mut xlsx, &mut package, &name, limits, &mut room)?;
        sheets.push((name, sheet));
    }
    Ok(Workbook { sheets, by_choice, skipped })
}

fn has_content(xlsx: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> Result<bool, Flaw> {
    let mut cells = xlsx.worksheet_cells_reader(name).map_err(damaged)?;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        if cell.value != DataRef::Empty || cell.formula.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
