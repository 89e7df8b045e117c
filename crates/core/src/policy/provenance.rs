//! Provenance: the grants, denies and requirements that decided a question.

use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    Policy, Principal, Question,
    trie::NodeId,
    walk::{Party, Position, TraceEvent, Tracer, WalkResult},
};
use crate::{Classification, Name, Operation, Path, Permissions, Reason, Requirement, Scope, Subject, text::keywords};

keywords! {
    /// How a piece of evidence affected the decision.
    #[non_exhaustive]
    pub enum Effect as "effect" {
        /// A grant gave needed bits.
        Allow = "allow",
        /// A grant further down lets this ancestor be browsed.
        BrowseAncestor = "browse_ancestor",
        /// A deny removed needed bits.
        Deny = "deny",
        /// No grant gave these bits.
        Missing = "missing",
        /// A requirement, met if the verdict is Allow.
        Require = "require",
        /// The node's restrictions.
        Restriction = "restriction",
        /// The node's classification.
        Classification = "classification",
        /// A step that failed for a reason outside the policy's rows.
        Refusal = "refusal",
    }
}

/// One entry of a decision's provenance: who, where, which bits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Evidence {
    /// How it affected the decision.
    pub effect: Effect,
    /// The signer or verifier that it concerns; otherwise it concerns the session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub party: Option<Party>,
    /// The subject of the grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Subject>,
    /// The node of the rule; for a security group, the node that declares the group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<Path>,
    /// The security group that the grant is made in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub security_group: Option<Name>,
    /// The permission bits that mattered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub permissions: Option<Permissions>,
    /// The levels required.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub require: Option<Requirement>,
    /// The same in plain words.
    pub text: String,
}

impl Evidence {
    fn new(effect: Effect, party: Party, at: Option<Path>, text: String) -> Self {
        let party = Some(party).filter(|party| *party != Party::Session);
        let text = if let Some(party) = party { format!("for the {party}: {text}") } else { text };
        Self { effect, party, to: None, at, security_group: None, permissions: None, require: None, text }
    }

    /// The provenance of a refusal that was not caused by a row of the policy.
    pub fn refusal(reason: Reason) -> Self {
        Self::new(Effect::Refusal, Party::Session, None, reason.meaning().to_owned())
    }
}

/// The trace of one party's walk: where it started, its result, and the rules that it met.
pub(super) struct PartyTrace<'p> {
    pub(super) party: Party,
    pub(super) position: Position,
    pub(super) found: WalkResult,
    pub(super) events: SmallVec<[TraceEvent<'p>; 4]>,
}

/// The walks for one scope, and their answer.
pub(super) struct Trace<'p, 'q> {
    pub(super) scope: &'q Scope,
    pub(super) reason: Reason,
    pub(super) walks: SmallVec<[PartyTrace<'p>; 1]>,
    events: SmallVec<[TraceEvent<'p>; 4]>,
}

impl<'p> Tracer<'p> for Trace<'p, '_> {
    fn event(&mut self, event: TraceEvent<'p>) {
        self.events.push(event);
    }

    fn finish_walk(&mut self, party: Party, position: Position, found: &WalkResult) {
        self.walks.push(PartyTrace { party, position, found: *found, events: std::mem::take(&mut self.events) });
    }
}

impl Policy {
    /// Decides a question as [`Self::decide`] does, and lists what decided it.
    pub fn decide_with_provenance(&self, who: &Principal, question: &Question<'_>) -> (Reason, Vec<Evidence>) {
        let (reason, traces) = self.trace(who, question);
        (reason, self.provenance(reason, &traces, question.operation))
    }

    /// The provenance for one party at a position. The question's scope is used only in the texts.
    pub(crate) fn evidence(&self, at: Position, party: (Party, &Principal), question: &Question<'_>) -> Vec<Evidence> {
        let (scope, operation) = (question.scope, question.operation);
        let mut trace = Trace { scope, reason: Reason::NoGrant, walks: SmallVec::new(), events: SmallVec::new() };
        let reason = self.decide_at(at, party, question, &mut trace);
        self.provenance(reason, &[Trace { reason, ..trace }], operation)
    }

    pub(super) fn trace<'q>(&self, who: &Principal, question: &Question<'q>) -> (Reason, SmallVec<[Trace<'_, 'q>; 1]>) {
        let mut traces = SmallVec::new();
        let reason = self.decide_scopes(who, question, |scope| {
            let mut trace = Trace { scope, reason: Reason::NoGrant, walks: SmallVec::new(), events: SmallVec::new() };
            let reason = self.decide_located(who, question, self.locate(scope), &mut trace);
            traces.push(Trace { reason, ..trace });
            reason
        });
        (reason, traces)
    }

    pub(super) fn provenance(&self, reason: Reason, traces: &[Trace<'_, '_>], operation: Operation) -> Vec<Evidence> {
        let mut list = Vec::new();
        for trace in traces.iter().filter(|trace| trace.reason == reason) {
            let Some(last) = trace.walks.last() else {
                let text = format!("{}: {}", trace.scope, reason.meaning());
                list.push(Evidence::new(Effect::Refusal, Party::Session, trace.scope.path().cloned(), text));
                continue;
            };
            match reason {
                Reason::Granted => {
                    let shown = operation.writes_value() && last.found.classified() != Some(Classification::Operate);
                    list.extend(shown.then(|| self.classification(last, "")).flatten());
                    // If there is a signer, the session's own allows did not matter, so skip its walk.
                    for walk in trace.walks.iter().skip(usize::from(trace.walks.len() > 1)) {
                        list.extend(self.allows(walk, operation).chain(self.requirements(walk, true)));
                    }
                }
                Reason::Denied => list.extend(self.denies(last, operation)),
                Reason::InsecureChannel => list.extend(self.restriction(last, operation)),
                Reason::NoGrant => list.extend(self.allows(last, operation).chain([missing(trace, last, operation)])),
                Reason::LevelRequired => list.extend(self.requirements(last, false)),
                Reason::NotWritable => list.extend(self.classification(last, "no value write is possible")),
                _ => list.extend(self.classification(last, reason.meaning())),
            }
        }
        if list.is_empty() {
            list.push(Evidence::refusal(reason));
        }
        list
    }

    fn grant(
        &self,
        effect: Effect,
        party: Party,
        source: (NodeId, Option<u32>, u32),
        bits: Permissions,
    ) -> Option<Evidence> {
        let (at, to) = (self.trie.path(source.0), self.subjects.value(source.2)?);
        let security_group = source.1.and_then(|group| self.security_groups.value(group));
        let verb = if effect == Effect::Deny { "denied" } else { "allowed" };
        let why = if effect == Effect::BrowseAncestor { ", so the way down to it can be browsed" } else { "" };
        let text = match security_group {
            Some(group) => format!("{to} is {verb} {bits} in the security group {group}, declared at {at}{why}"),
            None => sentence(format_args!("{to} is {verb} {bits} at {at}{why}")),
        };
        let evidence = Evidence::new(effect, party, Some(at), text);
        Some(Evidence {
            to: Some(to.clone()),
            security_group: security_group.cloned(),
            permissions: Some(bits),
            ..evidence
        })
    }

    fn allows(&self, walk: &PartyTrace<'_>, operation: Operation) -> impl Iterator<Item = Evidence> {
        let needed = walk.found.needed(walk.party, operation);
        walk.events.iter().rev().filter_map(move |event| match *event {
            TraceEvent::Rule { at, security_group, rule, allow_applies: true } if rule.allow.intersects(needed) => {
                self.grant(Effect::Allow, walk.party, (at, security_group, rule.subject), rule.allow & needed)
            }
            TraceEvent::BrowseAncestor { at, security_group, subject } => {
                self.grant(Effect::BrowseAncestor, walk.party, (at, security_group, subject), Permissions::Browse)
            }
            _ => None,
        })
    }

    fn denies(&self, walk: &PartyTrace<'_>, operation: Operation) -> impl Iterator<Item = Evidence> {
        let blocking_bits = walk.found.blocking_bits(walk.party, operation);
        walk.events.iter().rev().filter_map(move |event| match *event {
            TraceEvent::Rule { at, security_group, rule, .. } if rule.deny.intersects(blocking_bits) => {
                self.grant(Effect::Deny, walk.party, (at, security_group, rule.subject), rule.deny & blocking_bits)
            }
            _ => None,
        })
    }

    fn requirements(&self, walk: &PartyTrace<'_>, met: bool) -> impl Iterator<Item = Evidence> {
        walk.events.iter().rev().filter_map(move |event| match *event {
            TraceEvent::Requirement { at, requirement, held } if held == met && walk.party != Party::Verifier => {
                let (at, require) = (self.trie.path(at), requirement.source.clone());
                let text = format!("{at} requires {require}, which is {}", if held { "met" } else { "not met" });
                Some(Evidence { require: Some(require), ..Evidence::new(Effect::Require, walk.party, Some(at), text) })
            }
            _ => None,
        })
    }

    fn restriction(&self, walk: &PartyTrace<'_>, operation: Operation) -> Option<Evidence> {
        let (restrictions, at) = walk.found.restrictions?;
        let (at, mode) = (self.trie.path(at), restrictions.mode_for(operation));
        let text = format!("the restrictions at {at} need a channel with the security mode {mode}");
        Some(Evidence::new(Effect::Restriction, Party::Session, Some(at), text))
    }

    fn classification(&self, walk: &PartyTrace<'_>, so: &str) -> Option<Evidence> {
        let (classification, at) = walk.found.classification?;
        let at = self.trie.path(at);
        let text = format!("{at} is classified {classification}{}{so}", if so.is_empty() { "" } else { ": " });
        Some(Evidence::new(Effect::Classification, Party::Session, Some(at), text))
    }
}

/// `format!` with enough capacity from the start. Nearly every answer has such a text, so reallocation matters.
fn sentence(words: fmt::Arguments<'_>) -> String {
    let mut text = String::with_capacity(128);
    // Writing to a string cannot fail.
    let _ = fmt::write(&mut text, words);
    text
}

fn missing(trace: &Trace<'_, '_>, walk: &PartyTrace<'_>, operation: Operation) -> Evidence {
    let bits = walk.found.needed(walk.party, operation) - walk.found.allow;
    let text = sentence(format_args!("no grant gives {bits} at {}", trace.scope));
    let at = trace.scope.path().cloned();
    Evidence { permissions: Some(bits), ..Evidence::new(Effect::Missing, walk.party, at, text) }
}
