//! The mirror's policy and sessions, and how each event or answer from the service changes them.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use tagward_api::{SessionEvent, SessionInfo};
use tagward_core::Moment;
use tokio::sync::watch;

use super::{
    generations::{GenerationTracker, PolicyStatus, Relation},
    session_inner::SessionInner,
    snapshot::{MirroredGeneration, ServerView, SessionSnapshot},
};
use crate::{Error, clock};

/// How long to wait for a session that was opened during a database outage to appear in the database.
const WRITE_BACK_TIMEOUT: Duration = Duration::from_secs(60);

struct Entry<Owner> {
    inner: Arc<SessionInner>,
    owner: Weak<Owner>,
    /// When the mirror took the session over. It was open at the service before this moment.
    adopted: Moment,
    /// Since when the session has been missing from the event streams.
    unlisted_since: Option<Moment>,
}

/// `Owner` is the value that a session's handles share. The state only keeps a weak reference to it.
pub(super) struct State<Owner> {
    pub(super) tracker: GenerationTracker,
    policy: Option<Arc<MirroredGeneration>>,
    /// The service rejected the key, so every question is refused until it accepts a key again.
    key_rejected: bool,
    /// The service refuses every question in the cluster for a reason that the mirror cannot work out by itself.
    policy_refused: bool,
    /// The latest newer generation that a replica reported, which may not have been fetched yet.
    pending: Option<PolicyStatus>,
    sessions: HashMap<Arc<str>, Entry<Owner>>,
    /// The open sessions that the current stream has reported. An event can arrive before the answer to `open`.
    listed: HashMap<String, ServerView>,
    /// Neither the policy nor any session becomes stale before this moment.
    next_expiry: Option<Moment>,
    /// The generation's number and whether it was fresh, when `changes` was last notified.
    announced: Option<(u64, bool)>,
    pub(super) changes: watch::Sender<()>,
    pub(super) connected: Result<String, Option<Error>>,
    pub(super) fetch_error: Option<Error>,
}

impl<Owner> State<Owner> {
    pub(super) fn new() -> Self {
        Self {
            tracker: GenerationTracker::default(),
            policy: None,
            key_rejected: false,
            policy_refused: false,
            pending: None,
            sessions: HashMap::new(),
            listed: HashMap::new(),
            next_expiry: None,
            announced: None,
            changes: watch::Sender::new(()),
            connected: Err(None),
            fetch_error: None,
        }
    }

    pub(super) fn policy(&self) -> Option<&Arc<MirroredGeneration>> {
        self.policy.as_ref().filter(|_| !self.key_rejected && !self.policy_refused)
    }

    fn new_snapshot(
        &mut self,
        view: ServerView,
        closed: bool,
        before: Option<&SessionSnapshot>,
    ) -> Arc<SessionSnapshot> {
        let snapshot =
            SessionSnapshot::new(view, closed, self.policy().map(|it| (it, self.tracker.fresh_until)), before);
        self.next_expiry = self.next_expiry.into_iter().chain(snapshot.deadline()).min();
        snapshot.into()
    }

    /// Replaces a session's snapshot, merging `new_view` if there is one. A closed session stays closed.
    pub(super) fn update(&mut self, inner: &SessionInner, new_view: Option<&ServerView>, close: bool) {
        let before = inner.snapshot.load_full();
        let mut view = before.view.clone();
        new_view.into_iter().for_each(|new_view| view.merge(new_view));
        let snapshot = self.new_snapshot(view, close || before.closed, Some(&before));
        let changed = snapshot.serial != before.serial;
        inner.snapshot.store(snapshot);
        if close && self.sessions.get(&inner.id).is_some_and(|entry| std::ptr::eq(&*entry.inner, inner)) {
            self.sessions.remove(&inner.id);
        }
        if changed {
            inner.changes.send_replace(());
            self.changes.send_replace(());
        }
    }

    fn update_all(&mut self) {
        let fresh = clock::now() <= self.tracker.fresh_until;
        self.next_expiry = fresh.then_some(self.tracker.fresh_until);
        let sessions: Vec<_> = self.sessions.values().map(|entry| Arc::clone(&entry.inner)).collect();
        sessions.iter().for_each(|inner| self.update(inner, None, false));
        let policy = self.policy().map(|policy| (policy.generation.number, fresh));
        if std::mem::replace(&mut self.announced, policy) != policy {
            self.changes.send_replace(());
        }
    }

    /// Notifies listeners of anything that has become stale. Decisions read the clock, and do not depend on this.
    pub(super) fn expire(&mut self) {
        if self.next_expiry.is_some_and(|expiry| clock::now() > expiry) {
            self.update_all();
        }
    }

    pub(super) fn adopt(
        &mut self,
        info: SessionInfo,
        sent: Moment,
        make_owner: impl FnOnce(Arc<SessionInner>) -> Owner,
    ) -> (Arc<SessionInner>, Arc<Owner>) {
        let mut view = ServerView::new(info, sent);
        let same = |other: &SessionInfo| other.opening == view.info.opening;
        if let Some(entry) = self.sessions.get(view.info.id.as_str()) {
            let inner = Arc::clone(&entry.inner);
            let owner = Some(&entry.owner).filter(|_| inner.opening == view.info.opening).and_then(Weak::upgrade);
            self.update(&inner, Some(&view).filter(|_| owner.is_some()), owner.is_none());
            if let Some(owner) = owner {
                return (inner, owner);
            }
        }
        if let Some(listed) = self.listed.get(&view.info.id).filter(|listed| same(&listed.info)) {
            view.merge(listed);
        }
        let inner = Arc::new(SessionInner::new(self.new_snapshot(view, false, None)));
        let owner = Arc::new(make_owner(Arc::clone(&inner)));
        let entry = Entry {
            inner: Arc::clone(&inner),
            owner: Arc::downgrade(&owner),
            adopted: clock::now(),
            unlisted_since: None,
        };
        self.sessions.insert(Arc::clone(&inner.id), entry);
        (inner, owner)
    }

    pub(super) fn find(&self, id: &str) -> Option<(Arc<SessionInner>, Arc<Owner>)> {
        let entry = self.sessions.get(id)?;
        Some((Arc::clone(&entry.inner), entry.owner.upgrade()?))
    }

    pub(super) fn owners(&self) -> Vec<Arc<Owner>> {
        self.sessions.values().filter_map(|entry| entry.owner.upgrade()).collect()
    }

    /// Records that a new event stream has begun.
    pub(super) fn connect(&mut self, origin: String) {
        self.connected = Ok(origin);
        self.listed.clear();
        self.set_key_rejected(false);
    }

    pub(super) fn set_key_rejected(&mut self, key_rejected: bool) {
        if std::mem::replace(&mut self.key_rejected, key_rejected) != key_rejected {
            self.update_all();
        }
    }

    /// `sent` is when the request for the stream was sent.
    pub(super) fn apply_session_event(&mut self, event: SessionEvent, sent: Moment) {
        let view = event.session.map(|info| ServerView::new(*info, clock::reported_at(sent, event.elapsed_ms)));
        let entry = self.sessions.get(event.id.as_str()).filter(|entry| entry.inner.opening == event.opening);
        if let Some(inner) = entry.map(|entry| Arc::clone(&entry.inner)) {
            self.update(&inner, view.as_ref(), view.is_none());
        }
        match view {
            Some(view) => self.listed.insert(event.id, view),
            None => self.listed.remove(&event.id),
        };
    }

    /// Closes the sessions that are missing from the stream, which has reported all that were open at `confirmed`.
    pub(super) fn close_unlisted(&mut self, confirmed: Moment) -> Vec<Arc<SessionInner>> {
        let mut unlisted = Vec::new();
        for Entry { inner, adopted, unlisted_since, .. } in self.sessions.values_mut() {
            let listed = self.listed.get(&*inner.id).is_some_and(|view| view.info.opening == inner.opening);
            *unlisted_since = (!listed && *adopted < confirmed).then(|| unlisted_since.unwrap_or(confirmed));
            if unlisted_since
                .is_some_and(|since| !inner.snapshot.load().view.provisional || confirmed > since + WRITE_BACK_TIMEOUT)
            {
                unlisted.push(Arc::clone(inner));
            }
        }
        unlisted.iter().for_each(|inner| self.update(inner, None, true));
        unlisted
    }

    /// Applies a replica's report about the policy, with the policy's content if that has been fetched.
    ///
    /// Until a newer generation has been fetched, the previous one stays in use, but its time limit is not extended.
    pub(super) fn apply_policy_status(
        &mut self,
        status: PolicyStatus,
        fetched: Option<Arc<MirroredGeneration>>,
    ) -> Relation {
        let relation = self.tracker.relation(&status);
        // Only the event stream lifts such a refusal, because a fetched policy may be older than the last event.
        let refused = status.refused || self.policy_refused && (relation == Relation::Behind || fetched.is_some());
        if std::mem::replace(&mut self.policy_refused, refused) != refused {
            self.update_all();
        }
        match (relation, fetched) {
            (Relation::Behind, _) => return relation,
            (Relation::Same, _) => {}
            (Relation::Successor, None) if status.generation.is_some() => {
                self.pending = Some(status);
                return relation;
            }
            (Relation::Successor, fetched) => (self.policy, self.announced) = (fetched, Some((0, false))),
        }
        self.tracker.accept(&status);
        self.update_all();
        relation
    }

    /// Whether a newer generation still has to be fetched.
    pub(super) fn is_outdated(&self) -> bool {
        self.pending.is_some_and(|status| self.tracker.relation(&status) == Relation::Successor)
    }
}
