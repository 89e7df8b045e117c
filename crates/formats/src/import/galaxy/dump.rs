//! Reads the objects out of a Galaxy dump.

use std::borrow::Cow;

use crate::import::report::{File, Report, Spot};
use crate::import::table::plain;
use crate::syntax::{DELIMITERS, Records, SyntaxError, Xml};

pub(super) struct Object<'a> {
    pub(super) spot: Spot,
    pub(super) template: &'a str,
    pub(super) name: Cow<'a, str>,
    pub(super) area: Cow<'a, str>,
    pub(super) container: Cow<'a, str>,
    pub(super) group: Cow<'a, str>,
    /// The attributes that the `UDAs` cell classifies, with the classification as it is spelt.
    pub(super) attributes: Vec<(String, String)>,
}

/// The columns of one block.
struct Header {
    delimiter: u8,
    width: usize,
    /// Tagname, Area, Container, SecurityGroup, UDAs.
    columns: [Option<usize>; 5],
    /// How many cells of a row hold them all.
    keep: usize,
}

/// A spreadsheet may have put the line in quotes, or empty cells before it.
fn after<'a>(line: &'a str, keyword: &str) -> Option<&'a str> {
    let (head, rest) = line.trim_start_matches([' ', '"', ',', '\t']).split_at_checked(keyword.len())?;
    head.eq_ignore_ascii_case(keyword).then_some(rest)
}

pub(super) fn is_dump(file: &File<'_>) -> bool {
    file.text.lines().any(|line| after(line, ":TEMPLATE").is_some())
}

pub(super) fn read<'a>(
    file: &File<'a>,
    objects: &mut Vec<Object<'a>>,
    report: &mut Report<'_>,
) -> Result<(), SyntaxError> {
    let (mut template, mut header, mut cells) = (None, None::<Header>, Vec::new());
    let mut at = 0;
    // A block that has had no row yet.
    let mut unfinished = None;
    // Text in a block before its header: a title, if the header does come.
    let mut stray = None;
    while let Some(rest) = file.text.get(at..).filter(|rest| !rest.is_empty()) {
        let line = rest.get(..memchr::memchr(b'\n', rest.as_bytes()).unwrap_or(rest.len())).unwrap_or_default();
        let (spot, mut next) = (file.spot(at), at + line.len() + 1);
        report.reached(spot);
        if let Some(name) = after(line, ":TEMPLATE") {
            no_rows_without_header(stray)?;
            template = name.trim_start_matches([' ', '=']).split([',', ';', '\t', '|', '"']).next().map(str::trim);
            (header, unfinished) = (None, Some(at));
        } else if after(line, ";").is_some() || template.is_none() || !line.contains(char::is_alphanumeric) {
            // A comment, a title or an empty row.
        } else if after(line, ":").is_some() || (header.is_none() && line.to_ascii_lowercase().contains(":tagname")) {
            (header, stray) = (Some(read_header(file.text, at, line)?), None);
        } else if let Some(header) = &header {
            let mut records = Records::new(file.text, at, header.delimiter);
            let count = records.read(&mut cells, header.keep)?;
            if count < header.width && records.ended_abruptly() {
                let message = format!(
                    "the last row has {count} of {} cells and no line end: the file was cut short",
                    header.width
                );
                return Err(SyntaxError::new(at, message));
            }
            if !file.check_row(at, |column| header.columns.contains(&Some(column)), report) {
                (at, unfinished) = (records.offset(), None);
                continue;
            }
            if memchr::memmem::find(file.text.get(at..records.offset()).unwrap_or_default().as_bytes(), b"MxSecurity")
                .is_some()
            {
                check_other_cells(file, at, header, report)?;
            }
            let [name, area, container, group, udas] = header
                .columns
                .map(|column| column.and_then(|index| cells.get_mut(index)).map(std::mem::take).unwrap_or_default());
            if name.is_empty()
                || name.starts_with(':')
                || header.columns.iter().take(4).flatten().any(|column| *column >= count)
            {
                report.error(spot, "this row has no Tagname, or too few cells");
            } else {
                let (attributes, stray) = classified(&udas).unwrap_or_else(|error| {
                    report.warn(
                        spot,
                        format!("the classifications in the UDAs of `{name}` are not carried over: {}", error.message),
                    );
                    (Vec::new(), false)
                });
                if stray {
                    report.error(spot, format!("the UDAs of `{name}` set security elsewhere than in <Attribute Name=… Security=…>: correct the cell"));
                }
                objects.push(Object {
                    spot,
                    template: template.unwrap_or_default(),
                    name,
                    area,
                    container,
                    group,
                    attributes,
                });
            }
            (next, unfinished) = (records.offset(), None);
        } else {
            stray = stray.or(Some(at));
        }
        at = next;
    }
    no_rows_without_header(stray)?;
    match unfinished {
        Some(at) => Err(SyntaxError::new(at, "the last block has no object: the file was cut short")),
        None => Ok(()),
    }
}

fn no_rows_without_header(stray: Option<usize>) -> Result<(), SyntaxError> {
    stray.map_or(Ok(()), |at| Err(SyntaxError::new(at, "expected the `:Tagname,…` line of this block")))
}

fn read_header(text: &str, at: usize, line: &str) -> Result<Header, SyntaxError> {
    let delimiter = line.bytes().find(|byte| DELIMITERS.contains(byte)).unwrap_or(b',');
    let mut cells = Vec::new();
    Records::new(text, at, delimiter).read(&mut cells, usize::MAX)?;
    let width = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
    let mut columns = [None; 5];
    // `Area.Description` or `_Area` is an attribute, not the area. A heading may carry a type: `UDAs(MxBigString)`.
    for (index, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.contains('.') && !cell.starts_with('_')) {
        let heading = plain(cell.split(['(', '（']).next().unwrap_or_default());
        let known = ["tagname", "area", "container", "securitygroup", "udas"].iter().position(|name| *name == heading);
        if let Some(column) = known.and_then(|known| columns.get_mut(known))
            && *column.get_or_insert(index) != index
            && matches!(&*heading, "securitygroup" | "udas")
        {
            return Err(SyntaxError::new(at, format!("this header has the column `{cell}` twice")));
        }
    }
    let bears_on_access = |cell: &str| {
        let heading = plain(cell.split(['(', '（']).next().unwrap_or_default());
        heading.ends_with("securityclassification") || (heading.ends_with("securitygroup") && columns[3].is_none())
    };
    if let Some(cell) = cells.iter().find(|cell| bears_on_access(cell)) {
        let message = format!(
            "the column `{cell}` bears on access, but is not read: a dump's security group is in `SecurityGroup`, and classifications go in a table of their own"
        );
        return Err(SyntaxError::new(at, message));
    }
    let [Some(_), ..] = columns else { return Err(SyntaxError::new(at, "this header has no Tagname column")) };
    let keep = columns.iter().flatten().max().map_or(0, |last| last + 1);
    Ok(Header { delimiter, width, columns, keep })
}

/// Refuses a classification in any cell of the row at `at` but the one for the UDAs.
fn check_other_cells(file: &File<'_>, at: usize, header: &Header, report: &mut Report<'_>) -> Result<(), SyntaxError> {
    let mut cells = Vec::new();
    Records::new(file.text, at, header.delimiter).read(&mut cells, usize::MAX)?;
    let [.., udas] = header.columns;
    if let Some(index) = (0..).zip(&cells).position(|(index, cell)| Some(index) != udas && cell.contains("MxSecurity"))
    {
        let message = format!(
            "column {} holds a classification, which is read only from the UDAs: move it to a table of classifications",
            index + 1
        );
        report.error(file.spot(at), message);
    }
    Ok(())
}

/// The attributes that a `UDAs` cell classifies, and whether it also sets security in a place that is not read.
fn classified(udas: &str) -> Result<(Vec<(String, String)>, bool), SyntaxError> {
    let is_security = |name: &str| name.to_ascii_lowercase().contains("security");
    let (mut attributes, mut stray) = (Vec::new(), false);
    // Most cells classify nothing, and then it does not matter whether they are well formed.
    if ["ecurity", "ECURITY"].iter().any(|word| udas.contains(word)) {
        let mut xml = Xml::new(udas, 16);
        stray |= xml.root("UDAInfo", "a list of attributes")?.find_attribute(is_security)?.is_some();
        while let Some(attribute) = xml.child()? {
            match attribute.attributes(["Name", "Security"])? {
                [Some(name), Some(security)] => attributes.push((name.into_owned(), security.into_owned())),
                _ => stray |= is_security(attribute.name) || attribute.find_attribute(is_security)?.is_some(),
            }
            xml.skip_with(&mut |inner| {
                stray |= is_security(inner.name) || inner.find_attribute(is_security)?.is_some();
                Ok(())
            })?;
        }
    }
    Ok((attributes, stray))
}
