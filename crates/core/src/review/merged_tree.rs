//! The node trees of two policies merged into one, with indexes of where they differ.

use std::borrow::Cow;

use foldhash::HashMap;

use super::{
    NEW, OLD, Positions, SIDES,
    subject_index::{SubjectId, SubjectIndex},
};
use crate::{
    Name, Namespace, Path, Permissions, fold,
    policy::{Buckets, Declared, Position, Rule},
};

/// A merged node's number. They are in depth-first order, so a subtree is a range. The cluster is 0.
pub(super) type MergedId = u32;

/// A path that at least one policy mentions, and that is a known scope in at least one.
#[derive(Debug)]
pub(super) struct MergedNode<'p> {
    label: Cow<'p, str>,
    pub(super) parent: MergedId,
    /// The first number after its subtree.
    pub(super) end: MergedId,
    /// Its node in each policy that mentions it.
    pub(super) nodes: [Option<u32>; 2],
    /// Its position in each policy in which it is a known scope.
    pub(super) here: Positions,
    /// The position of a child that neither policy mentions. If the node is `closed`, as if such a child could exist.
    pub(super) below: Positions,
    /// Whether only mentioned children exist.
    pub(super) closed: bool,
    /// Equal for nodes with the same pair of declarations. It is 0 if the node only inherits from its parent.
    pub(super) shape: u32,
    /// Whether the two sides differ here in anything other than rules.
    pub(super) redeclared: bool,
    /// Whether the two sides differ here in which scopes are known, or in `browse_ancestors`.
    pub(super) rescoped: bool,
}

#[derive(Debug)]
pub(super) struct MergedTree<'p> {
    pub(super) nodes: Vec<MergedNode<'p>>,
    /// The nodes whose `shape` is not 0.
    pub(super) shaped: Vec<MergedId>,
    /// The topmost nodes that are `redeclared`.
    pub(super) redeclared: Vec<MergedId>,
    /// The topmost nodes that have a requirement.
    pub(super) requiring: Vec<MergedId>,
    /// By subject: the nodes at which it has a rule.
    pub(super) with_rules: Buckets<MergedId>,
    /// By subject: the topmost nodes at which its rules differ, including through a security group.
    pub(super) edited: Vec<Vec<MergedId>>,
    /// By subject: the security groups in which it has a rule, as indexes into `declaring`.
    grouped: Buckets<u32>,
    declaring: Vec<Vec<MergedId>>,
}

/// A node that is still to be added.
struct Pending<'p> {
    label: Cow<'p, str>,
    parent: MergedId,
    depth: usize,
    nodes: [Option<u32>; 2],
    namespaces: [Option<&'p Namespace>; 2],
}

/// Calls `visit` with each subject whose rule differs between two lists, and the allow and deny bits that differ.
pub(super) fn differences(
    subjects: &SubjectIndex<'_>,
    rules: [&[Rule]; 2],
    mut visit: impl FnMut(SubjectId, [Permissions; 2]),
) {
    for (side, other) in [(OLD, NEW), (NEW, OLD)] {
        for rule in rules[side] {
            let id = subjects.id(side, rule.subject);
            let other_rule =
                subjects.entry(id).numbers[other].map(|number| Rule::find(rules[other], number)).unwrap_or_default();
            if other_rule.bits() != rule.bits() {
                visit(id, [other_rule.allow ^ rule.allow, other_rule.deny ^ rule.deny]);
            }
        }
    }
}

impl<'p> MergedNode<'p> {
    pub(super) fn rules(&self, subjects: &SubjectIndex<'p>) -> [&'p [Rule]; 2] {
        SIDES.map(|side| self.nodes[side].map_or(&[][..], |node| subjects.policy(side).rules_at(node)))
    }

    pub(super) fn declared(&self, subjects: &SubjectIndex<'p>) -> [Declared<'p>; 2] {
        SIDES.map(|side| self.nodes[side].map(|node| subjects.policy(side).declared_at(node)).unwrap_or_default())
    }
}

impl<'p> MergedTree<'p> {
    pub(super) fn new(subjects: &SubjectIndex<'p>) -> Self {
        let nodes = merge(subjects);
        let count = subjects.len() as usize;
        let (mut with_rules, mut edited, mut requiring) = (Vec::new(), vec![Vec::new(); count], Vec::new());
        let mut groups: HashMap<&Name, Vec<MergedId>> = HashMap::default();
        for (id, merged) in (0..).zip(&nodes) {
            let rules = merged.rules(subjects);
            for side in SIDES {
                with_rules.extend(rules[side].iter().map(|rule| (subjects.id(side, rule.subject), id)));
            }
            differences(subjects, rules, |subject, _| edited[subject as usize].push(id));
            for declared in merged.declared(subjects) {
                declared.security_group.into_iter().for_each(|group| groups.entry(group).or_default().push(id));
                requiring.extend((declared.require != [None; 2]).then_some(id));
            }
        }
        let (mut grouped, mut declaring) = (Vec::new(), Vec::new());
        for (index, (group, at)) in (0..).zip(groups) {
            let rules = SIDES.map(|side| subjects.policy(side).rules_in(group));
            for side in SIDES {
                grouped.extend(rules[side].iter().map(|rule| (subjects.id(side, rule.subject), index)));
            }
            let at = outermost(&nodes, at);
            differences(subjects, rules, |subject, _| edited[subject as usize].extend(&at));
            declaring.push(at);
        }
        let select = |keep: fn(&MergedNode<'_>) -> bool| {
            (0..).zip(&nodes).filter(|(_, merged)| keep(merged)).map(|(id, _)| id).collect()
        };
        Self {
            shaped: select(|merged| merged.shape != 0),
            redeclared: outermost(&nodes, select(|merged| merged.redeclared)),
            requiring: outermost(&nodes, requiring),
            with_rules: Buckets::new(count, with_rules.iter().copied()),
            edited: edited.into_iter().map(|at| outermost(&nodes, at)).collect(),
            grouped: Buckets::new(count, grouped.iter().copied()),
            declaring,
            nodes,
        }
    }

    pub(super) fn node(&self, id: MergedId) -> &MergedNode<'p> {
        &self.nodes[id as usize]
    }

    pub(super) fn path(&self, id: MergedId) -> Path {
        let ancestors = std::iter::successors(Some(id), |id| Some(self.node(*id).parent)).take_while(|id| *id != 0);
        let labels: smallvec::SmallVec<[&str; 8]> = ancestors.map(|id| &*self.node(id).label).collect();
        Path::trusted(labels.iter().rev().copied())
    }

    /// The subtrees in which it matters whether these subjects are held.
    pub(super) fn relevant_subtrees(
        &self,
        subjects: &SubjectIndex<'_>,
        ids: impl Iterator<Item = SubjectId>,
    ) -> Vec<MergedId> {
        let mut nodes = Vec::new();
        for subject in ids {
            nodes.extend(self.with_rules.get(subject));
            nodes.extend(self.grouped.get(subject).iter().flat_map(|group| &self.declaring[*group as usize]));
            nodes.extend(if subjects.entry(subject).gives_levels { self.requiring.as_slice() } else { &[] });
        }
        outermost(&self.nodes, nodes)
    }

    /// The subtrees within `bounds` where something differs for a session with `held` subjects and `changed_roles`.
    pub(super) fn affected(
        &self,
        subjects: &SubjectIndex<'_>,
        bounds: &[MergedId],
        held: &[SubjectId],
        changed_roles: &[SubjectId],
    ) -> Vec<MergedId> {
        let changed_roles = self.relevant_subtrees(subjects, changed_roles.iter().copied());
        let lists =
            held.iter().map(|subject| &self.edited[*subject as usize]).chain([&self.redeclared, &changed_roles]);
        let mut found = Vec::new();
        for list in lists.filter(|list| !list.is_empty()) {
            for &bound in bounds {
                let before = list[..list.partition_point(|merged| *merged <= bound)].last();
                if before.is_some_and(|merged| self.node(*merged).end > bound) {
                    found.push(bound);
                } else {
                    found.extend(self.within(list, bound));
                }
            }
        }
        outermost(&self.nodes, found)
    }

    /// The part of a sorted list that lies in the subtree of `top`.
    pub(super) fn within<'a>(&self, list: &'a [MergedId], top: MergedId) -> &'a [MergedId] {
        let end = self.node(top).end;
        &list[list.partition_point(|merged| *merged < top)..list.partition_point(|merged| *merged < end)]
    }
}

fn outermost(nodes: &[MergedNode<'_>], mut list: Vec<MergedId>) -> Vec<MergedId> {
    list.sort_unstable();
    list.dedup_by(|later, earlier| *later < nodes[*earlier as usize].end);
    list
}

fn merge<'p>(subjects: &SubjectIndex<'p>) -> Vec<MergedNode<'p>> {
    let children = SIDES.map(|side| subjects.policy(side).children());
    let mut tree: Vec<MergedNode<'p>> = Vec::with_capacity(subjects.policy(NEW).node_count() as usize);
    let mut shapes = HashMap::default();
    let mut pending =
        vec![Pending { label: "".into(), parent: 0, depth: 0, nodes: [Some(0); 2], namespaces: [None; 2] }];
    while let Some(Pending { label, parent, depth, nodes, namespaces }) = pending.pop() {
        let above = tree.get(parent as usize).map_or([None; 2], |merged| merged.below);
        let inexact = |position: Option<Position>| position.map(|position| Position { exact: false, ..position });
        let here = SIDES.map(|side| {
            let namespace = namespaces[side].filter(|namespace| depth <= namespace.kind.max_depth())?;
            let known =
                !namespace.declared_only || nodes[side].is_some_and(|node| subjects.policy(side).is_declared(node));
            nodes[side].map(|node| Position { node, exact: true }).or(above[side]).filter(|_| known)
        });
        if depth > 0 && here.iter().all(Option::is_none) {
            continue;
        }
        let open =
            namespaces.map(|space| space.is_some_and(|space| !space.declared_only && depth < space.kind.max_depth()));
        let closed = open == [false; 2];
        let below = SIDES.map(|side| inexact(here[side]).filter(|_| closed || open[side]));
        let (end, shape, redeclared, rescoped) = Default::default();
        let mut merged = MergedNode { label, parent, end, nodes, here, below, closed, shape, redeclared, rescoped };

        let declared = merged.declared(subjects);
        let [above, here, below] = [above, here, below].map(|positions| positions.map(|position| position.is_some()));
        if depth <= 1 || declared != [Declared::default(); 2] || here != above || below != above {
            let next = shapes.len() as u32 + 1;
            merged.shape = *shapes.entry((declared, here, below, depth.min(2))).or_insert(next);
        }
        let browsable = namespaces.map(|namespace| namespace.map(|namespace| namespace.browse_ancestors));
        merged.rescoped =
            here[OLD] != here[NEW] || below[OLD] != below[NEW] || depth == 1 && browsable[OLD] != browsable[NEW];
        merged.redeclared = merged.rescoped || declared[OLD] != declared[NEW];

        let first = pending.len();
        let exact = namespaces.map(|namespace| namespace.is_some_and(|namespace| namespace.case_sensitive));
        pair_children(subjects, &children, nodes, exact, |label, nodes| {
            let top = |side: usize| subjects.policy(side).namespace(nodes[side]?);
            let namespaces = if depth == 0 { SIDES.map(top) } else { namespaces };
            pending.push(Pending { label, parent: tree.len() as u32, depth: depth + 1, nodes, namespaces });
        });
        pending[first..].sort_unstable_by(|a, b| b.label.cmp(&a.label));
        tree.push(merged);
    }
    for id in (0..tree.len()).rev() {
        let (end, parent) = (tree[id].end.max(id as u32 + 1), tree[id].parent as usize);
        tree[id].end = end;
        tree[parent].end = tree[parent].end.max(end);
    }
    tree
}

/// Pairs the children of two nodes, and calls `visit` with each pair and one name that leads to it.
fn pair_children<'p>(
    subjects: &SubjectIndex<'p>,
    children: &[Buckets<u32>; 2],
    parents: [Option<u32>; 2],
    exact: [bool; 2],
    mut visit: impl FnMut(Cow<'p, str>, [Option<u32>; 2]),
) {
    let find = |side: usize, label: &str| {
        subjects.policy(side).child(parents[side]?, &if exact[side] { label.into() } else { fold(label) })
    };
    let of = |side: usize| parents[side].map_or(&[][..], |parent| children[side].get(parent));
    let pair = |side: usize, node: u32, partner| {
        if side == OLD { [Some(node), partner] } else { [partner, Some(node)] }
    };
    // Start with the case-sensitive side, if only one is, because it distinguishes more names.
    let (fine, coarse) = if exact[OLD] && !exact[NEW] { (OLD, NEW) } else { (NEW, OLD) };
    let mut matched = 0;
    for &node in of(fine) {
        let label = subjects.policy(fine).label(node);
        let partner = find(coarse, label);
        matched += usize::from(partner.is_some());
        visit(label.into(), pair(fine, node, partner));
    }
    let respelled = exact[fine] != exact[coarse];
    for &node in of(coarse).iter().filter(|_| respelled || matched < of(coarse).len()) {
        let label = subjects.policy(coarse).label(node);
        let unmatched = match find(fine, label) {
            None => Some(label.into()),
            Some(_) if respelled => spellings(label).find(|other| find(fine, other).is_none()).map(Cow::Owned),
            Some(_) => None,
        };
        unmatched.into_iter().for_each(|label| visit(label, pair(coarse, node, None)));
    }
}

/// Other spellings of a name that have the same folded form.
fn spellings(label: &str) -> impl Iterator<Item = String> {
    let raised = label
        .char_indices()
        .map(|(at, c)| format!("{}{}{}", &label[..at], c.to_uppercase(), &label[at + c.len_utf8()..]));
    let decomposed = icu_normalizer::DecomposingNormalizer::new_nfd().normalize(label).into_owned();
    let all = [label.to_uppercase(), label.to_lowercase(), decomposed].into_iter().chain(raised);
    all.filter(move |other| fold(other) == fold(label))
}
