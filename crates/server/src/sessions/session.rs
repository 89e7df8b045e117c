//! One open session, and how it stands under the current generation.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicI64, Ordering},
};

use arc_swap::ArcSwapOption;
use tagward_api::{MembershipInfo, SessionInfo};
use tagward_core::{Channel, Enforced, Evaluation, Group, Identity, Membership, Moment, Name, Principal};
use tagward_store::{AuditRecord, NewSession, SessionRef, Token};

use super::account::Account;
use crate::{clock, service::Service};

#[derive(Debug)]
pub(crate) struct Session {
    /// The name of the key that opened it.
    pub(crate) gateway: Name,
    pub(crate) id: Arc<str>,
    /// Tells it from other sessions that had or will have its id.
    pub(crate) token: Token,
    pub(crate) cluster: Name,
    pub(crate) channel: Channel,
    pub(crate) account: Option<Arc<Account>>,
    /// What it holds, with the membership version that this was derived from.
    principal: ArcSwapOption<(u64, Principal)>,
    last_used: AtomicI64,
    /// Whether it was used since the store was last told so.
    pub(super) used: AtomicBool,
}

impl Session {
    pub(super) fn new(opening: NewSession, account: Option<Arc<Account>>, now: Moment) -> Self {
        let NewSession { key_name: gateway, id, token, cluster, channel, .. } = opening;
        let (principal, last_used, used) = (ArcSwapOption::empty(), now.as_micros().into(), true.into());
        Self { gateway, id: id.into(), token, cluster, channel, account, principal, last_used, used }
    }

    pub(super) fn for_store(&self) -> NewSession {
        NewSession {
            key_name: self.gateway.clone(),
            id: self.id.to_string(),
            token: self.token,
            cluster: self.cluster.clone(),
            channel: self.channel.clone(),
            membership: self.account.as_ref().map(|account| account.latest.load().for_store()),
        }
    }

    pub(super) fn reference(&self) -> SessionRef {
        SessionRef { key_name: self.gateway.clone(), id: self.id.to_string(), token: self.token }
    }

    /// Fills in whose record it is, and what it rests on.
    pub(crate) fn sign(&self, record: &mut AuditRecord, evaluation: &Evaluation<'_>, identity: Option<&Identity>) {
        record.cluster = Some(self.cluster.clone());
        record.key_name = Some(self.gateway.as_str().into());
        record.session = Some(Arc::clone(&self.id));
        record.user = identity.map(|identity| identity.user.as_str().into());
        record.stamp = evaluation.stamp().map(Into::into);
    }

    pub(super) fn last_used(&self) -> Moment {
        Moment::from_micros(self.last_used.load(Ordering::Relaxed))
    }

    /// Keeps it from expiring as idle.
    pub(crate) fn touch(&self, now: Moment) {
        self.last_used.store(now.as_micros(), Ordering::Relaxed);
        self.used.store(true, Ordering::Relaxed);
    }
}

impl Service {
    /// Runs `ask` on the session as it stands now, with its user. It neither waits nor locks.
    pub(crate) fn evaluate<T>(
        &self,
        session: &Session,
        ask: impl FnOnce(&Evaluation<'_>, Option<&Identity>) -> T,
    ) -> T {
        let lookup = session.account.as_ref().map(|account| account.latest.load());
        let identity = lookup.as_ref().map(|lookup| &*lookup.identity);
        let membership = lookup.as_ref().map_or(Membership::ANONYMOUS, |it| it.membership(self.settings.freshness()));
        let (view, mut derived) = (self.policies.cache.view(), session.principal.load());
        let cluster = view.cluster(&session.cluster);
        if let Some(policy) = cluster.map(|cluster| &cluster.current().policy)
            && !derived.as_deref().is_some_and(|(version, held)| *version == membership.version && policy.derived(held))
        {
            let fresh = Some(Arc::new((membership.version, policy.principal_of(identity, &session.channel))));
            session.principal.store(fresh.clone());
            derived = arc_swap::Guard::from_inner(fresh);
        }
        let enforced = cluster.zip(derived.as_deref()).map(|(cluster, (_, principal))| Enforced {
            generation: cluster.current(),
            fresh_until: self.policy_fresh_until(cluster.confirmed()),
            principal,
        });
        ask(&Evaluation { cluster: &session.cluster, membership, enforced, now: clock::now() }, identity)
    }

    pub(crate) fn describe(&self, session: &Session) -> SessionInfo {
        self.evaluate(session, |evaluation, identity| {
            let (membership, now) = (evaluation.membership, evaluation.now);
            let groups = identity.map_or(&[][..], |identity| &identity.groups);
            SessionInfo {
                id: session.id.to_string(),
                opening: session.token.to_string(),
                cluster: session.cluster.clone(),
                user: identity.map(|identity| identity.user.clone()),
                groups: groups.iter().map(Group::to_string).collect(),
                group_names: groups.to_vec(),
                roles: evaluation.enforced.map_or_else(Vec::new, |enforced| enforced.principal.roles().to_vec()),
                channel: session.channel.clone(),
                provisional: self.sessions.unwritten.holds(session.token),
                membership: MembershipInfo {
                    version: membership.version,
                    refusal: membership.refusal(now),
                    valid_for_ms: identity.map(|_| clock::millis(membership.fresh_until.since(now))),
                },
                stamp: evaluation.stamp(),
                valid_for_ms: evaluation.valid_for().map(clock::millis),
            }
        })
    }
}
