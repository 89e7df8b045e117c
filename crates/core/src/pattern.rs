//! Refuses a restriction at a path that is written as a pattern, such as `kettle/*`.
//!
//! There are no wildcards, so such a row would restrict only a tag that is named `*`. A node with an `id` says that
//! a tag really has such a name. That needs no new key, so older replicas and mirrors read the policy as it is.

use std::cell::OnceCell;

use foldhash::HashSet;

use crate::{Document, Fault, Grant, Inherit, Node, Path, Place, Quoted, Segment};

impl Grant {
    /// Whether access would be wider if this row missed its path.
    pub(crate) fn restricts(&self) -> bool {
        self.deny.is_some_and(|deny| !deny.is_empty())
    }
}

impl Node {
    /// Whether access could be wider if this row missed its path, and no `id` says that the node exists.
    pub(crate) fn is_in_doubt(&self) -> bool {
        let Self { at: _, id, inherit, classification, security_group, restrictions, require } = self;
        let declares =
            classification.is_some() || security_group.is_some() || restrictions.is_some() || require.is_some();
        id.is_none() && (declares || *inherit != Inherit::Parent)
    }
}

fn is_pattern(segment: Segment<'_>) -> bool {
    let text = segment.as_str().trim();
    text.ends_with('*') || matches!(text, "#" | "+")
}

pub(crate) struct Patterns<'d> {
    document: &'d Document,
    /// The paths that end like a pattern and lead to a node with an id. Few documents need them.
    real: OnceCell<HashSet<Vec<&'d str>>>,
}

impl<'d> Patterns<'d> {
    pub(crate) fn of(document: &'d Document) -> Self {
        Self { document, real: OnceCell::new() }
    }

    /// The fault of a restriction at `path`, if that looks like a pattern.
    pub(crate) fn fault(&self, path: &'d Path, place: impl FnOnce() -> Place) -> Option<Fault> {
        let (index, segment) = patterns_in(path).find(|(index, _)| !self.real().contains(&self.keys(path, *index)))?;
        let message = format!(
            "there are no wildcards, so {} would match only a tag of that very name. A path already covers all below it: \
            end it before that segment, or give each name a row. If a tag is really so named, declare it in `nodes` with an `id`",
            Quoted(segment.as_str())
        );
        let covers_all = index + 1 == path.depth() && segment.as_str().trim().trim_matches(['*', '#', '+']).is_empty();
        Some(Fault::new(place(), message).suggesting(covers_all.then(|| path.prefix(index).to_string())))
    }

    fn real(&self) -> &HashSet<Vec<&'d str>> {
        self.real.get_or_init(|| {
            let paths = self.document.nodes.iter().filter(|node| node.id.is_some()).map(|node| &node.at);
            paths.flat_map(|path| patterns_in(path).map(|(index, _)| self.keys(path, index))).collect()
        })
    }

    /// The segments up to the one at `last`, in the form by which they compare.
    fn keys(&self, path: &'d Path, last: usize) -> Vec<&'d str> {
        let namespace = path.namespace().map(Segment::key);
        let exact = self.document.namespaces.iter().any(|it| it.case_sensitive && Some(it.name.key()) == namespace);
        path.segments().enumerate().take(last + 1).map(|(index, segment)| segment.key_in(exact && index > 0)).collect()
    }
}

/// The segments below the namespace that look like patterns, each with its index.
fn patterns_in(path: &Path) -> impl Iterator<Item = (usize, Segment<'_>)> {
    path.segments().enumerate().skip(1).filter(|(_, segment)| is_pattern(*segment))
}
