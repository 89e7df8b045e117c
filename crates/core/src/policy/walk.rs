//! The walk: down the trie to the scope, then up again, gathering what applies. It neither allocates nor locks.

use super::{
    Below, CompiledRequirement, Policy, Principal, Restrictions, Rule,
    trie::{Cursor, NodeId, ROOT},
};
use crate::{
    Class, Classification, Inherit, Operation, Permissions, Requirement, Scope, scope::Target, text::keywords,
};

keywords! {
    /// Who is being judged.
    pub enum Party as "party" {
        Session = "session",
        Signer = "signer",
        Verifier = "verifier",
    }
}

/// Where a scope lies in the trie.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Spot {
    /// The scope's node, or its nearest ancestor that the policy mentions.
    pub(crate) node: NodeId,
    pub(crate) exact: bool,
}

/// What applies to one party at one spot. A nearest declaration comes with the node that makes it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Found {
    pub(super) allow: Permissions,
    pub(super) deny: Permissions,
    pub(super) classification: Option<(Classification, NodeId)>,
    pub(super) restrictions: Option<(Restrictions, NodeId)>,
    pub(super) lacks_level: bool,
}

/// Something that the walk met.
#[derive(Debug, Clone, Copy)]
pub(super) enum Note<'p> {
    /// A rule for a subject that is held. One of a security group stands at the node that declares the group.
    Rule {
        at: NodeId,
        security_group: Option<u32>,
        rule: Rule,
        allow_applies: bool,
    },
    /// A rule further down that lets this ancestor be browsed.
    Way {
        at: NodeId,
        security_group: Option<u32>,
        subject: u32,
    },
    Requirement {
        at: NodeId,
        requirement: &'p CompiledRequirement,
        held: bool,
    },
}

/// Follows a decision in order to explain it. `()` follows nothing, and costs nothing.
pub(super) trait Watch<'p> {
    fn note(&mut self, _: Note<'p>) {}
    /// Ends the notes of one walk.
    fn walked(&mut self, _: Party, _: Spot, _: &Found) {}
}

impl Watch<'_> for () {}

/// Which of the allows further up still reach the scope.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    All,
    FromNamespace,
    None,
}

impl Policy {
    /// Step 5.
    pub(crate) fn locate(&self, scope: &Scope) -> Option<Spot> {
        self.locate_passing_over(scope, |_| false)
    }

    /// Step 5, as if the policy did not mention the scope itself where `pass_over` holds for the hash of its path.
    #[inline(always)]
    pub(super) fn locate_passing_over(&self, scope: &Scope, pass_over: impl Fn(u64) -> bool) -> Option<Spot> {
        let (path, kind) = match &scope.target {
            Target::Id(id) => return self.ids.get(id).map(|node| Spot { node: *node, exact: true }),
            Target::Path(path, kind) => (path, kind),
        };
        let mut at = self.trie.descend(Cursor::ROOT, path.keys(false).next()?, |_| false)?;
        let namespace = self.namespace(at.node)?;
        if path.depth() > namespace.kind.max_depth() || kind.is_some_and(|kind| kind != namespace.kind) {
            return None;
        }
        let (mut left, mut exact) = (path.depth() - 1, true);
        for key in path.keys(namespace.case_sensitive).skip(1) {
            left -= 1;
            let Some(below) = self.trie.descend(at, key, |hash| left == 0 && pass_over(hash)) else {
                exact = false;
                break;
            };
            at = below;
        }
        let spot = Spot { node: at.node, exact };
        (!namespace.declared_only || exact && *self.known.get(spot.node as usize)?).then_some(spot)
    }

    /// Without `DECLARED`, neither the spot nor any ancestor may declare anything, and that part is compiled out.
    #[inline(always)]
    pub(super) fn walk<'p, const DECLARED: bool>(
        &'p self,
        spot: Spot,
        (party, who): (Party, &Principal),
        operation: Operation,
        watch: &mut impl Watch<'p>,
    ) -> Found {
        let mut found = Found::default();
        let (mut at, mut reach, mut nearest_group) = (spot.node, Reach::All, true);
        loop {
            let link = self.links.get(at as usize);
            let Some((link, rules)) = link.and_then(|link| Some((link, link.rules(&self.rules)?))) else {
                // No node lacks a link. If one did, its ancestors' denies would be missed.
                found.deny = Permissions::all();
                break;
            };
            if DECLARED && reach == Reach::FromNamespace && at as usize <= self.namespaces.len() {
                reach = Reach::All;
            }
            let mut gather = |rules: &[Rule], security_group: Option<u32>, allow_applies: bool| {
                let visit = |rule: &Rule| {
                    found.deny |= rule.deny;
                    if allow_applies {
                        found.allow |= rule.allow;
                    }
                    watch.note(Note::Rule { at, security_group, rule: *rule, allow_applies });
                };
                who.subjects.each_in(rules, |rule| rule.subject, visit);
            };
            gather(rules, None, reach == Reach::All);
            if DECLARED && let Some(declared) = self.declarations.get(link.declaration as usize) {
                if let Some(group) = declared.security_group {
                    gather(self.group_rules.get(group), Some(group), std::mem::take(&mut nearest_group));
                }
                found.classification = found.classification.or(declared.classification.map(|class| (class, at)));
                found.restrictions = found.restrictions.or(declared.restrictions.map(|list| (list, at)));
                let requirement = match operation.class() {
                    Class::Browse => None,
                    Class::Read => declared.read.as_deref(),
                    Class::Write => declared.write.as_deref(),
                };
                if let Some(requirement) = requirement {
                    let held = requirement.is_met_by(who);
                    found.lacks_level |= !held;
                    watch.note(Note::Requirement { at, requirement, held });
                }
                reach = match (reach, declared.inherit) {
                    (Reach::All, Inherit::Namespace) => Reach::FromNamespace,
                    (Reach::All, Inherit::None) => Reach::None,
                    (reach, _) => reach,
                };
            }
            if at == ROOT {
                break;
            }
            at = link.up;
        }
        if operation == Operation::Browse
            && spot.exact
            && !found.allow.contains(Permissions::Browse)
            && let Some(way) = self.way_down(spot.node, who)
        {
            found.allow |= Permissions::Browse;
            watch.note(way);
        }
        watch.walked(party, spot, &found);
        found
    }

    /// `browse_ancestors`: a descendant of `node` where `who` is directly allowed Browse.
    fn way_down(&self, node: NodeId, who: &Principal) -> Option<Note<'_>> {
        let mut way = None;
        let direct = |below: &Below| way = Some(Note::Way { at: below.at, security_group: None, subject: below.id });
        who.subjects.each_in(self.subjects_below.get(node), |below| below.id, direct);
        let through_group = |below: &Below| {
            let mut subject = None;
            let visit =
                |rule: &Rule| subject = subject.or(rule.allow.contains(Permissions::Browse).then_some(rule.subject));
            who.subjects.each_in(self.group_rules.get(below.id), |rule| rule.subject, visit);
            Some(Note::Way { at: below.at, security_group: Some(below.id), subject: subject? })
        };
        way.or_else(|| self.groups_below.get(node).iter().find_map(through_group))
    }
}

impl CompiledRequirement {
    fn is_met_by(&self, who: &Principal) -> bool {
        let mut held = self.levels.iter().map(|level| who.levels.contains(*level));
        match self.source {
            Requirement::AnyOf(_) => held.any(|held| held),
            Requirement::AllOf(_) => held.all(|held| held),
        }
    }
}
