//! Turns a document into a [`Policy`].

use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;

use super::{
    CompiledRequirement, Declaration, Descendant, Interner, Link, Policy, Restrictions, Rule,
    buckets::Buckets,
    leaf_filter::LeafFilter,
    roles::{CompiledRole, Levels},
    trie::{Cursor, NodeId, ROOT, Trie},
};
use crate::{
    Document, Fault, Faults, Grant, Limits, Name, Namespace, Node, Path, Permissions, Place, Requirement, Subject,
};

impl Policy {
    /// Validates and compiles a document. It applies no [`Limits`], and does not run the document's tests.
    ///
    /// Unlike [`Document::validate`] it accepts a restriction at a path like `kettle/*`, so that a stored policy loads.
    ///
    /// ```
    /// # use tagward_core::*;
    /// let mut document = Document::new("brewery".parse()?);
    /// document.grants.push(Grant::allow("group:operators".parse()?, "uns/kettle".parse()?, Permissions::Read));
    /// assert_eq!(Policy::compile(&document).unwrap_err().to_string(), "grants[0].at: unknown namespace `uns`");
    ///
    /// document.namespaces.push(Namespace::new("uns".parse()?, NamespaceKind::Folders));
    /// assert_eq!(Policy::compile(&document)?.rows(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compile(document: &Document) -> Result<Self, Faults> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let mut faults = document.faults(&Limits::NONE, None);
        if !fits(document, u32::MAX) {
            faults.push(Fault::new(Place::default(), "the policy is too large to compile: its paths exceed 4 GiB"));
        }
        if !faults.is_empty() {
            return Err(Faults(faults));
        }

        let mut builder = Builder::new(&document.namespaces);
        let roles = document.roles.iter().map(|role| CompiledRole::new(role, &mut builder.subjects)).collect();
        document.grants.iter().for_each(|grant| builder.grant(grant));
        document.nodes.iter().for_each(|node| builder.node(node));
        builder.renumber();

        let known = builder.known();
        let at_nodes = merged(std::mem::take(&mut builder.rules), builder.subjects.len(), builder.trie.len());
        let at_groups = std::mem::take(&mut builder.group_rules);
        let at_groups = merged(at_groups, builder.subjects.len(), builder.security_groups.len());
        let browsing = at_nodes.iter().filter(|(_, rule)| rule.allow.contains(Permissions::Browse));
        let subjects_below = builder.below(&known, browsing.map(|(at, rule)| Descendant { id: rule.subject, at: *at }));
        let groups_below = builder.below(&known, builder.group_declarations().into_iter());
        let rules = Buckets::new(builder.trie.len(), at_nodes.iter().copied());

        Ok(Self {
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            cluster: document.cluster.clone(),
            digest: document.digest(),
            rows: document.rows(),
            namespaces: document.namespaces.clone(),
            links: builder.links(&rules),
            leaf_filter: builder.leaf_filter(&known, &rules),
            known,
            rules: rules.into_items(),
            group_rules: Buckets::new(builder.security_groups.len(), at_groups.iter().copied()),
            subjects_below,
            groups_below,
            roles,
            trie: builder.trie,
            ids: builder.ids,
            declarations: builder.declarations,
            subjects: builder.subjects,
            security_groups: builder.security_groups,
            levels: builder.levels,
        })
    }
}

/// Whether every offset and count of the compiled policy stays below `bound`.
fn fits(document: &Document, bound: u32) -> bool {
    // A preset makes up to eight rules, and each of them can add an entry to every ancestor.
    let weight = |path: Option<&Path>| path.map_or(8, |path| path.stored_bytes() + 8 * (path.depth() + 1)) as u64;
    let grants = document.grants.iter().map(|grant| weight(grant.at.as_ref()));
    grants.chain(document.nodes.iter().map(|node| weight(Some(&node.at)))).sum::<u64>() < u64::from(bound)
}

/// Merges the rules of each place (node or security group) and subject into one. The result is sorted by subject.
fn merged(rules: Vec<(u32, Rule)>, subjects: usize, places: usize) -> Vec<(u32, Rule)> {
    let by_subject = Buckets::new(subjects, rules.iter().map(|entry| (entry.1.subject, *entry)));
    drop(rules);
    let mut merged: Vec<(u32, Rule)> = Vec::with_capacity(by_subject.items().len());
    // For each place: the last subject seen there, and the index of its merged rule.
    let mut latest = vec![(u32::MAX, 0_u32); places];
    for &(place, rule) in by_subject.items() {
        let Some((subject, index)) = latest.get_mut(place as usize) else { continue };
        if *subject != rule.subject {
            (*subject, *index) = (rule.subject, merged.len() as u32);
            merged.push((place, rule));
        } else if let Some((_, earlier)) = merged.get_mut(*index as usize) {
            earlier.allow |= rule.allow;
            earlier.deny |= rule.deny;
        }
    }
    merged
}

struct Builder<'a> {
    namespaces: &'a [Namespace],
    trie: Trie,
    ids: HashMap<Box<str>, NodeId>,
    /// Each declared node, with the index of its declaration.
    declared: Vec<(NodeId, u32)>,
    declarations: Vec<Declaration>,
    rules: Vec<(NodeId, Rule)>,
    group_rules: Vec<(u32, Rule)>,
    subjects: Interner<Subject>,
    security_groups: Interner<Name>,
    levels: Levels,
}

impl<'a> Builder<'a> {
    fn new(namespaces: &'a [Namespace]) -> Self {
        let mut trie = Trie::new();
        for namespace in namespaces {
            let path = Path::trusted([namespace.name.as_str()].into_iter());
            path.segments().for_each(|segment| _ = trie.insert(Cursor::ROOT, segment, false));
        }
        Self {
            namespaces,
            trie,
            ids: HashMap::default(),
            declared: Vec::new(),
            declarations: Vec::new(),
            rules: Vec::new(),
            group_rules: Vec::new(),
            subjects: Interner::new(),
            security_groups: Interner::new(),
            levels: Levels::new(),
        }
    }

    fn insert(&mut self, path: &Path) -> NodeId {
        let mut segments = path.segments();
        let Some(first) = segments.next() else { return ROOT };
        let top = self.trie.insert(Cursor::ROOT, first, false);
        let exact = self.namespaces.get(top.node as usize - 1).is_some_and(|namespace| namespace.case_sensitive);
        segments.fold(top, |parent, segment| self.trie.insert(parent, segment, exact)).node
    }

    fn grant(&mut self, grant: &Grant) {
        let (place, rules) = match (&grant.at, &grant.security_group) {
            (Some(path), _) => (self.insert(path), &mut self.rules),
            (None, Some(group)) => (self.security_groups.number(group), &mut self.group_rules),
            (None, None) => return,
        };
        let mut add = |to: &Subject, allow: Permissions, deny: Permissions| {
            rules.push((place, Rule { subject: self.subjects.number(to), allow, deny: deny.with_refinements() }));
        };
        if let Some(to) = &grant.to {
            add(to, grant.allow.unwrap_or_default(), grant.deny.unwrap_or_default());
        }
        for (to, allow) in grant.preset.iter().flat_map(|preset| preset.grants()) {
            add(&to, allow, Permissions::empty());
        }
    }

    fn node(&mut self, node: &Node) {
        let at = self.insert(&node.at);
        if let Some(id) = &node.id {
            self.ids.insert(id.as_str().into(), at);
        }
        let mut requirement = |source: Option<&Requirement>| {
            let levels = source?.levels().iter().map(|level| self.levels.number(level)).collect();
            Some(Box::new(CompiledRequirement { source: source?.clone(), levels }))
        };
        let declaration = Declaration {
            inherit: node.inherit,
            classification: node.classification,
            restrictions: node.restrictions.as_deref().map(Restrictions::new),
            read: requirement(node.require.as_ref().and_then(|require| require.read.as_ref())),
            write: requirement(node.require.as_ref().and_then(|require| require.write.as_ref())),
            security_group: node.security_group.as_ref().map(|group| self.security_groups.number(group)),
        };
        if declaration == Declaration::default() {
            self.declared.push((at, Link::PLAIN));
        } else {
            self.declared.push((at, self.declarations.len() as u32));
            self.declarations.push(declaration);
        }
    }

    /// Gives the nodes their final numbers. No node may be added after this.
    fn renumber(&mut self) {
        let numbers = self.trie.put_branches_first();
        let nodes = self.rules.iter_mut().map(|(node, _)| node).chain(self.declared.iter_mut().map(|(node, _)| node));
        for node in nodes.chain(self.ids.values_mut()) {
            *node = numbers.get(*node as usize).copied().unwrap_or(*node);
        }
    }

    fn known(&self) -> Vec<bool> {
        let mut known = vec![false; self.trie.len()];
        for (node, _) in &self.declared {
            for ancestor in self.trie.ancestors(*node) {
                if known.get_mut(ancestor as usize).is_none_or(|known| std::mem::replace(known, true)) {
                    break;
                }
            }
        }
        known
    }

    /// Each declaration of a security group, in the order of the groups.
    fn group_declarations(&self) -> Vec<Descendant> {
        let group = |index: u32| self.declarations.get(index as usize)?.security_group;
        let mut found: Vec<Descendant> =
            self.declared.iter().filter_map(|&(at, index)| Some(Descendant { id: group(index)?, at })).collect();
        found.sort_by_key(|below| below.id);
        found
    }

    /// Lists each source at its ancestors, where `browse_ancestors` applies. `sources` must be sorted by id.
    fn below(&self, known: &[bool], sources: impl Iterator<Item = Descendant>) -> Buckets<Descendant> {
        let mut tops = vec![ROOT; self.trie.len()];
        for node in 1..self.trie.len() {
            let above = tops.get(self.trie.parent(node as NodeId) as usize).copied().filter(|top| *top != ROOT);
            tops.get_mut(node).into_iter().for_each(|top| *top = above.unwrap_or(node as NodeId));
        }
        let opens = |node: NodeId| {
            let namespace = self.namespaces.get((*tops.get(node as usize)? as usize).checked_sub(1)?)?;
            // An undeclared path in a `declared_only` namespace does not exist, so it makes no ancestor browsable.
            Some(namespace.browse_ancestors && (!namespace.declared_only || *known.get(node as usize)?))
        };
        let mut latest = vec![u32::MAX; self.trie.len()];
        let mut marks = Vec::new();
        for source in sources.filter(|source| opens(source.at) == Some(true)) {
            for ancestor in self.trie.ancestors(source.at).skip(1) {
                if latest.get_mut(ancestor as usize).is_none_or(|id| std::mem::replace(id, source.id) == source.id) {
                    break;
                }
                marks.push((ancestor, source));
            }
        }
        Buckets::new(self.trie.len(), marks.iter().copied())
    }

    /// A node may be skipped only if its rules are all that matters about it: it is not declared and has no children.
    fn leaf_filter(&self, known: &[bool], rules: &Buckets<Rule>) -> LeafFilter {
        let mut special = known.to_vec();
        for node in 1..self.trie.len() as NodeId {
            special.get_mut(self.trie.parent(node) as usize).into_iter().for_each(|special| *special = true);
        }
        let rules_alone = (0..).zip(special).map(|(node, special)| (!special).then(|| rules.get(node)));
        LeafFilter::new(rules.items().len(), self.trie.hashes().zip(rules_alone))
    }

    fn links(&self, rules: &Buckets<Rule>) -> Vec<Link> {
        let link = |node| Link { up: ROOT, declaration: Link::PLAIN, rules: rules.span(node) };
        let mut links: Vec<Link> = (0..self.trie.len() as NodeId).map(link).collect();
        for &(node, declaration) in &self.declared {
            links.get_mut(node as usize).into_iter().for_each(|link| link.declaration = declaration);
        }
        for node in 1..links.len() {
            let parent = self.trie.parent(node as NodeId);
            let Some((above, link)) = links.get(parent as usize).copied().zip(links.get_mut(node)) else { continue };
            let silent = above.declaration >= Link::BELOW_A_DECLARATION && rules.get(parent).is_empty();
            link.up = if silent { above.up } else { parent };
            if link.declaration == Link::PLAIN && above.declaration != Link::PLAIN {
                link.declaration = Link::BELOW_A_DECLARATION;
            }
        }
        links
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_weighs_its_text_and_eight_for_each_level() {
        let mut document = Document::new("c".parse().unwrap());
        document.grants = vec![Grant::default(), Grant { at: "ns/a/b".parse().ok(), ..Grant::default() }];
        document.nodes = vec![Node::new("ns".parse().unwrap())];
        let weight = 8 + (6 + 32) + (2 + 16);
        assert!(fits(&document, weight + 1) && !fits(&document, weight));
    }
}
