//! Turns the bytes of the sources into text: one text for a file, or one for each chosen sheet of a workbook.

use super::caseless::by_name;
use super::options::{Extras, Format, Options, Source};
use super::outcome::ImportError;
use super::report::{File, Flaw, Remark, Severity};
use super::table::ColumnRules;
use super::workbook::{self, Sheet, Workbook};
use super::{csv, galaxy, ignition, inode};
use crate::text::{self, Text, printable};

pub(super) enum Decoded<'a> {
    Text(&'a str, Text<'a>),
    /// With the name that messages call it by, as in `acl.xlsx[Grants]`.
    Sheet(String, Sheet),
}

impl Decoded<'_> {
    pub(super) fn file(&self, index: usize) -> File<'_> {
        match self {
            Self::Text(name, text) => File { index, name, text: text.as_str(), marks: &[] },
            Self::Sheet(name, sheet) => File { index, name, text: &sheet.text, marks: &sheet.marks },
        }
    }
}

/// The texts, and the remarks about them.
pub(super) fn decode<'a>(
    format: Format,
    sources: &[Source<'a>],
    options: &Options,
    extras: &Extras,
) -> Result<(Vec<Decoded<'a>>, Vec<Remark>), ImportError> {
    let mut decoder = Decoder { options, extras, decoded: Vec::new(), remarks: Vec::new(), sheet_names: Vec::new() };
    let holds_table: Option<HoldsTable> = match format {
        Format::Csv => Some(csv::holds_table),
        Format::Galaxy => Some(galaxy::holds_table),
        Format::Inode => Some(inode::holds_table),
        Format::Nodeset | Format::Ignition => None,
    };
    let sources = match format {
        Format::Ignition => ignition::of_one_provider(sources, extras.provider.as_deref()),
        _ => Ok(sources.to_vec()),
    };
    for source in sources.map_err(|flaw| decoder.say(Severity::Error, None, None, &flaw.0)).unwrap_or_default() {
        match holds_table.filter(|_| workbook::is_workbook(source.bytes)) {
            None => decoder.text(&source),
            Some(holds_table) => decoder.workbook(&source, holds_table).unwrap_or_else(|flaw| {
                decoder.say(Severity::Error, Some(&source), None, &flaw.0);
            }),
        }
    }
    if holds_table.is_some() && !decoder.failed() {
        decoder.check_sheet_names();
    }
    match decoder.failed() {
        true => Err(ImportError { remarks: decoder.remarks }),
        false => Ok((decoder.decoded, decoder.remarks)),
    }
}

/// Whether an importer finds a header in a text.
type HoldsTable = fn(&File<'_>, &ColumnRules<'_>) -> bool;

struct Decoder<'a, 'o> {
    options: &'o Options,
    extras: &'o Extras,
    decoded: Vec<Decoded<'a>>,
    remarks: Vec<Remark>,
    /// Of every workbook so far.
    sheet_names: Vec<String>,
}

impl<'a> Decoder<'a, '_> {
    fn say(&mut self, severity: Severity, source: Option<&Source<'_>>, line: Option<usize>, message: &str) {
        let severity = if severity == Severity::Warning && self.options.strict { Severity::Error } else { severity };
        let file = source.map(|source| source.name.to_owned());
        self.remarks.push(Remark { severity, file, line, message: printable(message, 2000) });
    }

    fn failed(&self) -> bool {
        self.remarks.iter().any(|remark| remark.severity == Severity::Error)
    }

    fn text(&mut self, source: &Source<'a>) {
        match text::decode(source.bytes) {
            Ok(text) if text.as_str().trim().is_empty() => {
                self.say(Severity::Error, Some(source), None, "the file is empty")
            }
            Ok(text) => {
                text.warning().inspect(|message| self.say(Severity::Note, Some(source), None, message));
                self.decoded.push(Decoded::Text(source.name, text));
            }
            Err(error) => self.say(Severity::Error, Some(source), Some(error.position.line), &error.message),
        }
    }

    /// Among several sheets with a table the user must choose. Reading the first could drop a sheet of denies, and
    /// reading all could bring back last year's grants.
    fn workbook(&mut self, source: &Source<'a>, holds_table: HoldsTable) -> Result<(), Flaw> {
        let Workbook { mut sheets, by_choice, skipped } =
            workbook::read(source.bytes, &self.extras.sheets, &self.options.limits)?;
        let names: Vec<_> = sheets.iter().map(|(name, _)| name.clone()).collect();
        if sheets.len() > 1 && !by_choice {
            let rules = ColumnRules::new(&self.extras.columns);
            sheets.retain(|(name, sheet)| holds_table(&File { index: 0, name, text: &sheet.text, marks: &[] }, &rules));
            let [(only, _)] = sheets.as_slice() else {
                let names = names.join("`, `");
                return Err(format!("choose among the sheets `{names}` with --sheet, which may be repeated").into());
            };
            for name in names.iter().filter(|name| *name != only) {
                let message = format!(
                    "the sheet `{name}` has no header that is understood, and is not read: confirm that with --sheet '{only}'"
                );
                self.say(Severity::Warning, Some(source), None, &message);
            }
        }
        for name in &skipped {
            self.say(Severity::Note, Some(source), None, &format!("the sheet `{name}` is not read"));
        }
        self.sheet_names.extend(names.into_iter().chain(skipped));
        let named = |(name, sheet): (String, Sheet)| {
            Decoded::Sheet(format!("{}[{}]", source.name, printable(&name, 100)), sheet)
        };
        self.decoded.extend(sheets.into_iter().map(named));
        Ok(())
    }

    fn check_sheet_names(&mut self) {
        for wanted in &self.extras.sheets {
            if self.sheet_names.iter().all(|name| by_name(wanted, name).is_ne()) {
                let found = match self.sheet_names.is_empty() {
                    true => "none of the files is a workbook".to_owned(),
                    false => format!("the sheets with content are `{}`", self.sheet_names.join("`, `")),
                };
                self.say(Severity::Error, None, None, &format!("--sheet names `{wanted}`, but {found}"));
            }
        }
    }
}
