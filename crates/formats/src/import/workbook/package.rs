//! The zip archive of a workbook: how much it unpacks to, and which rows of a sheet are hidden.

use std::io::{self, Cursor, Read};

use foldhash::{HashMap, HashSet};
use tagward_core::Limits;
use zip::ZipArchive;

use crate::import::report::Flaw;
use crate::syntax::{SyntaxError, Xml};
use crate::text;

const MAX_DEPTH: usize = 64;
const MAX_SHEETS: usize = 1000;
/// `calamine` keeps about this many bytes for each cell format, however short its XML is.
const BYTES_PER_FORMAT: usize = 512;

pub(super) fn damaged(cause: impl ToString) -> Flaw {
    format!("the workbook is damaged or was cut short: {}", text::printable(&cause.to_string(), 200)).into()
}

pub(super) fn too_large(limits: &Limits) -> Flaw {
    format!("the workbook unpacks to more than the limit of {} bytes (limits.policy_bytes)", limits.policy_bytes).into()
}

pub(super) struct Package<'a> {
    archive: ZipArchive<Cursor<&'a [u8]>>,
    /// The index of each part in the archive, by its path in lower case.
    parts: HashMap<String, usize>,
    /// The path of each sheet's part, by the sheet's name.
    sheets: HashMap<String, String>,
    /// The program that wrote the workbook left its formulas for Excel to compute.
    pub(super) uncomputed: bool,
}

impl<'a> Package<'a> {
    /// Unpacks every part once and counts the bytes, because the sizes that an archive declares can be false.
    pub(super) fn open(bytes: &'a [u8], limits: &Limits) -> Result<Self, Flaw> {
        let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
        let (mut room, mut parts) = (limits.policy_bytes, HashMap::default());
        for index in 0..archive.len() {
            let part = archive.by_index(index).map_err(damaged)?;
            let path = String::from_utf8_lossy(part.name_raw()).replace('\\', "/").to_ascii_lowercase();
            let mut part = part.take((room as u64).saturating_add(1));
            let size = if path.ends_with("styles.xml") { size_of_styles(&mut part) } else { size_of(&mut part) };
            room = room.checked_sub(size.map_err(damaged)?).ok_or_else(|| too_large(limits))?;
            if parts.insert(path, index).is_some() {
                return Err(damaged("two parts have the same name"));
            }
        }
        let mut package = Self { archive, parts, sheets: HashMap::default(), uncomputed: false };
        package.find_sheets()?;
        Ok(package)
    }

    fn parse<T>(&mut self, path: &str, read: impl FnOnce(&mut Xml<'_>) -> Result<T, SyntaxError>) -> Result<T, Flaw> {
        let index = self.parts.get(&path.to_ascii_lowercase()).ok_or_else(|| damaged(format!("{path} is missing")))?;
        let mut bytes = Vec::new();
        self.archive.by_index(*index).map_err(damaged)?.read_to_end(&mut bytes).map_err(damaged)?;
        let text = text::decode(&bytes).map_err(damaged)?;
        let mut xml = Xml::new(text.as_str(), MAX_DEPTH);
        xml.child().and_then(|_root| read(&mut xml)).map_err(|error| damaged(format!("{path}: {}", error.message)))
    }

    /// The id, type and path of each part that the part `name` in `folder` refers to.
    fn relationships(&mut self, folder: &str, name: &str) -> Result<Vec<[String; 3]>, Flaw> {
        self.parse(&format!("{folder}_rels/{name}.rels"), |xml| {
            let mut found = Vec::new();
            while let Some(element) = xml.child()? {
                let [id, kind, target] = element.attributes(["Id", "Type", "Target"])?.map(Option::unwrap_or_default);
                let path = target.strip_prefix('/').map_or_else(|| format!("{folder}{target}"), str::to_owned);
                found.push([id.into_owned(), kind.into_owned(), path]);
                xml.skip()?;
            }
            Ok(found)
        })
    }

    fn find_sheets(&mut self) -> Result<(), Flaw> {
        let top = if self.parts.contains_key("_rels/.rels") { self.relationships("", "")? } else { Vec::new() };
        let main = top.into_iter().find(|[_, kind, _]| kind.ends_with("/officeDocument")).map(|[.., path]| path);
        let main = main.filter(|path| path.to_ascii_lowercase().ends_with(".xml") && !path.starts_with("word/"));
        let main = main.ok_or("this archive is not an Excel workbook: save it as .xlsx or as CSV")?;
        let (folder, name) = main.split_at(main.rfind('/').map_or(0, |slash| slash + 1));
        let paths: HashMap<_, _> =
            self.relationships(folder, name)?.into_iter().map(|[id, _, path]| (id, path)).collect();
        (self.sheets, self.uncomputed) = self.parse(&main, |xml| {
            let (mut sheets, mut uncomputed) = (HashMap::default(), false);
            while let Some(element) = xml.child()? {
                let [on_load] = element.attributes(["fullCalcOnLoad"])?;
                uncomputed |= matches!(on_load.as_deref(), Some("1" | "true"));
                while let Some(sheet) = xml.child()? {
                    if (element.name, sheet.name) == ("sheets", "sheet") {
                        let [name] = sheet.attributes(["name"])?;
                        let id = sheet.find_attribute(|name| name.ends_with(":id"))?;
                        let path = id.and_then(|(_, id)| paths.get(&*id)).cloned().unwrap_or_default();
                        if sheets.insert(name.unwrap_or_default().into_owned(), path).is_some()
                            || sheets.len() > MAX_SHEETS
                        {
                            return Err(SyntaxError::new(sheet.at, "two sheets have one name, or there are too many"));
                        }
                    }
                    xml.skip()?;
                }
            }
            Ok((sheets, uncomputed))
        })?;
        Ok(())
    }

    /// The rows, counted from 0, that were hidden by hand or by a filter.
    pub(super) fn hidden_rows(&mut self, sheet: &str) -> Result<HashSet<u32>, Flaw> {
        let path = self.sheets.get(sheet).cloned().ok_or_else(|| damaged(format!("the sheet `{sheet}` is missing")))?;
        self.parse(&path, |xml| {
            let (mut hidden, mut number) = (HashSet::default(), 0_u32);
            while let Some(element) = xml.child()? {
                while let Some(row) = xml.child()? {
                    if element.name == "sheetData" {
                        let [given, is_hidden, height] = row.attributes(["r", "hidden", "ht"])?;
                        number = given.and_then(|given| given.parse().ok()).unwrap_or(number.saturating_add(1));
                        if matches!(is_hidden.as_deref(), Some("1" | "true")) || height.as_deref() == Some("0") {
                            hidden.insert(number.saturating_sub(1));
                        }
                    }
                    xml.skip()?;
                }
            }
            Ok(hidden)
        })
    }
}

fn size_of(part: &mut impl Read) -> io::Result<usize> {
    io::copy(part, &mut io::sink()).map(|size| usize::try_from(size).unwrap_or(usize::MAX))
}

/// Each cell format gets its own copy of its font's name and its number format, so it counts with the longest tag.
fn size_of_styles(part: &mut impl Read) -> io::Result<usize> {
    let mut bytes = Vec::new();
    part.read_to_end(&mut bytes)?;
    let tags = || bytes.split(|byte| *byte == b'<');
    let longest = tags().map(<[u8]>::len).max().unwrap_or(0);
    let formats = memchr::memmem::find_iter(&bytes, b"xf").count();
    let kept = tags().count().saturating_mul(BYTES_PER_FORMAT / 4);
    Ok(bytes.len().saturating_add(kept).saturating_add(formats.saturating_mul(BYTES_PER_FORMAT + longest)))
}
