//! A table as a spreadsheet saves it. Every importer that reads one shares its rules for headings and cells.

mod header;
mod reader;
mod words;

pub(super) use header::{ColumnRules, TableKind, Use};
pub(super) use reader::{Row, TITLE_LINES, Table};
pub(super) use words::{classification, enabled, is_remark, items, plain, ticked};
