//! The obvious design, for comparison: a hash map of children at each node, and grants that go by the group's name.

use std::collections::{HashMap, HashSet};

use tagward_bench::{slice::group, workload::Asked};
use tagward_core::{Document, Path, Permissions};

#[derive(Default)]
pub(crate) struct HashTrie {
    children: HashMap<String, HashTrie>,
    grants: Vec<(String, Permissions, Permissions)>,
}

impl HashTrie {
    pub(crate) fn new(document: &Document) -> Self {
        let mut root = Self::default();
        for grant in &document.grants {
            let segments = grant.at.iter().flat_map(Path::segments);
            let node = segments.fold(&mut root, |node, segment| node.children.entry(segment.key().into()).or_default());
            node.grants.push((group(grant), grant.allow.unwrap_or_default(), grant.deny.unwrap_or_default()));
        }
        root
    }

    pub(crate) fn allows(&self, groups: &HashSet<String>, (operation, scope): &Asked) -> bool {
        let (mut node, mut allowed, mut denied) = (self, Permissions::empty(), Permissions::empty());
        for segment in scope.path().into_iter().flat_map(Path::segments) {
            let Some(child) = node.children.get(segment.key()) else { break };
            for (_, allow, deny) in child.grants.iter().filter(|(to, ..)| groups.contains(to)) {
                (allowed, denied) = (allowed | *allow, denied | *deny);
            }
            node = child;
        }
        let needed = operation.needs(None);
        allowed.contains(needed) && !denied.intersects(needed)
    }
}

/// Fails unless it answers the workload's questions as tagward does.
pub(crate) fn check(workload: &tagward_bench::workload::Workload) -> tagward_bench::Fallible {
    let (trie, groups) = (HashTrie::new(&workload.document), workload.groups.iter().cloned().collect());
    workload.agrees("the plain hash trie", workload.questions.iter().map(|asked| trie.allows(&groups, asked)))
}
