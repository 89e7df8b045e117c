//! What makes a name or a path in a table's cell doubtful, and the apostrophe that says "exactly as written".
//!
//! The importers tidy or question doubtful cells. The export puts an apostrophe before them, so they read back unchanged.

use std::borrow::Cow;

use tagward_core::Dn;

/// Whether a character is invisible, or looks like an ordinary space without being one.
fn is_disguised(c: char) -> bool {
    is_invisible(c) || matches!(c, '\u{A0}' | '\u{2000}'..='\u{200A}' | '\u{202F}' | '\u{205F}')
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{AD}' | '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}')
}

/// The text as it looks on screen, if that differs: without invisible characters, and with ordinary spaces.
pub(crate) fn as_seen(text: &str) -> Option<String> {
    (!text.is_ascii() && text.contains(is_disguised)).then(|| {
        let visible = text.chars().filter(|c| !is_invisible(*c));
        visible.map(|c| if is_disguised(c) { ' ' } else { c }).collect::<String>().trim().to_owned()
    })
}

/// Whether a segment or a name is written as other products write "any".
pub(crate) fn is_wildcard(text: &str) -> bool {
    text.contains('*') || matches!(text, "#" | "+" | "%" | "..." | "…")
}

/// Whether a whole cell is a word that people write for "all", "none" or "as above".
pub(crate) fn is_placeholder(cell: &str) -> bool {
    const WORDS: [&str; 13] =
        ["all", "any", "alle", "everything", "everywhere", "none", "n/a", "-", "–", "—", "\"", "ditto", "same"];
    let word = cell.trim_matches(['(', ')', '<', '>']);
    WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// Why a segment of a path may not be what its author meant.
pub(crate) fn doubt_about_segment(segment: &str) -> Option<&'static str> {
    if segment.contains([',', ';', '|']) || segment.contains(" + ") {
        Some("is read as one name: if it lists several, give each a row")
    } else if segment.contains('?') || segment.contains("..") {
        Some("is read as one name: there are no wildcards or ranges")
    } else if segment.contains(['‐', '‑', '–', '—', '−']) {
        Some("has a typographic dash, which does not match `-`")
    } else {
        None
    }
}

/// Why the name of a user, group, role or security group may not be what its author meant.
pub(crate) fn doubt_about_name(name: &str) -> Option<&'static str> {
    const EVERYONE: [&str; 6] = ["all", "any", "anyone", "everyone", "everybody", "all users"];
    if name.contains('=') && !name.contains([';', '|']) && name.parse::<Dn>().is_ok() {
        None
    } else if name.contains([',', ';', '|']) || name.contains(" + ") || name.contains(" / ") {
        Some("is read as one name: if it lists several, give each a row")
    } else if name.contains('\\') {
        Some("seems to begin with a domain, which the directory's own names do not")
    } else if EVERYONE.iter().any(|word| word.eq_ignore_ascii_case(name)) {
        Some("is read as a name, not as a word for all: every session is `role:Anonymous`")
    } else {
        None
    }
}

/// Splits `[default]Tanks/T1` into the provider and the path, as Ignition writes them.
pub(crate) fn split_provider(path: &str) -> Option<(&str, &str)> {
    path.strip_prefix('[')?.split_once(']')
}

/// Whether the importers read this path as it is, without a remark.
pub(crate) fn is_ordinary_path(path: &str) -> bool {
    let ordinary =
        |segment: &str| segment.trim() == segment && !is_wildcard(segment) && doubt_about_segment(segment).is_none();
    // Nearly every path passes this first test, which is several times faster.
    let simple = path.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'-' | b'_'));
    !is_placeholder(path)
        && (simple || (as_seen(path).is_none() && split_provider(path).is_none() && path.split('/').all(ordinary)))
}

/// Whether the importers read this name, with or without its `group:`, as it is and without a remark.
pub(crate) fn is_ordinary_name(text: &str) -> bool {
    let ordinary = |name: &str| !is_wildcard(name) && doubt_about_name(name).is_none();
    as_seen(text).is_none() && ordinary(text.split_once(':').map_or(text, |(_, name)| name))
}

/// Puts an apostrophe before a cell that is not `ordinary`, or that a spreadsheet would compute or turn into a number
/// or a date. Another goes after a cell whose end the importer would trim.
pub(crate) fn guarded(cell: &str, ordinary: bool) -> Cow<'_, str> {
    let safe_start = cell.is_empty() || cell == "/" || cell.starts_with(|c: char| c.is_alphabetic() || c == '_');
    // With another list separator than the comma, a spreadsheet begins a new cell after it, quotes or not.
    let cell: Cow<'_, str> = if cell.contains(';') { cell.replace(';', ";'").into() } else { cell.into() };
    match cell.ends_with(|c: char| c.is_whitespace() || c == '\'') {
        true => format!("'{cell}'").into(),
        false if ordinary && safe_start && !cell.contains(['*', ';']) => cell,
        false => format!("'{cell}").into(),
    }
}

/// Whether a cell is to be read exactly as written.
pub(crate) fn is_guarded(cell: &str) -> bool {
    cell.starts_with('\'')
}

/// Undoes [`guarded`].
pub(crate) fn unguarded(cell: &str) -> Cow<'_, str> {
    let Some(cell) = cell.strip_prefix('\'') else { return cell.into() };
    let cell = cell.strip_suffix('\'').unwrap_or(cell);
    if cell.contains(";'") { cell.replace(";'", ";").into() } else { cell.into() }
}
