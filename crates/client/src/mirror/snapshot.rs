//! Everything that one session's decisions depend on, in one immutable value that is replaced atomically.

use std::sync::Arc;

use tagward_api::SessionInfo;
use tagward_core::{Enforced, Evaluation, Generation, Limits, Membership, Moment, Principal, Question, Reason, Stamp};

use crate::clock::{self, CoarseDeadline};

/// A generation, with the service's settings that affect decisions.
#[derive(Debug)]
pub(super) struct MirroredGeneration {
    pub(super) generation: Generation,
    pub(super) limits: Limits,
    pub(super) audit_allowed_reads: bool,
}

/// What the service reported about a session, with the times converted to this machine's clock.
#[derive(Debug, Clone)]
pub(super) struct ServerView {
    pub(super) info: Arc<SessionInfo>,
    pub(super) membership: Membership,
    /// True until a replica reports that the session is stored in the database.
    pub(super) provisional: bool,
}

impl ServerView {
    /// The service produced `info` at `reported_at` or later.
    pub(super) fn new(info: SessionInfo, reported_at: Moment) -> Self {
        let reported = info.membership;
        let disabled = reported.refusal.is_some_and(|reason| reason != Reason::SessionStale);
        let fresh_until = clock::deadline(reported_at, reported.valid_for_ms.unwrap_or(0));
        let membership = match info.user {
            None => Membership { disabled, ..Membership::ANONYMOUS },
            Some(_) => Membership { version: reported.version, disabled, fresh_until },
        };
        Self { provisional: info.provisional, info: info.into(), membership }
    }

    /// Merges another report about the same session, unless it is older.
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
pub(super) struct SessionSnapshot {
    /// Until this deadline the session is certainly valid and the policy fresh, so a decision can skip those checks.
    coarse_deadline: CoarseDeadline,
    pub(super) policy: Option<(Arc<MirroredGeneration>, Arc<Principal>)>,
    policy_fresh_until: Moment,
    pub(super) view: ServerView,
    pub(super) closed: bool,
    /// Why every question was refused when this snapshot was made, if the session or the policy was unusable.
    pub(super) refusal: Option<Reason>,
    /// Differs between any two snapshots that may give different answers, even those of different sessions.
    pub(super) serial: u64,
}

impl SessionSnapshot {
    /// Reuses the principal and the serial number of `previous` if they are still valid.
    pub(super) fn new(
        view: ServerView,
        closed: bool,
        policy: Option<(&Arc<MirroredGeneration>, Moment)>,
        previous: Option<&Self>,
    ) -> Self {
        let (info, policy_fresh_until) = (&view.info, policy.map(|(_, until)| until).unwrap_or_default());
        let derive = |(mirrored, _): (&Arc<MirroredGeneration>, _)| {
            let reused = previous.filter(|previous| previous.view.membership.version == view.membership.version);
            let reused = reused.and_then(|it| it.policy.clone()).filter(|(current, _)| Arc::ptr_eq(current, mirrored));
            reused.unwrap_or_else(|| {
                let principal =
                    mirrored.generation.policy.principal(info.user.as_ref(), &info.group_names, &info.channel);
                (Arc::clone(mirrored), principal.into())
            })
        };
        let (policy, coarse_deadline) =
            (policy.filter(|_| !closed).map(derive), CoarseDeadline::before(Moment::from_micros(i64::MIN)));
        let mut snapshot = Self { coarse_deadline, policy, policy_fresh_until, view, closed, refusal: None, serial: 0 };
        snapshot.refusal = snapshot.refusal_now();
        snapshot.coarse_deadline = snapshot.deadline().map_or(coarse_deadline, CoarseDeadline::before);
        let same =
            previous.filter(|previous| (previous.stamp(), previous.refusal) == (snapshot.stamp(), snapshot.refusal));
        snapshot.serial = same.map_or_else(next_serial, |previous| previous.serial);
        snapshot
    }

    /// When the session or the policy becomes stale. `None` if every question is refused already.
    pub(super) fn deadline(&self) -> Option<Moment> {
        self.refusal.is_none().then(|| self.policy_fresh_until.min(self.view.membership.fresh_until))
    }

    pub(super) fn stamp(&self) -> Option<Stamp> {
        self.evaluation_at(Moment::default())?.stamp()
    }

    /// The session as the evaluator sees it now, or `None` if it is closed.
    pub(super) fn evaluation(&self) -> Option<Evaluation<'_>> {
        self.evaluation_at(clock::now())
    }

    fn evaluation_at(&self, now: Moment) -> Option<Evaluation<'_>> {
        let enforced = self.policy.as_ref().map(|(mirrored, principal)| Enforced {
            generation: &mirrored.generation,
            fresh_until: self.policy_fresh_until,
            principal,
        });
        let cluster = &self.view.info.cluster;
        (!self.closed).then_some(Evaluation { cluster, membership: self.view.membership, enforced, now })
    }

    pub(super) fn refusal_now(&self) -> Option<Reason> {
        self.evaluation().map_or(Some(Reason::UnknownSession), |evaluation| evaluation.refusal())
    }

    /// Whether nothing has become stale since this snapshot was made.
    pub(super) fn is_current(&self) -> bool {
        self.coarse_deadline.is_ahead() || self.refusal_now() == self.refusal
    }

    #[inline]
    pub(super) fn decide(&self, question: &Question<'_>) -> Reason {
        if let Some((mirrored, principal)) = &self.policy {
            if !mirrored.limits.admits(question.scope) || question.with.is_some_and(|it| !mirrored.limits.admits(it)) {
                return Reason::InvalidScope;
            }
            if self.coarse_deadline.is_ahead() {
                return mirrored.generation.policy.decide(principal, question);
            }
        }
        self.decide_with_exact_clock(question)
    }

    #[cold]
    fn decide_with_exact_clock(&self, question: &Question<'_>) -> Reason {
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

    fn view(group: &str, version: u64, reported_at: i64) -> ServerView {
        let info = json!({
            "id": "s", "opening": "1", "cluster": "c", "user": "alice", "groups": [group], "group_names": [[group]],
            "roles": [], "channel": {}, "membership": { "version": version, "valid_for_ms": 1 },
        });
        ServerView::new(serde_json::from_value(info).unwrap(), Moment::from_micros(reported_at))
    }

    #[test]
    fn a_lagging_replica_neither_brings_groups_back_nor_extends_them() {
        let mut current = view("new", 7, 100);
        let mut hear = |other| {
            current.merge(&other);
            (current.info.groups[0].clone(), current.membership.fresh_until.as_micros())
        };
        assert_eq!(hear(view("old", 6, 900)), ("new".into(), 1100));
        assert_eq!(hear(view("new", 7, 150)), ("new".into(), 1150));
        assert_eq!(hear(view("newer", 8, 120)), ("newer".into(), 1120));
    }
}
