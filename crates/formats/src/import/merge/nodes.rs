//! Merges imported nodes with those that a policy already declares at the same paths.

use foldhash::HashMap;
use tagward_core::{Document, Inherit, Namespace, Node, Path};

use super::replaced::Replaced;
use crate::import::draft::TagColumns;
use crate::import::report::Report;

/// A text that is equal for all spellings of one node's path.
pub(in crate::import) fn node_key(path: &Path, namespaces: &[Namespace]) -> String {
    let Some(first) = path.namespace() else { return String::new() };
    let exact = namespaces.iter().any(|known| known.case_sensitive && known.name.key() == first.key());
    let below = path.segments().skip(1).map(|segment| if exact { segment.as_str() } else { segment.key() });
    below.fold(first.key().to_owned(), |key, segment| key + "\0" + segment)
}

/// Gives `node` what `other` declares too. Where they disagree, the error names the declaration.
pub(in crate::import) fn combine(node: &mut Node, other: Node) -> Result<(), &'static str> {
    fn take<T: PartialEq>(own: &mut Option<T>, other: Option<T>, what: &'static str) -> Result<(), &'static str> {
        match (&own, other) {
            (Some(own), Some(other)) if *own != other => return Err(what),
            (None, other) => *own = other,
            _ => {}
        }
        Ok(())
    }
    let Node { at: _, inherit, classification, security_group, restrictions, require, id } = other;
    let mut own_inherit = Some(node.inherit).filter(|it| *it != Inherit::Parent);
    take(&mut own_inherit, Some(inherit).filter(|it| *it != Inherit::Parent), "`inherit`")?;
    node.inherit = own_inherit.unwrap_or_default();
    take(&mut node.classification, classification, "classification")?;
    take(&mut node.security_group, security_group, "security group")?;
    take(&mut node.restrictions, restrictions, "list of restrictions")?;
    take(&mut node.require, require, "requirement")?;
    take(&mut node.id, id, "id")
}

/// Adds nodes, and changes nothing that the policy already says.
pub(super) fn add(document: &mut Document, new: Vec<Node>, report: &mut Report<'_>) {
    let known: HashMap<_, _> =
        document.nodes.iter().map(|node| node_key(&node.at, &document.namespaces)).zip(0..).collect();
    for node in new {
        let index: Option<&usize> = known.get(&node_key(&node.at, &document.namespaces));
        match index.and_then(|index| document.nodes.get_mut(*index)) {
            None => document.nodes.push(node),
            Some(old) => combine(old, node).unwrap_or_else(|what| {
                let message = format!(
                    "--into already has `{}` with another {what}, and --add changes nothing: edit the policy",
                    old.at
                );
                report.error(None, message);
            }),
        }
    }
}

/// Replaces what the tables of tags have `columns` for. A node keeps all else that it declares, such as a
/// requirement, and goes only if it is not listed and has nothing left.
pub(super) fn replace_tags(
    document: &mut Document,
    old: &Replaced<'_>,
    new: Vec<Node>,
    columns: TagColumns,
    report: &mut Report<'_>,
) {
    let index: HashMap<_, usize> = new.iter().map(|node| node_key(&node.at, &document.namespaces)).zip(0..).collect();
    let mut new: Vec<_> = new.into_iter().map(Some).collect();
    document.nodes.retain_mut(|node| {
        if !old.holds(&node.at) {
            return true;
        }
        let listed = index.get(&node_key(&node.at, &document.namespaces)).and_then(|index| new.get_mut(*index)?.take());
        let is_listed = listed.is_some();
        let listed = listed.unwrap_or_default();
        let mut lose = |what: &str, value: &str| {
            report.warn(
                None,
                format!("`{}` loses the {what} {value}, which the table does not give it: --add keeps it", node.at),
            );
        };
        if columns.classification {
            if let (Some(lost), None) = (node.classification, listed.classification) {
                lose("classification", lost.as_str());
            }
            node.classification = listed.classification;
        }
        if columns.security_group {
            if let (Some(lost), None) = (&node.security_group, &listed.security_group) {
                lose("security group", lost.as_str());
            }
            node.security_group = listed.security_group;
        }
        if columns.id {
            node.id = listed.id;
        }
        is_listed || *node != Node::new(node.at.clone())
    });
    document.nodes.extend(new.into_iter().flatten());
}
