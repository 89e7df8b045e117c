//! The sessions that a replica knows of, by gateway and id: those in its memory, those open elsewhere, and recent closes.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use smallvec::SmallVec;
use tagward_core::{Moment, Name};
use tagward_store::{SessionRef, Token};

use super::{pending::PendingWrites, session::Session};
use crate::{
    changes::{Change, ChangeBus},
    clock,
    error::SessionError,
};

/// A close is remembered for far longer than a read of the store takes, so that a slow read cannot reopen the session.
const CLOSE_MEMORY: Duration = Duration::from_secs(600);

#[derive(Debug, Clone)]
pub(super) enum State {
    Here(Arc<Session>),
    /// Open in the store, and not in this replica's memory.
    Elsewhere,
    Closed,
}

#[derive(Debug, Clone)]
pub(super) struct Slot {
    pub(super) token: Token,
    pub(super) state: State,
    since: Moment,
}

impl Slot {
    pub(super) fn is_open(&self) -> bool {
        !matches!(self.state, State::Closed)
    }
}

/// No name holds a NUL, so two different pairs never give the same key.
fn key(gateway: &Name, id: &str) -> SmallVec<[u8; 128]> {
    let mut key = SmallVec::from_slice(gateway.key().as_bytes());
    key.push(0);
    key.extend_from_slice(id.as_bytes());
    key
}

/// Counts a session that is being opened towards `limits.sessions`, until it is dropped.
pub(super) struct Reservation<'a>(&'a AtomicUsize);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(crate) struct SessionTable {
    slots: DashMap<Box<[u8]>, Slot, RandomState>,
    /// The slots that are open, on any replica, plus the reservations.
    open: AtomicUsize,
    pending: Arc<PendingWrites>,
    changes: ChangeBus,
}

impl SessionTable {
    pub(crate) fn new(pending: Arc<PendingWrites>, changes: ChangeBus) -> Self {
        Self { slots: DashMap::default(), open: AtomicUsize::new(0), pending, changes }
    }

    pub(super) fn slot(&self, gateway: &Name, id: &str) -> Option<Slot> {
        self.slots.get(key(gateway, id).as_slice()).map(|slot| slot.clone())
    }

    pub(super) fn reserve(&self, limit: usize) -> Result<Reservation<'_>, SessionError> {
        let (before, reservation) = (self.open.fetch_add(1, Ordering::Relaxed), Reservation(&self.open));
        if before < limit { Ok(reservation) } else { Err(SessionError::TooMany(limit)) }
    }

    /// Fills a slot that is empty, or for which `replaces` holds. Returns what is in the slot afterwards.
    fn set(&self, gateway: &Name, id: &str, token: Token, state: State, replaces: impl FnOnce(&Slot) -> bool) -> Slot {
        let slot = Slot { token, state, since: clock::now() };
        let count = |slot: &Slot| self.open.fetch_add(slot.is_open().into(), Ordering::Relaxed);
        match self.slots.entry(key(gateway, id).as_slice().into()) {
            Entry::Occupied(entry) if !replaces(entry.get()) => return entry.get().clone(),
            Entry::Occupied(mut entry) => {
                count(&slot);
                self.uncount(&entry.insert(slot.clone()));
            }
            Entry::Vacant(entry) => _ = count(&entry.insert(slot.clone())),
        }
        self.changes.publish(Change::Session(gateway.clone(), id.into()));
        slot
    }

    fn uncount(&self, slot: &Slot) {
        self.open.fetch_sub(slot.is_open().into(), Ordering::Relaxed);
    }

    /// Puts a session that the store holds into memory. Returns the copy that was there already, if there was one, and
    /// `None` if the session has been closed meanwhile.
    pub(super) fn insert_stored(&self, session: Arc<Session>) -> Option<Arc<Session>> {
        let token = session.token;
        // While this replica's open or close of an id is pending, the store's session of that id may be another user's.
        let replaces = |slot: &Slot| {
            matches!(slot.state, State::Elsewhere) || slot.token != token && !self.pending.contains(slot.token)
        };
        match self.set(&session.gateway, &session.id, token, State::Here(Arc::clone(&session)), replaces).state {
            State::Here(held) if held.token == token => Some(held),
            _ => None,
        }
    }

    /// Puts a session into memory that the store does not hold yet, and queues its write. The store cannot say whether
    /// the id is free, so this returns `None` if this replica knows of any other session with that id.
    pub(super) fn insert_provisional(&self, session: Arc<Session>) -> Option<Arc<Session>> {
        let token = session.token;
        let ours = |slot: &Slot| slot.token == token && slot.is_open();
        let slot = self.set(&session.gateway, &session.id, token, State::Here(Arc::clone(&session)), ours);
        ours(&slot).then_some(session).inspect(|session| self.pending.add_open(session))
    }

    /// Whether this replica has opened or closed the session without the store knowing yet.
    pub(super) fn is_pending(&self, token: Token) -> bool {
        self.pending.contains(token)
    }

    /// Closes a session in this table. A later session with the same id stays open.
    pub(crate) fn mark_closed(&self, SessionRef { key_name, id, token }: &SessionRef) {
        self.set(key_name, id, *token, State::Closed, |slot| slot.token == *token || !slot.is_open());
    }

    /// Applies the result of a poll. If `opened` lists every open session, `complete` is when that poll began.
    pub(crate) fn apply(&self, opened: &[SessionRef], closed: &[SessionRef], complete: Option<Moment>) {
        if let Some(began) = complete {
            let mut kept: HashSet<Token> = opened.iter().map(|session| session.token).collect();
            kept.extend(self.pending.opens().iter().map(|session| session.token));
            for mut slot in self.slots.iter_mut().filter(|slot| slot.since < began && !kept.contains(&slot.token)) {
                self.uncount(&slot);
                slot.state = State::Closed;
            }
            self.changes.publish(Change::AnySession);
        }
        closed.iter().for_each(|session| self.mark_closed(session));
        for session @ SessionRef { key_name, id, token } in opened {
            let slot = self.set(key_name, id, *token, State::Elsewhere, |it| !it.is_open() && it.token != *token);
            // A restore of the database has reopened it. Close it again, or replicas that never saw the close serve it.
            if complete.is_some() && !slot.is_open() {
                self.pending.add_close(session.clone());
            }
        }
    }

    pub(crate) fn in_memory(&self) -> Vec<Arc<Session>> {
        let here = |slot: &Slot| if let State::Here(session) = &slot.state { Some(Arc::clone(session)) } else { None };
        self.slots.iter().filter_map(|slot| here(&slot)).collect()
    }

    /// The ids of a gateway's open sessions, on any replica.
    pub(crate) fn open_ids(&self, gateway: &Name) -> Vec<Arc<str>> {
        let prefix = key(gateway, "");
        let id = |key: &[u8]| Some(str::from_utf8(key.strip_prefix(prefix.as_slice())?).ok()?.into());
        self.slots.iter().filter(|slot| slot.is_open()).filter_map(|slot| id(slot.key())).collect()
    }

    /// Forgets old closes, and frees idle sessions. Those stay open, since they may be in use on another replica.
    pub(crate) fn sweep(&self, now: Moment, idle: Duration) {
        let pending: HashSet<Token> = self.pending.closes().iter().map(|session| session.token).collect();
        self.slots.retain(|_, slot| {
            if matches!(&slot.state, State::Here(session) if session.is_idle(now, idle)) {
                slot.state = State::Elsewhere;
            }
            slot.is_open() || now.since(slot.since) < CLOSE_MEMORY || pending.contains(&slot.token)
        });
    }
}

#[cfg(test)]
mod tests {
    use tagward_store::NewSession;

    use super::*;
    use crate::testing::name;

    fn session(token: Token) -> Arc<Session> {
        let (key_name, cluster, channel) = (name("gateway"), name("plant"), Default::default());
        let opening = NewSession { key_name, id: "s".into(), token, cluster, channel, membership: None };
        Session::new(opening, None, clock::now()).into()
    }

    fn table() -> (SessionTable, [Token; 2]) {
        (SessionTable::new(Arc::default(), ChangeBus::new()), [(); 2].map(|()| Token::random().unwrap()))
    }

    #[test]
    fn a_slow_read_does_not_reopen_a_session_and_a_late_close_does_not_end_its_successor() {
        let (table, [first, second]) = table();
        table.mark_closed(&session(first).reference());
        assert!(table.insert_stored(session(first)).is_none());
        assert!(table.insert_stored(session(second)).is_some());
        table.mark_closed(&session(first).reference());
        assert_eq!(table.in_memory()[0].token, second);
    }

    #[test]
    fn a_provisional_session_outlives_a_complete_poll_and_keeps_its_id() {
        let (table, [ours, other]) = table();
        assert!(table.insert_provisional(session(ours)).is_some());
        table.apply(&[], &[], Some(clock::now() + Duration::from_secs(1)));
        assert!(table.insert_provisional(session(other)).is_none() && table.insert_stored(session(other)).is_none());
        assert_eq!(table.in_memory()[0].token, ours);
    }

    #[test]
    fn the_limit_counts_sessions_on_other_replicas_and_those_being_opened() {
        let (table, [token, _]) = table();
        table.apply(&[session(token).reference()], &[], None);
        let reservation = table.reserve(2).unwrap();
        assert_eq!(table.reserve(2).err(), Some(SessionError::TooMany(2)));
        drop(reservation);
        table.apply(&[], &[session(token).reference()], None);
        assert!(table.reserve(1).is_ok());
    }
}
