//! What a mirror holds, and how each piece of news changes it.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use tagward_api::{SessionEvent, SessionInfo};
use tagward_core::Moment;
use tokio::sync::watch;

use super::{
    lineage::{Claim, Lineage, Relation},
    session::{Ownership, Seat},
    standing::{Mirrored, Standing, Told},
};
use crate::{Error, clock};

/// How long a session that was opened without the database has to turn up in it.
const WRITE_BACK: Duration = Duration::from_secs(60);

struct Held {
    seat: Arc<Seat>,
    ownership: Weak<Ownership>,
    /// It was open at the service before this.
    adopted: Moment,
    /// Since when streams have lacked it.
    missed: Option<Moment>,
}

pub(super) struct State {
    pub(super) lineage: Lineage,
    policy: Option<Arc<Mirrored>>,
    /// The service has refused the key, so nothing is answered until it takes it again.
    locked_out: bool,
    /// The latest successor that was heard of.
    wanted: Option<Claim>,
    held: HashMap<Arc<str>, Held>,
    /// The gateway's open sessions as the present stream has told them. An event can overtake the answer to `open`.
    listed: HashMap<String, Told>,
    /// No bound runs out before this.
    next_expiry: Option<Moment>,
    /// The generation and whether it was fresh, as last announced.
    announced: Option<(u64, bool)>,
    pub(super) changes: watch::Sender<()>,
    pub(super) connected: Result<String, Option<Error>>,
    pub(super) fetch_error: Option<Error>,
}

impl Default for State {
    fn default() -> Self {
        Self {
            lineage: Lineage::default(),
            policy: None,
            locked_out: false,
            wanted: None,
            held: HashMap::new(),
            listed: HashMap::new(),
            next_expiry: None,
            announced: None,
            changes: watch::Sender::new(()),
            connected: Err(None),
            fetch_error: None,
        }
    }
}

impl State {
    pub(super) fn policy(&self) -> Option<&Arc<Mirrored>> {
        self.policy.as_ref().filter(|_| !self.locked_out)
    }

    fn standing(&mut self, told: Told, closed: bool, before: Option<&Standing>) -> Arc<Standing> {
        let standing = Standing::new(told, closed, self.policy().map(|it| (it, self.lineage.fresh_until)), before);
        self.next_expiry = self.next_expiry.into_iter().chain(standing.deadline()).min();
        standing.into()
    }

    /// Brings a session up to date, with `news` of it if there is any. Once closed, it stays closed.
    pub(super) fn update(&mut self, seat: &Seat, news: Option<&Told>, close: bool) {
        let before = seat.standing.load_full();
        let mut told = before.told.clone();
        news.into_iter().for_each(|news| told.merge(news));
        let standing = self.standing(told, close || before.closed, Some(&before));
        let changed = standing.serial != before.serial;
        seat.standing.store(standing);
        if close && self.held.get(&seat.id).is_some_and(|held| std::ptr::eq(&*held.seat, seat)) {
            self.held.remove(&seat.id);
        }
        if changed {
            seat.changes.send_replace(());
            self.changes.send_replace(());
        }
    }

    fn update_all(&mut self) {
        let fresh = clock::now() <= self.lineage.fresh_until;
        self.next_expiry = fresh.then_some(self.lineage.fresh_until);
        let seats: Vec<_> = self.held.values().map(|held| Arc::clone(&held.seat)).collect();
        seats.iter().for_each(|seat| self.update(seat, None, false));
        let policy = self.policy().map(|policy| (policy.generation.number, fresh));
        if std::mem::replace(&mut self.announced, policy) != policy {
            self.changes.send_replace(());
        }
    }

    /// Tells those who wait for changes of the bounds that have run out. No answer depends on this being called.
    pub(super) fn expire(&mut self) {
        if self.next_expiry.is_some_and(|expiry| clock::now() > expiry) {
            self.update_all();
        }
    }

    pub(super) fn adopt(
        &mut self,
        info: SessionInfo,
        sent: Moment,
        own: impl FnOnce(Arc<Seat>) -> Ownership,
    ) -> (Arc<Seat>, Arc<Ownership>) {
        let mut told = Told::new(info, sent);
        let same = |other: &SessionInfo| other.opening == told.info.opening;
        if let Some(held) = self.held.get(told.info.id.as_str()) {
            let seat = Arc::clone(&held.seat);
            let ownership = Some(&held.ownership).filter(|_| seat.opening == told.info.opening).and_then(Weak::upgrade);
            self.update(&seat, Some(&told).filter(|_| ownership.is_some()), ownership.is_none());
            if let Some(ownership) = ownership {
                return (seat, ownership);
            }
        }
        if let Some(listed) = self.listed.get(&told.info.id).filter(|listed| same(&listed.info)) {
            told.merge(listed);
        }
        let seat = Arc::new(Seat::new(self.standing(told, false, None)));
        let ownership = Arc::new(own(Arc::clone(&seat)));
        let held = Held {
            seat: Arc::clone(&seat),
            ownership: Arc::downgrade(&ownership),
            adopted: clock::now(),
            missed: None,
        };
        self.held.insert(Arc::clone(&seat.id), held);
        (seat, ownership)
    }

    pub(super) fn find(&self, id: &str) -> Option<(Arc<Seat>, Arc<Ownership>)> {
        let held = self.held.get(id)?;
        Some((Arc::clone(&held.seat), held.ownership.upgrade()?))
    }

    /// A new stream begins.
    pub(super) fn connect(&mut self, origin: String) {
        self.connected = Ok(origin);
        self.listed.clear();
        self.lock_out(false);
    }

    pub(super) fn lock_out(&mut self, locked_out: bool) {
        if std::mem::replace(&mut self.locked_out, locked_out) != locked_out {
            self.update_all();
        }
    }

    /// `sent` is when the stream was asked for.
    pub(super) fn hear_of_session(&mut self, event: SessionEvent, sent: Moment) {
        let told = event.session.map(|info| Told::new(*info, clock::anchor(sent, event.elapsed_ms)));
        let held = self.held.get(event.id.as_str()).filter(|held| held.seat.opening == event.opening);
        if let Some(seat) = held.map(|held| Arc::clone(&held.seat)) {
            self.update(&seat, told.as_ref(), told.is_none());
        }
        match told {
            Some(told) => self.listed.insert(event.id, told),
            None => self.listed.remove(&event.id),
        };
    }

    /// Closes the sessions that the stream has not told of, though it has told all that were open at `confirmed`.
    pub(super) fn close_unlisted(&mut self, confirmed: Moment) -> Vec<Arc<Seat>> {
        let mut unlisted = Vec::new();
        for Held { seat, adopted, missed, .. } in self.held.values_mut() {
            let listed = self.listed.get(&*seat.id).is_some_and(|told| told.info.opening == seat.opening);
            *missed = (!listed && *adopted < confirmed).then(|| missed.unwrap_or(confirmed));
            if missed.is_some_and(|since| !seat.standing.load().told.provisional || confirmed > since + WRITE_BACK) {
                unlisted.push(Arc::clone(seat));
            }
        }
        unlisted.iter().for_each(|seat| self.update(seat, None, true));
        unlisted
    }

    /// Takes up what a replica says of the policy, with its content if that has been fetched.
    ///
    /// Until a successor's content is here, the generation before it serves on, and its time is not extended.
    pub(super) fn hear_of_policy(&mut self, claim: Claim, fetched: Option<Arc<Mirrored>>) -> Relation {
        let relation = self.lineage.relation(&claim);
        match (relation, fetched) {
            (Relation::Behind, _) => return relation,
            (Relation::Same, _) => {}
            (Relation::Successor, None) if claim.generation.is_some() => {
                self.wanted = Some(claim);
                return relation;
            }
            (Relation::Successor, fetched) => (self.policy, self.announced) = (fetched, Some((0, false))),
        }
        self.lineage.accept(&claim);
        self.update_all();
        relation
    }

    /// Whether a successor is still to be fetched.
    pub(super) fn is_outdated(&self) -> bool {
        self.wanted.is_some_and(|claim| self.lineage.relation(&claim) == Relation::Successor)
    }
}
