//! Tracks one gateway's sessions in one cluster for its event stream, and finds how they differ from what was sent.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_api::{SessionEvent, SessionState};
use tagward_core::{Membership, Moment, Name, Reason};
use tagward_store::Token;
use tokio::sync::broadcast::{Receiver, error::TryRecvError};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    changes::Change,
    clock,
    database::Database,
    sessions::{Known, Session, Sessions},
};

/// After a scan, a stream sleeps this many times as long as the scan took, so that many changes cannot fill a core.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

struct Tracked {
    session: Arc<Session>,
    /// The membership's version and refusal that the gateway knows.
    sent: Option<(u64, Option<Reason>)>,
}

/// The ids that were asked for, and whether the store answered.
type Loaded = (Vec<Arc<str>>, bool);

pub(super) struct SessionTracker {
    sessions: Sessions,
    database: Arc<Database>,
    gateway: Name,
    cluster: Name,
    changes: Receiver<Change>,
    tracked: HashMap<Arc<str>, Tracked>,
    /// The ids to check in the next scan, and whether to check all the others too.
    changed: (HashSet<Arc<str>>, bool),
    /// The ids of sessions that must be read from the store.
    unloaded: HashSet<Arc<str>>,
    loading: Option<AbortOnDropHandle<Loaded>>,
    loaded: Option<Loaded>,
    retry_at: Moment,
    /// What the last scan found to send. Closes go first, since they take access away.
    closed: VecDeque<(Arc<str>, Token)>,
    unsent: Vec<Arc<str>>,
    confirmed: Option<Moment>,
    rest: Duration,
}

impl SessionTracker {
    pub(super) fn new(
        sessions: Sessions,
        database: Arc<Database>,
        changes: Receiver<Change>,
        gateway: Name,
        cluster: Name,
    ) -> Self {
        Self {
            sessions,
            database,
            changes,
            gateway,
            cluster,
            tracked: HashMap::new(),
            changed: (HashSet::new(), true),
            unloaded: HashSet::new(),
            loading: None,
            loaded: None,
            retry_at: Moment::default(),
            closed: VecDeque::new(),
            unsent: Vec::new(),
            confirmed: None,
            rest: Duration::ZERO,
        }
    }

    pub(super) fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// The last scan found every session that the store held as open at this moment.
    pub(super) fn confirmed(&self) -> Option<Moment> {
        self.confirmed
    }

    /// Remembers a change for the next scan, and returns whether it may concern this gateway.
    fn note(&mut self, change: Change) -> bool {
        match change {
            Change::Session(gateway, _) if gateway != self.gateway => return false,
            Change::Session(_, id) => _ = self.changed.0.insert(id),
            Change::AnySession => self.changed.1 = true,
            Change::Other => {}
        }
        true
    }

    /// Waits until something may have changed, or for `timeout`.
    pub(super) async fn wait(&mut self, timeout: Duration) {
        let mut deadline = std::pin::pin!(tokio::time::sleep(timeout));
        if self.rest >= Duration::from_millis(1) {
            tokio::time::sleep(self.rest).await;
        }
        loop {
            let loading = futures_util::future::OptionFuture::from(self.loading.as_mut());
            let change = tokio::select! {
                () = &mut deadline => return,
                change = self.changes.recv() => change.unwrap_or(Change::AnySession),
                Some(loaded) = loading => {
                    self.changed.1 |= loaded.is_err();
                    (self.loading, self.loaded) = (None, loaded.ok());
                    return;
                }
            };
            if self.note(change) {
                return;
            }
        }
    }

    /// Finds what differs from what the gateway knows.
    pub(super) fn scan(&mut self) {
        // The health is read first: every change that its poll found has been published by then.
        let (began, status, now) = (Instant::now(), self.database.health(), clock::now());
        loop {
            match self.changes.try_recv() {
                Ok(change) => self.note(change),
                Err(TryRecvError::Lagged(_)) => self.note(Change::AnySession),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            };
        }
        match self.loaded.take() {
            Some((ids, true)) => ids.into_iter().for_each(|id| self.check(id, true, now)),
            Some((ids, false)) => {
                self.unloaded.extend(ids);
                self.retry_at = now + RETRY;
            }
            None => {}
        }
        let (mut ids, all) = std::mem::take(&mut self.changed);
        if all {
            ids.extend(self.sessions.table.open_ids(&self.gateway).into_iter().chain(self.tracked.keys().cloned()));
        }
        ids.into_iter().for_each(|id| self.check(id, false, now));
        self.keep_alive(now);
        let online = status.online_since.is_some();
        if online && self.loading.is_none() && !self.unloaded.is_empty() && now >= self.retry_at {
            self.start_loading();
        }
        self.confirmed = status.confirmed.filter(|_| online && self.loading.is_none() && self.unloaded.is_empty());
        self.rest = (began.elapsed() * REST).min(LONGEST_REST);
    }

    /// Updates one session. `asked` says that the store has just been asked about it.
    fn check(&mut self, id: Arc<str>, asked: bool, now: Moment) {
        let open = match self.sessions.manager.known(&self.gateway, &id, now) {
            Known::AskTheStore if !asked => {
                self.unloaded.insert(id);
                return;
            }
            Known::Open(session) if session.cluster == self.cluster => Some(session),
            _ => None,
        };
        self.unloaded.remove(&id);
        let mut sent = None;
        if let Some(before) = self.tracked.remove(&id) {
            if open.as_ref().is_some_and(|session| session.token == before.session.token) {
                sent = before.sent;
            } else {
                self.closed.push_back((Arc::clone(&id), before.session.token));
            }
        }
        self.tracked.extend(open.map(|session| (id, Tracked { session, sent })));
    }

    /// Keeps each session in use and its groups fresh, as a request for it would, and finds those that have changed.
    fn keep_alive(&mut self, now: Moment) {
        for (id, Tracked { session, sent }) in &self.tracked {
            session.touch(now);
            let account = session.account.as_ref();
            let membership = account.map_or(Membership::ANONYMOUS, |it| self.sessions.accounts.keep_fresh(it, now));
            if *sent != Some((membership.version, membership.refusal(now))) {
                self.unsent.push(Arc::clone(id));
            }
        }
    }

    /// Reads sessions in a task of its own, so that a database which hangs delays no other event.
    fn start_loading(&mut self) {
        let (sessions, gateway, cluster) = (self.sessions.manager.clone(), self.gateway.clone(), self.cluster.clone());
        let ids: Vec<_> = self.unloaded.drain().collect();
        self.loading = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let loaded = sessions.load(&gateway, &cluster, &ids).await;
            let loaded =
                loaded.inspect_err(|error| tracing::warn!(?gateway, %error, "cannot read a listener's sessions"));
            (ids, loaded.is_ok())
        })));
    }

    /// The event for one session that the last scan found changed, in its present state. The stream began at `began`.
    pub(super) fn next_event(&mut self, began: Moment) -> Option<SessionEvent> {
        let elapsed_ms = clock::millis(clock::now().since(began));
        if let Some((id, token)) = self.closed.pop_front() {
            let (id, opening) = (id.to_string(), token.to_string());
            return Some(SessionEvent { id, opening, state: SessionState::Closed, session: None, elapsed_ms });
        }
        let tracked = self.tracked.get_mut(&self.unsent.pop()?)?;
        let session = self.sessions.manager.describe(&tracked.session);
        tracked.sent = Some((session.membership.version, session.membership.refusal));
        let state = match session.membership.refusal {
            None => SessionState::Open,
            Some(Reason::SessionStale) => SessionState::Stale,
            Some(_) => SessionState::Disabled,
        };
        let (id, opening) = (session.id.clone(), session.opening.clone());
        Some(SessionEvent { id, opening, state, session: Some(session.into()), elapsed_ms })
    }
}
