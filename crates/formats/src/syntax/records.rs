//! Delimited text, record by record. The `csv` crate forgives an unclosed quote, which would swallow the rows after it.

use std::borrow::Cow;

use super::SyntaxError;

/// What spreadsheets put between cells.
pub(crate) const DELIMITERS: [u8; 4] = *b",;\t|";

#[derive(Clone)]
pub(crate) struct Records<'a> {
    text: &'a str,
    at: usize,
    delimiter: u8,
}

impl<'a> Records<'a> {
    pub(crate) fn new(text: &'a str, at: usize, delimiter: u8) -> Self {
        Self { text, at, delimiter }
    }

    pub(crate) fn offset(&self) -> usize {
        self.at
    }

    pub(crate) fn rest(&self) -> &'a str {
        self.text.get(self.at..).unwrap_or_default()
    }

    /// The record just read was the last, and had no line end.
    pub(crate) fn ended_abruptly(&self) -> bool {
        self.rest().is_empty() && !self.text.ends_with('\n')
    }

    /// Reads the next record's first `keep` cells, trimmed, into `cells`. Gives the number of cells that it has.
    pub(crate) fn read(&mut self, cells: &mut Vec<Cow<'a, str>>, keep: usize) -> Result<usize, SyntaxError> {
        cells.clear();
        let mut count = 0;
        loop {
            let (cell, quoted) = self.cell()?;
            count += 1;
            if count <= keep {
                let cell = cell.trim();
                cells.push(if quoted && cell.contains('"') { cell.replace("\"\"", "\"").into() } else { cell.into() });
            }
            let end = self.text.as_bytes().get(self.at).copied();
            self.at = self.text.len().min(self.at + 1);
            if end != Some(self.delimiter) {
                return Ok(count);
            }
        }
    }

    /// Leaves the offset at the delimiter or the line end.
    fn cell(&mut self) -> Result<(&'a str, bool), SyntaxError> {
        let rest = self.rest();
        let until_end = |text: &str| memchr::memchr2(self.delimiter, b'\n', text.as_bytes()).unwrap_or(text.len());
        let Some(inside) = rest.trim_start_matches(' ').strip_prefix('"') else {
            let length = until_end(rest);
            self.at += length;
            return Ok((rest.get(..length).unwrap_or_default(), false));
        };
        let mut quotes = memchr::memchr_iter(b'"', inside.as_bytes());
        let close = loop {
            match quotes.next() {
                Some(at) if inside.as_bytes().get(at + 1) == Some(&b'"') => drop(quotes.next()),
                Some(at) => break at,
                None => return Err(SyntaxError::new(self.at, "this quote is never closed: was the file cut short?")),
            }
        };
        let after = inside.get(close + 1..).unwrap_or_default();
        let (gap, next) = after.split_at_checked(until_end(after)).unwrap_or_default();
        if !gap.trim().is_empty() {
            return Err(SyntaxError::new(
                self.at,
                "text follows the closing quote of this cell: double a quote inside a cell",
            ));
        }
        self.at = self.text.len() - next.len();
        Ok((inside.get(..close).unwrap_or_default(), true))
    }
}
