//! All that one session's answers rest on, in one value that is swapped whole.

use std::sync::Arc;

use tagward_api::SessionInfo;
use tagward_core::{Enforced, Evaluation, Generation, Limits, Membership, Moment, Principal, Question, Reason, Stamp};

use crate::clock::{self, Horizon};

/// A generation, with the service's settings that bear on it.
#[derive(Debug)]
pub(super) struct Mirrored {
    pub(super) generation: Generation,
    pub(super) limits: Limits,
    pub(super) audit_allowed_reads: bool,
}

/// What the service said of a session, on this machine's clock.
#[derive(Debug, Clone)]
pub(super) struct Told {
    pub(super) info: Arc<SessionInfo>,
    pub(super) membership: Membership,
    /// No replica has said yet that the database holds it.
    pub(super) provisional: bool,
}

impl Told {
    /// The service said `info` at `anchor`, or later.
    pub(super) fn new(info: SessionInfo, anchor: Moment) -> Self {
        let said = info.membership;
        let membership = match info.user {
            None => Membership::ANONYMOUS,
            Some(_) => Membership {
                version: said.version,
                disabled: said.refusal.is_some_and(|reason| reason != Reason::SessionStale),
                fresh_until: clock::deadline(anchor, said.valid_for_ms.unwrap_or(0)),
            },
        };
        Self { provisional: info.provisional, info: info.into(), membership }
    }

    /// Takes up other news of the same session, unless it is older.
    pub(super) fn merge(&mut self, other: &Self) {
        self.provisional &= other.provisional;
        let (ours, theirs) = (&mut self.membership, other.membership);
        if theirs.version > ours.version {
            (self.info, *ours) = (Arc::clone(&other.info), theirs);
        } else if theirs.version == ours.version {
            ours.disabled |= theirs.disabled;
            ours.fresh_until = ours.fresh_until.max(theirs.fresh_until);
        }
    }
}

#[derive(Debug)]
pub(super) struct Standing {
    /// Until then, steps 1, 2 and 4 surely pass.
    horizon: Horizon,
    pub(super) policy: Option<(Arc<Mirrored>, Arc<Principal>)>,
    policy_fresh_until: Moment,
    pub(super) told: Told,
    pub(super) closed: bool,
    /// What every question was answered when this was made, if step 1, 2 or 4 failed.
    pub(super) refusal: Option<Reason>,
    /// Differs between any two standings whose answers may differ, of whatever session.
    pub(super) serial: u64,
}

impl Standing {
    /// What `before` derived is used again where it still holds, and so is its serial.
    pub(super) fn new(
        told: Told,
        closed: bool,
        policy: Option<(&Arc<Mirrored>, Moment)>,
        before: Option<&Self>,
    ) -> Self {
        let (info, policy_fresh_until) = (&told.info, policy.map(|(_, until)| until).unwrap_or_default());
        let derive = |(mirrored, _): (&Arc<Mirrored>, _)| {
            let kept = before.filter(|before| before.told.membership.version == told.membership.version);
            let kept = kept.and_then(|it| it.policy.clone()).filter(|(held, _)| Arc::ptr_eq(held, mirrored));
            kept.unwrap_or_else(|| {
                let principal =
                    mirrored.generation.policy.principal(info.user.as_ref(), &info.group_names, &info.channel);
                (Arc::clone(mirrored), principal.into())
            })
        };
        let (policy, horizon) =
            (policy.filter(|_| !closed).map(derive), Horizon::before(Moment::from_micros(i64::MIN)));
        let mut standing = Self { horizon, policy, policy_fresh_until, told, closed, refusal: None, serial: 0 };
        standing.refusal = standing.refusal_now();
        standing.horizon = standing.deadline().map_or(horizon, Horizon::before);
        let same = before.filter(|before| (before.stamp(), before.refusal) == (standing.stamp(), standing.refusal));
        standing.serial = same.map_or_else(next_serial, |before| before.serial);
        standing
    }

    /// When the answers turn to refusals, unless they are that already.
    pub(super) fn deadline(&self) -> Option<Moment> {
        self.refusal.is_none().then(|| self.policy_fresh_until.min(self.told.membership.fresh_until))
    }

    pub(super) fn stamp(&self) -> Option<Stamp> {
        self.evaluation_at(Moment::default())?.stamp()
    }

    /// Step 1.
    pub(super) fn evaluation(&self) -> Option<Evaluation<'_>> {
        self.evaluation_at(clock::now())
    }

    fn evaluation_at(&self, now: Moment) -> Option<Evaluation<'_>> {
        let enforced = self.policy.as_ref().map(|(mirrored, principal)| Enforced {
            generation: &mirrored.generation,
            fresh_until: self.policy_fresh_until,
            principal,
        });
        let cluster = &self.told.info.cluster;
        (!self.closed).then_some(Evaluation { cluster, membership: self.told.membership, enforced, now })
    }

    pub(super) fn refusal_now(&self) -> Option<Reason> {
        self.evaluation().map_or(Some(Reason::UnknownSession), |evaluation| evaluation.refusal())
    }

    /// Whether no bound has run out since this was made.
    pub(super) fn is_current(&self) -> bool {
        self.horizon.is_ahead() || self.refusal_now() == self.refusal
    }

    #[inline]
    pub(super) fn decide(&self, question: &Question<'_>) -> Reason {
        if let Some((mirrored, principal)) = &self.policy {
            if !mirrored.limits.admits(question.scope) || question.with.is_some_and(|it| !mirrored.limits.admits(it)) {
                return Reason::InvalidScope;
            }
            if self.horizon.is_ahead() {
                return mirrored.generation.policy.decide(principal, question);
            }
        }
        self.decide_near_a_bound(question)
    }

    #[cold]
    fn decide_near_a_bound(&self, question: &Question<'_>) -> Reason {
        self.evaluation().map_or(Reason::UnknownSession, |evaluation| evaluation.decide(question))
    }
}

fn next_serial() -> u64 {
    use std::sync::atomic::{AtomicU64, Ordering};
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn told(group: &str, version: u64, anchor: i64) -> Told {
        let info = json!({
            "id": "s", "opening": "1", "cluster": "c", "user": "alice", "groups": [group], "group_names": [[group]],
            "roles": [], "channel": {}, "membership": { "version": version, "valid_for_ms": 1 },
        });
        Told::new(serde_json::from_value(info).unwrap(), Moment::from_micros(anchor))
    }

    #[test]
    fn a_lagging_replica_neither_brings_groups_back_nor_extends_them() {
        let mut held = told("new", 7, 100);
        let mut hear = |other| {
            held.merge(&other);
            (held.info.groups[0].clone(), held.membership.fresh_until.as_micros())
        };
        assert_eq!(hear(told("old", 6, 900)), ("new".into(), 1100));
        assert_eq!(hear(told("new", 7, 150)), ("new".into(), 1150));
        assert_eq!(hear(told("newer", 8, 120)), ("newer".into(), 1120));
    }
}
