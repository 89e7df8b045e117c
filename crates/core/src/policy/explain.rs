//! A decision explained for a person: the rules at each level of the path, and the result of each step.

use serde::{Deserialize, Serialize};

use super::{
    Declared, Evidence, Policy, Principal, Question, Restrictions,
    provenance::PartyTrace,
    trie::NodeId,
    walk::{Party, TraceEvent},
};
use crate::{Name, Node, Operation, Permissions, Reason, Require, Scope, Subject, text::keywords};

/// How a question was decided.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The answer.
    pub reason: Reason,
    /// What decided it.
    pub provenance: Vec<Evidence>,
    /// One walk for each scope and party.
    pub walks: Vec<Walk>,
    /// The eleven steps.
    pub steps: Vec<Step>,
}

/// The rules that apply to one party, from the cluster down to one scope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Walk {
    /// Whose permissions are checked.
    pub party: Party,
    /// The cluster, and each level down to the scope.
    pub stops: Vec<Stop>,
    /// The bits that the operation needs here.
    pub needed: Permissions,
    /// The union of the allows that reach the scope.
    pub allowed: Permissions,
    /// The union of the denies.
    pub denied: Permissions,
}

/// One level of a walk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stop {
    /// Its path, and what it declares apart from an id.
    pub node: Node,
    /// The grants here to subjects that the party holds.
    pub grants: Vec<StopGrant>,
}

/// All that one subject is allowed and denied at one level.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StopGrant {
    /// The subject of the grant.
    pub to: Subject,
    /// The security group that it is made in, which this level declares.
    pub security_group: Option<Name>,
    /// The permissions that it allows.
    pub allow: Permissions,
    /// The permissions that it denies, including the bits that refine them.
    pub deny: Permissions,
    /// False if the allow does not reach the scope, because of `inherit` or a nearer security group.
    pub allow_applies: bool,
}

keywords! {
    /// The result of one step.
    pub enum Outcome as "outcome" {
        Passed = "passed",
        Failed = "failed",
        NotReached = "not_reached",
    }
}

/// One of the eleven steps.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// From 1 to 11.
    pub number: u8,
    /// What it checks.
    pub check: String,
    /// Its result.
    pub outcome: Outcome,
}

const CHECKS: [&str; 11] = [
    "the session exists and is this caller's",
    "its account is in good standing, and its groups are fresh",
    "the scope is in the session's cluster",
    "a generation is loaded and fresh",
    "the namespace or id is declared, and the path fits its kind",
    "no deny covers a needed permission",
    "the channel meets the restrictions",
    "a value write is not to ViewOnly",
    "a secured or verified write carries the signatures that it needs",
    "the allows together cover every needed permission",
    "every required security level is held",
];

impl Policy {
    /// Decides a question as [`Self::decide`] does, and explains how. It assumes that session and policy are fresh.
    ///
    /// ```
    /// # use tagward_core::*;
    /// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
    /// #     "namespaces": [{"name": "uns", "kind": "folders"}],
    /// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
    /// # let policy = Policy::compile(&document)?;
    /// // The policy allows everyone to Read at uns/kettle.
    /// let anonymous = policy.principal(None, &[], &Channel::default());
    /// let explanation = policy.explain(&anonymous, &Question::new(Operation::Write, &"uns/kettle".parse()?));
    /// let failed = explanation.steps.iter().find(|step| step.outcome == Outcome::Failed).unwrap();
    /// assert_eq!(failed.check, "the allows together cover every needed permission");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn explain(&self, who: &Principal, question: &Question<'_>) -> Explanation {
        let (reason, traces) = self.trace(who, question);
        let walks = traces.iter().flat_map(|trace| trace.walks.iter().map(|walk| (trace.scope, walk)));
        let before = |reason: Reason| reason.step().map_or(11, |failed| failed - 1);
        // If a signer was checked, step 9 has passed, even when the signer then fails on a deny (step 6).
        let passed = traces.iter().map(|trace| before(trace.reason).max(if trace.walks.len() > 1 { 9 } else { 0 }));
        let passed = passed.min().unwrap_or(before(reason));
        let step = |(number, check): (u8, &str)| {
            let outcome = match reason.step() {
                Some(failed) if failed == number => Outcome::Failed,
                _ if number <= passed => Outcome::Passed,
                _ => Outcome::NotReached,
            };
            Step { number, check: check.to_owned(), outcome }
        };
        Explanation {
            reason,
            provenance: self.provenance(reason, &traces, question.operation),
            walks: walks.map(|(scope, walk)| self.explain_walk(scope, walk, question.operation)).collect(),
            steps: (1..).zip(CHECKS).map(step).collect(),
        }
    }

    fn explain_walk(&self, scope: &Scope, walk: &PartyTrace<'_>, operation: Operation) -> Walk {
        let ancestors: Vec<NodeId> = self.ancestry(walk.position.node).collect();
        let mut stops: Vec<Stop> = ancestors.into_iter().rev().map(|node| self.stop(node, walk)).collect();
        if let Some(path) = scope.path() {
            let unmentioned = (stops.len()..=path.depth()).map(|depth| Node::new(path.prefix(depth)));
            stops.extend(unmentioned.map(|node| Stop { node, grants: Vec::new() }));
        }
        let (allowed, denied) = (walk.found.allow, walk.found.deny);
        Walk { party: walk.party, stops, needed: walk.found.needed(walk.party, operation), allowed, denied }
    }

    fn stop(&self, node: NodeId, walk: &PartyTrace<'_>) -> Stop {
        let grant = |event: &TraceEvent<'_>| match *event {
            TraceEvent::Rule { at, security_group, rule, allow_applies } if at == node => Some(StopGrant {
                to: self.subjects.value(rule.subject)?.clone(),
                security_group: security_group.and_then(|group| self.security_groups.value(group)).cloned(),
                allow: rule.allow,
                deny: rule.deny,
                allow_applies,
            }),
            _ => None,
        };
        Stop { node: self.declared(node), grants: walk.events.iter().filter_map(grant).collect() }
    }

    pub(super) fn declared(&self, node: NodeId) -> Node {
        let Declared { inherit, classification, security_group, restrictions, require } = self.declared_at(node);
        let [read, write] = require.map(Option::<&_>::cloned);
        let require = Some(Require { read, write }).filter(|require| *require != Require::default());
        let (security_group, restrictions) = (security_group.cloned(), restrictions.map(Restrictions::list));
        Node { at: self.trie.path(node), id: None, inherit, classification, security_group, restrictions, require }
    }
}
