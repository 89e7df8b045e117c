//! Step 1: finds a gateway's session, in memory or, the first time, in the store.

use std::{sync::Arc, time::Duration};

use dashmap::DashMap;
use jiff::Timestamp;
use tagward_api::Problem;
use tagward_core::{Moment, Name};
use tagward_store::{Key, NewSession, Token};
use tokio::sync::Mutex;

use super::{
    Session,
    opening::MAX_ID_BYTES,
    table::{Slot, State},
};
use crate::{problems, service::Service};

/// A replica hears of every session that is opened, so it asks the store about an id that it has not heard of only in
/// case the news is late. For each gateway and [`Lane`], that may come to nothing 20 times at once and 10 times a second.
const MISS_COST: Duration = Duration::from_millis(100);
const MISS_CREDIT: Duration = Duration::from_secs(2);

/// Covers the news of a session being late, and two replicas' clocks differing.
const RECENT_SECONDS: u64 = 60;

/// An id that says when it was made.
pub(super) fn new_id(random: Token) -> String {
    format!("{:x}-{random}", Timestamp::now().as_second())
}

/// Each has its own credit, so that a gateway which keeps asking about old sessions still finds its new ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Closed,
    /// By [`new_id`], a moment ago.
    JustMade,
    Other,
}

impl Lane {
    fn of(id: &str, known: Option<&Slot>) -> Self {
        let made = id.split_once('-').and_then(|(time, _)| i64::from_str_radix(time, 16).ok());
        match made {
            _ if known.is_some() => Self::Closed,
            Some(made) if made.abs_diff(Timestamp::now().as_second()) < RECENT_SECONDS => Self::JustMade,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Misses(DashMap<(Name, Lane), Arc<Mutex<Credit>>>);

impl Misses {
    fn of(&self, gateway: &Name, lane: Lane) -> Arc<Mutex<Credit>> {
        Arc::clone(&self.0.entry((gateway.clone(), lane)).or_default())
    }
}

#[derive(Debug, Default)]
struct Credit {
    paid_off: Option<Moment>,
}

impl Credit {
    fn is_left(&self, now: Moment) -> bool {
        self.paid_off < Some(now + MISS_CREDIT)
    }

    fn spend(&mut self, now: Moment) {
        self.paid_off = self.paid_off.max(Some(now)).map(|from| from + MISS_COST);
    }
}

impl Service {
    /// The open session of that id which this key's name opened, in a cluster that the key still covers.
    pub(crate) async fn find_session(
        self: &Arc<Self>,
        key: &Key,
        id: &str,
        now: Moment,
    ) -> Result<Option<Arc<Session>>, Problem> {
        if id.len() > MAX_ID_BYTES {
            return Ok(None);
        }
        let session = match self.sessions.slot(&key.name, id) {
            Some(Slot { state: State::Here(session), .. }) if !self.is_idle(&session, now) => Some(session),
            slot => Box::pin(self.fetch_session(&key.name, id, slot, now)).await?,
        };
        Ok(session.filter(|session| key.covers(&session.cluster)).inspect(|session| session.touch(now)))
    }

    pub(super) fn is_idle(&self, session: &Session, now: Moment) -> bool {
        now.since(session.last_used()) > self.settings.sessions.idle_expiry
    }

    async fn fetch_session(
        self: &Arc<Self>,
        gateway: &Name,
        id: &str,
        known: Option<Slot>,
        now: Moment,
    ) -> Result<Option<Arc<Session>>, Problem> {
        if !self.link.is_online() {
            return Ok(None);
        }
        if known.as_ref().is_some_and(Slot::is_open) {
            return self.read_session(gateway, id, now).await;
        }
        // One at a time, or a burst of new sessions would use up the credit before any of them was found.
        let _place = self.place_to_wait()?;
        let credit = self.sessions.misses.of(gateway, Lane::of(id, known.as_ref()));
        let mut credit = credit.lock().await;
        if self.sessions.slot(gateway, id).is_some_and(|slot| slot.is_open()) {
            drop(credit);
            return self.read_session(gateway, id, now).await;
        }
        if !credit.is_left(now) || !self.link.is_online() {
            return Ok(None);
        }
        let found = self.read_session(gateway, id, now).await;
        if !matches!(found, Ok(Some(_))) {
            credit.spend(now);
        }
        found
    }

    async fn read_session(
        self: &Arc<Self>,
        gateway: &Name,
        id: &str,
        now: Moment,
    ) -> Result<Option<Arc<Session>>, Problem> {
        let _place = self.place_to_wait()?;
        let read = self.query("get_session", self.store.get_session(gateway, id, self.stored_idle_expiry())).await;
        let Some(stored) = read.map_err(problems::store)? else { return Ok(None) };
        let tagward_store::Session { key_name, token, cluster, channel, membership, .. } = stored;
        let account = membership.map(|membership| self.stored_account(membership, now));
        let opening = NewSession { key_name, id: id.to_owned(), token, cluster, channel, membership: None };
        Ok(self.hold(Session::new(opening, account, now)))
    }

    /// Puts a session that the store holds into memory, unless it was closed meanwhile or is there already.
    pub(super) fn hold(&self, session: Session) -> Option<Arc<Session>> {
        let session = Arc::new(session);
        let may = |slot: &Slot| match &slot.state {
            State::Here(held) => held.token != session.token && !self.sessions.unwritten.holds(held.token),
            State::Elsewhere => true,
            // While a close is unwritten, what the store holds under the id may be another user's.
            State::Closed => slot.token != session.token && !self.sessions.unwritten.holds(slot.token),
        };
        match self
            .sessions
            .set((&session.gateway, &session.id), session.token, State::Here(Arc::clone(&session)), may)
            .state
        {
            State::Here(held) if held.token == session.token => Some(held),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misses_are_rationed() {
        let (mut credit, start) = (Credit::default(), Moment::default());
        let mut affordable = |now| std::iter::from_fn(|| credit.is_left(now).then(|| credit.spend(now))).count();
        assert_eq!([0, 1, 1, 60].map(|second| affordable(start + Duration::from_secs(second))), [20, 10, 0, 20]);
    }
}
