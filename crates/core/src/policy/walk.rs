//! The walk: find the scope in the trie, then go up to the root and collect what applies. It never allocates or locks.

use super::{
    CompiledRequirement, Descendant, Policy, Principal, Restrictions, Rule,
    trie::{Cursor, NodeId, ROOT},
};
use crate::{Classification, Inherit, Operation, Permissions, Requirement, Scope, scope::Target, text::keywords};

keywords! {
    /// Whose permissions are being checked.
    pub enum Party as "party" {
        Session = "session",
        Signer = "signer",
        Verifier = "verifier",
    }
}

/// Where a scope lies in the trie.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    /// The scope's node, or its nearest ancestor that the policy mentions.
    pub(crate) node: NodeId,
    pub(crate) exact: bool,
}

/// What applies to one party at one position. The classification and restrictions come with the node that set them.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct WalkResult {
    pub(super) allow: Permissions,
    pub(super) deny: Permissions,
    pub(super) classification: Option<(Classification, NodeId)>,
    pub(super) restrictions: Option<(Restrictions, NodeId)>,
    pub(super) lacks_level: bool,
}

/// A rule or requirement that the walk found.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TraceEvent<'p> {
    /// A rule for one of the party's subjects. For a security group's rule, `at` is the node that declares the group.
    Rule {
        at: NodeId,
        security_group: Option<u32>,
        rule: Rule,
        allow_applies: bool,
    },
    /// A rule further down that lets this ancestor be browsed.
    BrowseAncestor {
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

/// Records a walk, so that the decision can be explained. `()` records nothing and costs nothing.
pub(crate) trait Tracer<'p> {
    fn event(&mut self, _: TraceEvent<'p>) {}
    /// Called at the end of each party's walk.
    fn finish_walk(&mut self, _: Party, _: Position, _: &WalkResult) {}
}

impl Tracer<'_> for () {}

/// Which allows of the remaining ancestors the scope still inherits.
#[derive(Clone, Copy, PartialEq)]
enum Inherited {
    All,
    FromNamespace,
    None,
}

impl Policy {
    /// Finds a scope in the trie. Returns `None` if the scope is unknown.
    pub(crate) fn locate(&self, scope: &Scope) -> Option<Position> {
        self.locate_skipping(scope, |_| false)
    }

    /// Like [`Self::locate`], but stops at the scope's parent if `skip` is true for the hash of the scope's path.
    #[inline(always)]
    pub(super) fn locate_skipping(&self, scope: &Scope, skip: impl Fn(u64) -> bool) -> Option<Position> {
        let (path, kind) = match &scope.target {
            Target::Id(id) => return self.ids.get(id).map(|node| Position { node: *node, exact: true }),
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
            let Some(below) = self.trie.descend(at, key, |hash| left == 0 && skip(hash)) else {
                exact = false;
                break;
            };
            at = below;
        }
        let position = Position { node: at.node, exact };
        (!namespace.declared_only || exact && *self.known.get(position.node as usize)?).then_some(position)
    }

    /// `DECLARED` may be false only if neither the node nor an ancestor declares anything. That code is then left out.
    #[inline(always)]
    pub(super) fn walk<'p, const DECLARED: bool>(
        &'p self,
        position: Position,
        (party, who): (Party, &Principal),
        operation: Operation,
        tracer: &mut impl Tracer<'p>,
    ) -> WalkResult {
        let mut found = WalkResult::default();
        let (mut at, mut inherited, mut nearest_group) = (position.node, Inherited::All, true);
        loop {
            let link = self.links.get(at as usize);
            let Some((link, rules)) = link.and_then(|link| Some((link, link.rules(&self.rules)?))) else {
                // Cannot happen. If it did, the ancestors' denies would be missed, so deny everything.
                found.deny = Permissions::all();
                break;
            };
            if DECLARED && inherited == Inherited::FromNamespace && at as usize <= self.namespaces.len() {
                inherited = Inherited::All;
            }
            let mut gather = |rules: &[Rule], security_group: Option<u32>, allow_applies: bool| {
                let visit = |rule: &Rule| {
                    found.deny |= rule.deny;
                    if allow_applies {
                        found.allow |= rule.allow;
                    }
                    tracer.event(TraceEvent::Rule { at, security_group, rule: *rule, allow_applies });
                };
                who.subjects.each_in(rules, |rule| rule.subject, visit);
            };
            gather(rules, None, inherited == Inherited::All);
            if DECLARED && let Some(declared) = self.declarations.get(link.declaration as usize) {
                if let Some(group) = declared.security_group {
                    gather(self.group_rules.get(group), Some(group), std::mem::take(&mut nearest_group));
                }
                found.classification = found.classification.or(declared.classification.map(|class| (class, at)));
                found.restrictions = found.restrictions.or(declared.restrictions.map(|list| (list, at)));
                if let Some(requirement) = declared.requirement(operation.class()) {
                    let held = requirement.is_met_by(who);
                    found.lacks_level |= !held;
                    tracer.event(TraceEvent::Requirement { at, requirement, held });
                }
                inherited = match (inherited, declared.inherit) {
                    (Inherited::All, Inherit::Namespace) => Inherited::FromNamespace,
                    (Inherited::All, Inherit::None) => Inherited::None,
                    (inherited, _) => inherited,
                };
            }
            if at == ROOT {
                break;
            }
            at = link.up;
        }
        if operation == Operation::Browse
            && position.exact
            && !found.allow.contains(Permissions::Browse)
            && let Some(descendant) = self.browsable_descendant(position.node, who)
        {
            found.allow |= Permissions::Browse;
            tracer.event(descendant);
        }
        tracer.finish_walk(party, position, &found);
        found
    }

    /// Finds a descendant of `node` at which `who` is directly allowed Browse, for `browse_ancestors`.
    fn browsable_descendant(&self, node: NodeId, who: &Principal) -> Option<TraceEvent<'_>> {
        let mut descendant = None;
        let direct = |below: &Descendant| {
            descendant = Some(TraceEvent::BrowseAncestor { at: below.at, security_group: None, subject: below.id })
        };
        who.subjects.each_in(self.subjects_below.get(node), |below| below.id, direct);
        let through_group = |below: &Descendant| {
            let mut subject = None;
            let visit =
                |rule: &Rule| subject = subject.or(rule.allow.contains(Permissions::Browse).then_some(rule.subject));
            who.subjects.each_in(self.group_rules.get(below.id), |rule| rule.subject, visit);
            Some(TraceEvent::BrowseAncestor { at: below.at, security_group: Some(below.id), subject: subject? })
        };
        descendant.or_else(|| self.groups_below.get(node).iter().find_map(through_group))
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
