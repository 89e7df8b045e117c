//! A policy's grants as a table for a spreadsheet, which the `csv` importer reads back.

use std::borrow::Cow;

use foldhash::HashMap;
use tagward_core::{Document, Grant, Name, Namespace, Path, Permissions};

use crate::cell::{self, guarded};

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
///
/// ```
/// use tagward_core::{Document, Grant, Permissions};
///
/// let mut document = Document::new("brewery".parse()?);
/// document.grants.push(Grant::deny("group:temps".parse()?, "uns/kettle".parse()?, Permissions::Write));
/// let table = tagward_formats::export::to_csv(&document);
/// assert_eq!(table.text.lines().nth(1), Some("group:temps,uns,kettle,,,Write,"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
        let name = |text: String| (cell::is_ordinary_name(&text), text);
        let path = |text: String| (cell::is_ordinary_path(&text), text);
        let words = |text: String| (true, text);
        let cells = [
            name(shown(to)),
            words(namespace.to_owned()),
            path(shown(&below)),
            name(shown(security_group)),
            (deny.is_some() || allow.is_none_or(|allow| !allow.is_empty()), bits(allow)),
            words(bits(deny)),
            words(shown(preset)),
        ];
        text += &cells.each_ref().map(|(ordinary, cell)| quoted(guarded(cell, *ordinary))).join(",");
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

fn quoted(cell: Cow<'_, str>) -> Cow<'_, str> {
    if cell.contains([',', ';', '"']) { format!("\"{}\"", cell.replace('"', "\"\"")).into() } else { cell }
}
