//! Steps 2 to 4 of a decision: checks that the session's account, its groups and the policy are valid and fresh.

use std::time::Duration;

use crate::{Evidence, Generation, Moment, Name, Operation, Path, Principal, Question, Reason, Rights, Scope, Stamp};

/// What is known of a session's account.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Membership {
    /// The `membership` of the session's stamps.
    pub version: u64,
    /// Whether the account is gone, disabled, expired or locked by an administrator.
    pub disabled: bool,
    /// The last moment at which its groups may be used.
    pub fresh_until: Moment,
}

impl Membership {
    /// An anonymous session has no groups, so it never becomes stale.
    pub const ANONYMOUS: Self = Self { version: 0, disabled: false, fresh_until: Moment::from_micros(i64::MAX) };

    /// Why the session is refused everything at `now`, if its account is disabled or its groups are stale.
    pub fn refusal(&self, now: Moment) -> Option<Reason> {
        if self.disabled {
            Some(Reason::AccountDisabled)
        } else {
            (now > self.fresh_until).then_some(Reason::SessionStale)
        }
    }
}

/// The generation that decides a session's questions.
#[derive(Debug, Clone, Copy)]
pub struct Enforced<'a> {
    /// The cluster's current generation.
    pub generation: &'a Generation,
    /// The last moment at which it may be used.
    pub fresh_until: Moment,
    /// The session's subjects, roles and levels under that generation.
    pub principal: &'a Principal,
}

/// One open session at one moment. All questions asked through it are answered from one generation.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let principal = policy.principal(None, &[], &Channel::default());
/// let (generation, fresh_until) = (Generation { number: 1, policy }, Moment::from_micros(100));
/// let enforced = Some(Enforced { generation: &generation, fresh_until, principal: &principal });
/// let at = |now| Evaluation { cluster: &document.cluster, membership: Membership::ANONYMOUS, enforced, now };
///
/// let kettle = "uns/kettle".parse()?;
/// let read = Question::new(Operation::Read, &kettle);
/// assert_eq!(at(Moment::from_micros(100)).decide(&read), Reason::Granted);
/// assert_eq!(at(Moment::from_micros(101)).decide(&read), Reason::PolicyStale);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Evaluation<'a> {
    /// The session's cluster.
    pub cluster: &'a Name,
    /// Its account.
    pub membership: Membership,
    /// Its generation, if one is loaded.
    pub enforced: Option<Enforced<'a>>,
    /// The current time.
    pub now: Moment,
}

impl<'a> Evaluation<'a> {
    /// Checks the account, the groups, the cluster and the policy's freshness. Returns the generation to decide with.
    #[inline]
    pub fn admit(&self, question: &Question<'_>) -> Result<Enforced<'a>, Reason> {
        self.membership.refusal(self.now).map_or(Ok(()), Err)?;
        if question.names_other_cluster(self.cluster) {
            return Err(Reason::WrongCluster);
        }
        match self.enforced.filter(|enforced| enforced.generation.policy.cluster() == self.cluster) {
            None => Err(Reason::NoPolicy),
            Some(enforced) if self.now > enforced.fresh_until => Err(Reason::PolicyStale),
            Some(enforced) => Ok(enforced),
        }
    }

    /// Why every question is refused, if the account is disabled, the groups are stale, or there is no fresh policy.
    pub fn refusal(&self) -> Option<Reason> {
        self.admit(&Question::new(Operation::Browse, &Path::root().into())).err()
    }

    /// Decides a question: first the checks of [`Self::admit`], then the policy's rules.
    #[must_use]
    #[inline]
    pub fn decide(&self, question: &Question<'_>) -> Reason {
        match self.admit(question) {
            Ok(enforced) => enforced.generation.policy.decide(enforced.principal, question),
            Err(reason) => reason,
        }
    }

    /// Decides a question as [`Self::decide`] does, and lists the rules that decided it.
    pub fn decide_with_provenance(&self, question: &Question<'_>) -> (Reason, Vec<Evidence>) {
        match self.admit(question) {
            Ok(enforced) => enforced.generation.policy.decide_with_provenance(enforced.principal, question),
            Err(reason) => (reason, vec![Evidence::refusal(reason)]),
        }
    }

    /// The operations that [`Evaluation::decide`] allows unsigned at `scope`.
    pub fn rights(&self, scope: &Scope) -> Rights {
        let admitted = self.admit(&Question::new(Operation::Browse, scope));
        admitted.map(|enforced| enforced.generation.policy.rights(enforced.principal, scope)).unwrap_or_default()
    }

    /// The versions of the policy and groups that its answers are based on, if a generation is loaded.
    pub fn stamp(&self) -> Option<Stamp> {
        let Generation { number, policy } = self.enforced?.generation;
        Some(Stamp { generation: *number, digest: policy.digest(), membership: self.membership.version })
    }

    /// The time left until the policy or the groups are stale, if a generation is loaded.
    pub fn valid_for(&self) -> Option<Duration> {
        Some(self.enforced?.fresh_until.min(self.membership.fresh_until).since(self.now))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{Channel, Policy};

    #[test]
    fn the_first_of_steps_2_to_4_that_fails_gives_the_answer() {
        let document = json!({
            "cluster": "a",
            "namespaces": [{"name": "n", "kind": "folders"}],
            "grants": [{"to": "role:Anonymous", "at": "/", "allow": ["Read"]}],
        });
        let policy = Policy::compile(&serde_json::from_value(document).unwrap()).unwrap();
        let principal = policy.principal(None, &[], &Channel::default());
        let (generation, at) = (Generation { number: 7, policy }, Moment::from_micros);
        let enforced =
            |until| Some(Enforced { generation: &generation, fresh_until: at(until), principal: &principal });
        let ask = |evaluation: &Evaluation<'_>, cluster: &str| {
            let scope: Scope = serde_json::from_value(json!({"cluster": cluster, "namespace": "n"})).unwrap();
            let question = Question::new(Operation::Read, &scope);
            assert_eq!(evaluation.decide_with_provenance(&question).0, evaluation.decide(&question));
            evaluation.decide(&question)
        };
        let (ours, other) = ("A".parse().unwrap(), "b".parse().unwrap());
        let membership = Membership { version: 3, disabled: true, fresh_until: at(99) };
        let mut evaluation = Evaluation { cluster: &ours, membership, enforced: None, now: at(100) };

        assert_eq!(ask(&evaluation, "b"), Reason::AccountDisabled);
        evaluation.membership.disabled = false;
        assert_eq!(ask(&evaluation, "b"), Reason::SessionStale);
        evaluation.membership.fresh_until = at(100);
        assert_eq!(ask(&evaluation, "b"), Reason::WrongCluster);
        assert_eq!((ask(&evaluation, "a"), evaluation.stamp()), (Reason::NoPolicy, None));
        evaluation.enforced = enforced(99);
        assert_eq!(ask(&evaluation, "a"), Reason::PolicyStale);
        evaluation.enforced = enforced(100);
        assert_eq!(ask(&evaluation, "a"), Reason::Granted);
        assert_eq!(ask(&Evaluation { cluster: &other, ..evaluation }, "b"), Reason::NoPolicy);

        assert_eq!(
            evaluation.stamp(),
            Some(Stamp { generation: 7, digest: generation.policy.digest(), membership: 3 })
        );
        evaluation.now = at(40);
        for (policy_until, left) in [(70, 30), (500, 60)] {
            evaluation.enforced = enforced(policy_until);
            assert_eq!(evaluation.valid_for(), Some(Duration::from_micros(left)));
        }
    }
}
