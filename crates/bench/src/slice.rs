//! The work that is done for a peer before its timer starts: gathering the rows that bear on a tag.

use std::collections::{BTreeSet, HashMap};

use tagward_core::{Document, Grant, Path, Permissions, Scope, Subject};

/// The groups that may read a node, that may write it, and that are denied writing it, inherited ones included.
pub struct Slice {
    /// The tag's nearest ancestor that has rows, so that many tags share one slice.
    pub node: String,
    /// Allowed Read.
    pub readers: BTreeSet<String>,
    /// Allowed Write.
    pub writers: BTreeSet<String>,
    /// Denied Write.
    pub barred: BTreeSet<String>,
}

/// The group that a row of the workload is to.
pub fn group(grant: &Grant) -> String {
    if let Some(Subject::Group(name)) = &grant.to { name.to_string() } else { String::new() }
}

/// A scope's ancestors from the namespace down, and itself.
pub fn lineage(scope: &Scope) -> impl Iterator<Item = Path> {
    scope.path().into_iter().flat_map(|path| (1..=path.depth()).map(|depth| path.prefix(depth)))
}

/// Gives the slice of any scope.
pub fn slicer(document: &Document) -> impl Fn(&Scope) -> Slice {
    let mut rows: HashMap<&Path, Vec<&Grant>> = HashMap::new();
    for (at, grant) in document.grants.iter().filter_map(|grant| Some((grant.at.as_ref()?, grant))) {
        rows.entry(at).or_default().push(grant);
    }
    move |scope| {
        let above: Vec<_> = lineage(scope).filter_map(|path| rows.get_key_value(&path)).collect();
        let groups = |bits: fn(&Grant) -> Option<Permissions>, bit| {
            let grants = above.iter().flat_map(|(_, grants)| grants.iter().copied());
            grants.filter(|grant| bits(grant).is_some_and(|bits| bits.contains(bit))).map(group).collect()
        };
        Slice {
            node: above.last().map(|(path, _)| path.to_string()).unwrap_or_default(),
            readers: groups(|grant| grant.allow, Permissions::Read),
            writers: groups(|grant| grant.allow, Permissions::Write),
            barred: groups(|grant| grant.deny, Permissions::Write),
        }
    }
}
