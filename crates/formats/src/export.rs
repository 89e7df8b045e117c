//! A policy's grants as a table for a spreadsheet, which the `csv` importer reads back.

use std::borrow::Cow;

use foldhash::HashMap;
use tagward_core::{Document, Grant, Name, Namespace, Path, Permissions};

/// A table of grants.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Csv {
    /// Comma-separated. Where it is not all ASCII it opens with a byte-order mark, which Excel needs.
    pub text: String,
    /// One sentence for each part of the policy that a table cannot carry.
    pub omitted: Vec<String>,
}

/// One row for each grant, in their order. No cell can become a formula.
pub fn to_csv(document: &Document) -> Csv {
    let mut homes: HashMap<&Name, &str> = HashMap::default();
    for node in &document.nodes {
        if let (Some(group), Some(namespace)) = (&node.security_group, node.at.namespace()) {
            // A group that spans namespaces gets none, so that an import of any of them takes its rows.
            let home = homes.entry(group).or_insert(namespace.as_str());
            *home = if tagward_core::fold(home) == namespace.key() { home } else { "" };
        }
    }
    let mut text = "who,namespace,path,security_group,allow,deny,preset\r\n".to_owned();
    for Grant { to, preset, at, security_group, allow, deny } in &document.grants {
        let namespace = match (at, security_group) {
            (Some(at), _) => at.namespace().map_or("/", |first| first.as_str()),
            (None, group) => group.as_ref().and_then(|group| homes.get(group)).copied().unwrap_or_default(),
        };
        let below =
            at.as_ref().and_then(|at| Path::from_segments(at.segments().skip(1).map(|segment| segment.as_str())).ok());
        let bits = |bits: &Option<Permissions>| shown(bits).replace(", ", " | ");
        let cells = [
            shown(to),
            namespace.to_owned(),
            shown(&below),
            shown(security_group),
            bits(allow),
            bits(deny),
            shown(preset),
        ];
        text += &cells.each_ref().map(|cell| quoted(guarded(cell))).join(",");
        text += "\r\n";
    }
    if !text.is_ascii() {
        text.insert(0, '\u{FEFF}');
    }
    let plain = |namespace: &&Namespace| {
        **namespace == Namespace::new(namespace.name.clone(), tagward_core::NamespaceKind::Folders)
    };
    let parts = [
        (
            document.namespaces.iter().filter(|namespace| !plain(namespace)).count(),
            "the kind and options of namespaces",
        ),
        (document.roles.len(), "the members, conditions and levels of roles"),
        (document.nodes.len(), "what nodes declare, such as restrictions, classifications and requirements"),
        (document.tests.len(), "tests"),
    ];
    let omitted = parts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("a table cannot carry {what} ({count} left out)"));
    Csv { text, omitted: omitted.collect() }
}

fn shown(value: &Option<impl ToString>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}

/// An apostrophe goes before what a spreadsheet would compute or turn into a number or a date, and after what the
/// importer would trim.
fn guarded(cell: &str) -> Cow<'_, str> {
    let safe_start = cell.is_empty() || cell == "/" || cell.starts_with(|c: char| c.is_alphabetic() || c == '_');
    // With another list separator than the comma, a spreadsheet begins a new cell after it, quotes or not.
    let cell: Cow<'_, str> = if cell.contains(';') { cell.replace(';', ";'").into() } else { cell.into() };
    match cell.ends_with(|c: char| c.is_whitespace() || c == '\'') {
        true => format!("'{cell}'").into(),
        false if safe_start && !cell.contains(['*', ';']) => cell,
        false => format!("'{cell}").into(),
    }
}

/// Undoes [`guarded`].
pub(crate) fn unguarded(cell: &str) -> Cow<'_, str> {
    let Some(cell) = cell.strip_prefix('\'') else { return cell.into() };
    let cell = cell.strip_suffix('\'').unwrap_or(cell);
    if cell.contains(";'") { cell.replace(";'", ";").into() } else { cell.into() }
}

fn quoted(cell: Cow<'_, str>) -> Cow<'_, str> {
    if cell.contains([',', ';', '"']) { format!("\"{}\"", cell.replace('"', "\"\"")).into() } else { cell }
}
