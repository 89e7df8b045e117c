//! One open session, and the view of it from which decisions are made.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::Duration,
};

use arc_swap::{ArcSwapOption, Guard};
use tagward_core::{Channel, Evaluation, Freshness, Identity, Membership, Moment, Name, Principal};
use tagward_store::{AuditRecord, NewSession, SessionRef, Token};

use super::account::{Account, GroupLookup};
use crate::policies::PolicyView;

pub(super) const MAX_ID_BYTES: usize = 256;

#[derive(Debug)]
pub(crate) struct Session {
    /// The name of the key that opened it.
    pub(crate) gateway: Name,
    pub(crate) id: Arc<str>,
    /// Random, so that it differs from every earlier or later session with the same id.
    pub(crate) token: Token,
    pub(crate) cluster: Name,
    pub(crate) channel: Channel,
    pub(crate) account: Option<Arc<Account>>,
    /// Its subjects and roles under the current generation, with the membership version that they were derived from.
    principal: ArcSwapOption<(u64, Principal)>,
    last_used: AtomicI64,
    /// Whether it was used since the store was last told so.
    pub(super) used: AtomicBool,
}

impl Session {
    pub(super) fn new(opening: NewSession, account: Option<Arc<Account>>, now: Moment) -> Self {
        let NewSession { key_name: gateway, id, token, cluster, channel, .. } = opening;
        let (principal, last_used, used) = (ArcSwapOption::empty(), now.as_micros().into(), false.into());
        Self { gateway, id: id.into(), token, cluster, channel, account, principal, last_used, used }
    }

    pub(super) fn for_store(&self) -> NewSession {
        let SessionRef { key_name, id, token } = self.reference();
        let membership = self.account.as_ref().map(|account| account.latest().for_store());
        NewSession { key_name, id, token, cluster: self.cluster.clone(), channel: self.channel.clone(), membership }
    }

    pub(super) fn reference(&self) -> SessionRef {
        SessionRef { key_name: self.gateway.clone(), id: self.id.to_string(), token: self.token }
    }

    /// Fills in an audit record's cluster, gateway, session, user and stamp.
    pub(crate) fn annotate(&self, record: &mut AuditRecord, evaluation: &Evaluation<'_>, identity: Option<&Identity>) {
        record.cluster = Some(self.cluster.clone());
        record.key_name = Some(self.gateway.as_str().into());
        record.session = Some(Arc::clone(&self.id));
        record.user = identity.map(|identity| identity.user.as_str().into());
        record.stamp = evaluation.stamp().map(Into::into);
    }

    /// Whether it has not been used on this replica for longer than `expiry`.
    pub(super) fn is_idle(&self, now: Moment, expiry: Duration) -> bool {
        now.since(Moment::from_micros(self.last_used.load(Ordering::Relaxed))) > expiry
    }

    /// Keeps it from expiring as idle.
    pub(crate) fn touch(&self, now: Moment) {
        self.last_used.store(now.as_micros(), Ordering::Relaxed);
        self.used.store(true, Ordering::Relaxed);
    }

    /// Derives the principal again if the groups or the generation have changed since the last view.
    pub(super) fn view<'a>(&self, policies: PolicyView<'a>, freshness: Freshness) -> SessionView<'a> {
        let lookup = self.account.as_ref().map(|account| account.latest());
        let membership = lookup.as_ref().map_or(Membership::ANONYMOUS, |lookup| lookup.membership(freshness));
        let mut principal = self.principal.load();
        if let Some(policy) = policies.policy()
            && !principal.as_deref().is_some_and(|(version, it)| *version == membership.version && policy.derived(it))
        {
            let identity = lookup.as_ref().map(|lookup| &*lookup.identity);
            let derived = Some(Arc::new((membership.version, policy.principal_of(identity, &self.channel))));
            self.principal.store(derived.clone());
            principal = Guard::from_inner(derived);
        }
        SessionView { policies, membership, lookup, principal }
    }
}

/// A session's groups and its cluster's generation at one moment. Taking a view neither waits nor locks.
pub(crate) struct SessionView<'a> {
    policies: PolicyView<'a>,
    membership: Membership,
    lookup: Option<Guard<Arc<GroupLookup>>>,
    principal: Guard<Option<Arc<(u64, Principal)>>>,
}

impl<'a> SessionView<'a> {
    /// The view for someone who has no session. `principal` must have been derived from the policy in `policies`.
    pub(crate) fn simulated(policies: PolicyView<'a>, principal: Option<Principal>, disabled: bool) -> Self {
        let principal = Guard::from_inner(principal.map(|principal| Arc::new((0, principal))));
        Self { policies, membership: Membership { disabled, ..Membership::ANONYMOUS }, lookup: None, principal }
    }

    /// The evaluator, at the present time.
    pub(crate) fn evaluation(&self) -> Evaluation<'_> {
        self.policies.evaluation(self.membership, self.principal.as_deref().map(|(_, principal)| principal))
    }

    pub(crate) fn identity(&self) -> Option<&Identity> {
        self.lookup.as_ref().map(|lookup| &*lookup.identity)
    }
}
