//! CSV for people to open in a spreadsheet, in which no text becomes a formula.

/// The rows as CSV. It is for reading: [`crate::export`] writes the CSV that can be imported again.
///
/// ```
/// let text = tagward_formats::spreadsheet::csv([["user", "comment"], ["olga", "=1+1"]])?;
/// assert_eq!(text, "user,comment\nolga,'=1+1\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn csv<R: IntoIterator<Item: AsRef<str>>>(rows: impl IntoIterator<Item = R>) -> std::io::Result<String> {
    let mut writer = ::csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.into_iter().map(|cell| inert(cell.as_ref())))?;
    }
    String::from_utf8(writer.into_inner().map_err(|error| error.into_error())?).map_err(std::io::Error::other)
}

/// A spreadsheet set to another separator begins a cell after each of these too, quotes or not.
fn inert(cell: &str) -> String {
    let piece = |piece: &str| {
        let start = piece.trim_start_matches(|c: char| c.is_whitespace() || c.is_control() || c == '"');
        if start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
            format!("'{piece}")
        } else {
            piece.to_owned()
        }
    };
    cell.split_inclusive([';', '\t', '\r', '\n']).map(piece).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_text_becomes_a_formula_and_plain_text_is_left_alone() {
        let rows = [["=1+1", " @x", "a;-2"], ["\t+cmd", "2026-01-01", "a, \"b\""]];
        assert_eq!(super::csv(rows).unwrap(), "'=1+1,' @x,a;'-2\n\t'+cmd,2026-01-01,\"a, \"\"b\"\"\"\n");
    }
}
