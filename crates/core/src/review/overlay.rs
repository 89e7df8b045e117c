//! The trees of two policies laid over each other, and where they differ.

use std::borrow::Cow;

use foldhash::HashMap;

use super::{
    NEW, OLD, SIDES,
    cast::{Cast, SubjectId},
};
use crate::{
    Name, Namespace, Path, Permissions, fold,
    policy::{Buckets, Declared, Rule, Spot},
};

/// A site's number. They run in the order of the tree, so a subtree is a range. The cluster is 0.
pub(super) type SiteId = u32;

/// A path that either policy mentions and either knows.
#[derive(Debug)]
pub(super) struct Site<'p> {
    label: Cow<'p, str>,
    pub(super) parent: SiteId,
    /// The first site past its subtree.
    pub(super) end: SiteId,
    /// Its node in each policy that mentions it.
    pub(super) nodes: [Option<u32>; 2],
    /// Where each policy finds it, if that knows the scope.
    pub(super) here: [Option<Spot>; 2],
    /// The same for a child that neither mentions. Where the site is `closed`, as if there could be one.
    pub(super) below: [Option<Spot>; 2],
    /// Whether only mentioned children exist.
    pub(super) closed: bool,
    /// Equal for sites that declare the same on both sides. It is 0 where that changes nothing.
    pub(super) shape: u32,
    /// Whether it differs in anything but its rules.
    pub(super) reshaped: bool,
    /// Whether it differs in which scopes are known, or in `browse_ancestors`.
    pub(super) rescoped: bool,
}

#[derive(Debug)]
pub(super) struct Overlay<'p> {
    pub(super) sites: Vec<Site<'p>>,
    /// The sites with a shape.
    pub(super) shaped: Vec<SiteId>,
    /// The outermost sites that are reshaped.
    pub(super) reshaped: Vec<SiteId>,
    /// The outermost sites with a requirement.
    pub(super) requiring: Vec<SiteId>,
    /// By subject: the sites where it has a rule.
    pub(super) ruled: Buckets<SiteId>,
    /// By subject: the outermost sites where its rules differ, in a security group too.
    pub(super) edited: Vec<Vec<SiteId>>,
    /// By subject: the security groups in which it has a rule, as indexes into `declaring`.
    grouped: Buckets<u32>,
    declaring: Vec<Vec<SiteId>>,
}

/// A site that is still to be added.
struct Pending<'p> {
    label: Cow<'p, str>,
    parent: SiteId,
    depth: usize,
    nodes: [Option<u32>; 2],
    namespaces: [Option<&'p Namespace>; 2],
}

/// Calls `visit` with each subject whose rule differs between two lists, and the bits of allow and deny that do.
pub(super) fn differences(cast: &Cast<'_>, rules: [&[Rule]; 2], mut visit: impl FnMut(SubjectId, [Permissions; 2])) {
    for (side, other) in [(OLD, NEW), (NEW, OLD)] {
        for rule in rules[side] {
            let id = cast.id(side, rule.subject);
            let twin = cast.entry(id).numbers[other].map(|number| Rule::find(rules[other], number)).unwrap_or_default();
            if twin.bits() != rule.bits() {
                visit(id, [twin.allow ^ rule.allow, twin.deny ^ rule.deny]);
            }
        }
    }
}

impl<'p> Site<'p> {
    pub(super) fn rules(&self, cast: &Cast<'p>) -> [&'p [Rule]; 2] {
        SIDES.map(|side| self.nodes[side].map_or(&[][..], |node| cast.policy(side).rules_at(node)))
    }

    pub(super) fn declared(&self, cast: &Cast<'p>) -> [Declared<'p>; 2] {
        SIDES.map(|side| self.nodes[side].map(|node| cast.policy(side).declared_at(node)).unwrap_or_default())
    }
}

impl<'p> Overlay<'p> {
    pub(super) fn new(cast: &Cast<'p>) -> Self {
        let sites = lay_out(cast);
        let subjects = cast.len() as usize;
        let (mut ruled, mut edited, mut requiring) = (Vec::new(), vec![Vec::new(); subjects], Vec::new());
        let mut groups: HashMap<&Name, Vec<SiteId>> = HashMap::default();
        for (id, site) in (0..).zip(&sites) {
            let rules = site.rules(cast);
            for side in SIDES {
                ruled.extend(rules[side].iter().map(|rule| (cast.id(side, rule.subject), id)));
            }
            differences(cast, rules, |subject, _| edited[subject as usize].push(id));
            for declared in site.declared(cast) {
                declared.security_group.into_iter().for_each(|group| groups.entry(group).or_default().push(id));
                requiring.extend((declared.require != [None; 2]).then_some(id));
            }
        }
        let (mut grouped, mut declaring) = (Vec::new(), Vec::new());
        for (index, (group, at)) in (0..).zip(groups) {
            let rules = SIDES.map(|side| cast.policy(side).rules_in(group));
            for side in SIDES {
                grouped.extend(rules[side].iter().map(|rule| (cast.id(side, rule.subject), index)));
            }
            let at = outermost(&sites, at);
            differences(cast, rules, |subject, _| edited[subject as usize].extend(&at));
            declaring.push(at);
        }
        let those =
            |keep: fn(&Site<'_>) -> bool| (0..).zip(&sites).filter(|(_, site)| keep(site)).map(|(id, _)| id).collect();
        Self {
            shaped: those(|site| site.shape != 0),
            reshaped: outermost(&sites, those(|site| site.reshaped)),
            requiring: outermost(&sites, requiring),
            ruled: Buckets::new(subjects, ruled.iter().copied()),
            edited: edited.into_iter().map(|at| outermost(&sites, at)).collect(),
            grouped: Buckets::new(subjects, grouped.iter().copied()),
            declaring,
            sites,
        }
    }

    pub(super) fn site(&self, id: SiteId) -> &Site<'p> {
        &self.sites[id as usize]
    }

    pub(super) fn path(&self, id: SiteId) -> Path {
        let lineage = std::iter::successors(Some(id), |id| Some(self.site(*id).parent)).take_while(|id| *id != 0);
        let labels: smallvec::SmallVec<[&str; 8]> = lineage.map(|id| &*self.site(id).label).collect();
        Path::trusted(labels.iter().rev().copied())
    }

    /// The subtrees in which it matters whether these subjects are held.
    pub(super) fn sway(&self, cast: &Cast<'_>, subjects: impl Iterator<Item = SubjectId>) -> Vec<SiteId> {
        let mut sites = Vec::new();
        for subject in subjects {
            sites.extend(self.ruled.get(subject));
            sites.extend(self.grouped.get(subject).iter().flat_map(|group| &self.declaring[*group as usize]));
            sites.extend(if cast.entry(subject).ranked { self.requiring.as_slice() } else { &[] });
        }
        outermost(&self.sites, sites)
    }

    /// The subtrees within `bounds` where something differs for one who holds `held`, and whose `shifted` roles differ.
    pub(super) fn affected(
        &self,
        cast: &Cast<'_>,
        bounds: &[SiteId],
        held: &[SubjectId],
        shifted: &[SubjectId],
    ) -> Vec<SiteId> {
        let shifted = self.sway(cast, shifted.iter().copied());
        let lists = held.iter().map(|subject| &self.edited[*subject as usize]).chain([&self.reshaped, &shifted]);
        let mut found = Vec::new();
        for list in lists.filter(|list| !list.is_empty()) {
            for &bound in bounds {
                let before = list[..list.partition_point(|site| *site <= bound)].last();
                if before.is_some_and(|site| self.site(*site).end > bound) {
                    found.push(bound);
                } else {
                    found.extend(self.within(list, bound));
                }
            }
        }
        outermost(&self.sites, found)
    }

    /// The part of a sorted list that lies in the subtree of `top`.
    pub(super) fn within<'a>(&self, list: &'a [SiteId], top: SiteId) -> &'a [SiteId] {
        let end = self.site(top).end;
        &list[list.partition_point(|site| *site < top)..list.partition_point(|site| *site < end)]
    }
}

fn outermost(sites: &[Site<'_>], mut list: Vec<SiteId>) -> Vec<SiteId> {
    list.sort_unstable();
    list.dedup_by(|later, earlier| *later < sites[*earlier as usize].end);
    list
}

fn lay_out<'p>(cast: &Cast<'p>) -> Vec<Site<'p>> {
    let children = SIDES.map(|side| cast.policy(side).children());
    let mut sites: Vec<Site<'p>> = Vec::with_capacity(cast.policy(NEW).node_count() as usize);
    let mut shapes = HashMap::default();
    let mut pending =
        vec![Pending { label: "".into(), parent: 0, depth: 0, nodes: [Some(0); 2], namespaces: [None; 2] }];
    while let Some(Pending { label, parent, depth, nodes, namespaces }) = pending.pop() {
        let above = sites.get(parent as usize).map_or([None; 2], |site| site.below);
        let inexact = |spot: Option<Spot>| spot.map(|spot| Spot { exact: false, ..spot });
        let here = SIDES.map(|side| {
            let namespace = namespaces[side].filter(|namespace| depth <= namespace.kind.max_depth())?;
            let known = !namespace.declared_only || nodes[side].is_some_and(|node| cast.policy(side).is_declared(node));
            nodes[side].map(|node| Spot { node, exact: true }).or(above[side]).filter(|_| known)
        });
        if depth > 0 && here.iter().all(Option::is_none) {
            continue;
        }
        let open =
            namespaces.map(|space| space.is_some_and(|space| !space.declared_only && depth < space.kind.max_depth()));
        let closed = open == [false; 2];
        let below = SIDES.map(|side| inexact(here[side]).filter(|_| closed || open[side]));
        let mut site =
            Site { label, parent, end: 0, nodes, here, below, closed, shape: 0, reshaped: false, rescoped: false };

        let declared = site.declared(cast);
        let [above, here, below] = [above, here, below].map(|spots| spots.map(|spot| spot.is_some()));
        if depth <= 1 || declared != [Declared::default(); 2] || here != above || below != above {
            let next = shapes.len() as u32 + 1;
            site.shape = *shapes.entry((declared, here, below, depth.min(2))).or_insert(next);
        }
        let guides = namespaces.map(|namespace| namespace.map(|namespace| namespace.browse_ancestors));
        site.rescoped = here[OLD] != here[NEW] || below[OLD] != below[NEW] || depth == 1 && guides[OLD] != guides[NEW];
        site.reshaped = site.rescoped || declared[OLD] != declared[NEW];

        let first = pending.len();
        let exact = namespaces.map(|namespace| namespace.is_some_and(|namespace| namespace.case_sensitive));
        pair_children(cast, &children, nodes, exact, |label, nodes| {
            let top = |side: usize| cast.policy(side).namespace_at(nodes[side]?);
            let namespaces = if depth == 0 { SIDES.map(top) } else { namespaces };
            pending.push(Pending { label, parent: sites.len() as u32, depth: depth + 1, nodes, namespaces });
        });
        pending[first..].sort_unstable_by(|a, b| b.label.cmp(&a.label));
        sites.push(site);
    }
    for id in (0..sites.len()).rev() {
        let (end, parent) = (sites[id].end.max(id as u32 + 1), sites[id].parent as usize);
        sites[id].end = end;
        sites[parent].end = sites[parent].end.max(end);
    }
    sites
}

/// Calls `visit` with one name for each pair of children that a name can lead to.
fn pair_children<'p>(
    cast: &Cast<'p>,
    children: &[Buckets<u32>; 2],
    parents: [Option<u32>; 2],
    exact: [bool; 2],
    mut visit: impl FnMut(Cow<'p, str>, [Option<u32>; 2]),
) {
    let find = |side: usize, label: &str| {
        cast.policy(side).child(parents[side]?, &if exact[side] { label.into() } else { fold(label) })
    };
    let of = |side: usize| parents[side].map_or(&[][..], |parent| children[side].get(parent));
    let pair = |side: usize, node: u32, twin| if side == OLD { [Some(node), twin] } else { [twin, Some(node)] };
    // The side that tells more names apart goes first.
    let (fine, coarse) = if exact[OLD] && !exact[NEW] { (OLD, NEW) } else { (NEW, OLD) };
    let mut matched = 0;
    for &node in of(fine) {
        let label = cast.policy(fine).label(node);
        let twin = find(coarse, label);
        matched += usize::from(twin.is_some());
        visit(label.into(), pair(fine, node, twin));
    }
    let respelled = exact[fine] != exact[coarse];
    for &node in of(coarse).iter().filter(|_| respelled || matched < of(coarse).len()) {
        let label = cast.policy(coarse).label(node);
        let unmatched = match find(fine, label) {
            None => Some(label.into()),
            Some(_) if respelled => spellings(label).find(|other| find(fine, other).is_none()).map(Cow::Owned),
            Some(_) => None,
        };
        unmatched.into_iter().for_each(|label| visit(label, pair(coarse, node, None)));
    }
}

/// Other spellings of a name that fold as it does.
fn spellings(label: &str) -> impl Iterator<Item = String> {
    let raised = label
        .char_indices()
        .map(|(at, c)| format!("{}{}{}", &label[..at], c.to_uppercase(), &label[at + c.len_utf8()..]));
    let decomposed = icu_normalizer::DecomposingNormalizer::new_nfd().normalize(label).into_owned();
    let all = [label.to_uppercase(), label.to_lowercase(), decomposed].into_iter().chain(raised);
    all.filter(move |other| fold(other) == fold(label))
}
