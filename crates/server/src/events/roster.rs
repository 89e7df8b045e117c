//! The sessions of one listening gateway in one cluster: kept fresh and in use, and compared with what it was told.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_api::{SessionEvent, SessionState};
use tagward_core::{Age, Moment, Name, Reason};
use tagward_store::Token;
use tokio::sync::broadcast::{Receiver, error::TryRecvError};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    clock,
    service::Service,
    sessions::{Change, Known, Session},
};

/// A stream rests for this many times as long as its last look took, so that a storm of changes cannot fill a core.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

struct Followed {
    session: Arc<Session>,
    /// The membership's version and refusal that the listener knows.
    told: Option<(u64, Option<Reason>)>,
}

/// The ids that were asked for, and whether the store answered.
type Loaded = (Vec<Arc<str>>, bool);

pub(super) struct Roster {
    service: Arc<Service>,
    gateway: Name,
    cluster: Name,
    news: Receiver<Change>,
    followed: HashMap<Arc<str>, Followed>,
    /// The ids to look at, and whether to look at all the others too.
    changed: (HashSet<Arc<str>>, bool),
    /// The ids that only the store can tell about.
    unloaded: HashSet<Arc<str>>,
    loading: Option<AbortOnDropHandle<Loaded>>,
    loaded: Option<Loaded>,
    retry_at: Moment,
    /// What the last look found to tell: closes go first, since they take access away.
    closed: VecDeque<(Arc<str>, Token)>,
    untold: Vec<Arc<str>>,
    confirmed: Option<Moment>,
    rest: Duration,
}

impl Roster {
    pub(super) fn new(service: Arc<Service>, gateway: Name, cluster: Name) -> Self {
        Self {
            news: service.sessions.news.listen(),
            service,
            gateway,
            cluster,
            followed: HashMap::new(),
            changed: (HashSet::new(), true),
            unloaded: HashSet::new(),
            loading: None,
            loaded: None,
            retry_at: Moment::default(),
            closed: VecDeque::new(),
            untold: Vec::new(),
            confirmed: None,
            rest: Duration::ZERO,
        }
    }

    pub(super) fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// The last look found every session that the store held as open at this moment.
    pub(super) fn confirmed(&self) -> Option<Moment> {
        self.confirmed
    }

    /// Says whether it may concern this gateway.
    fn note(&mut self, change: Change) -> bool {
        match change {
            Change::Session(gateway, _) if gateway != self.gateway => return false,
            Change::Session(_, id) => _ = self.changed.0.insert(id),
            Change::AnySession => self.changed.1 = true,
            Change::Other => {}
        }
        true
    }

    /// Waits until something may have changed, or for `patience`.
    pub(super) async fn wait(&mut self, patience: Duration) {
        let mut deadline = std::pin::pin!(tokio::time::sleep(patience));
        if self.rest >= Duration::from_millis(1) {
            tokio::time::sleep(self.rest).await;
        }
        loop {
            let loading = futures_util::future::OptionFuture::from(self.loading.as_mut());
            let change = tokio::select! {
                () = &mut deadline => return,
                change = self.news.recv() => change.unwrap_or(Change::AnySession),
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

    /// Finds what differs from what the listener knows.
    pub(super) fn look(&mut self) {
        // Read first: all that this poll found has been announced by now.
        let (began, status, now) = (Instant::now(), self.service.link.status(), clock::now());
        loop {
            match self.news.try_recv() {
                Ok(change) => self.note(change),
                Err(TryRecvError::Lagged(_)) => self.note(Change::AnySession),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            };
        }
        match self.loaded.take() {
            Some((ids, true)) => ids.into_iter().for_each(|id| self.look_up(id, true, now)),
            Some((ids, false)) => {
                self.unloaded.extend(ids);
                self.retry_at = now + RETRY;
            }
            None => {}
        }
        let (mut ids, all) = std::mem::take(&mut self.changed);
        if all {
            ids.extend(self.service.sessions.open_ids(&self.gateway).into_iter().chain(self.followed.keys().cloned()));
        }
        ids.into_iter().for_each(|id| self.look_up(id, false, now));
        self.tend(now);
        let online = status.online_since.is_some();
        if online && self.loading.is_none() && !self.unloaded.is_empty() && now >= self.retry_at {
            self.start_loading();
        }
        self.confirmed = status.confirmed.filter(|_| online && self.loading.is_none() && self.unloaded.is_empty());
        self.rest = (began.elapsed() * REST).min(LONGEST_REST);
    }

    /// With `asked`, the store has just been asked about it.
    fn look_up(&mut self, id: Arc<str>, asked: bool, now: Moment) {
        let open = match self.service.known_session(&self.gateway, &id, now) {
            Known::AskTheStore if !asked => {
                self.unloaded.insert(id);
                return;
            }
            Known::Open(session) if session.cluster == self.cluster => Some(session),
            _ => None,
        };
        self.unloaded.remove(&id);
        let mut told = None;
        if let Some(before) = self.followed.remove(&id) {
            if open.as_ref().is_some_and(|session| session.token == before.session.token) {
                told = before.told;
            } else {
                self.closed.push_back((Arc::clone(&id), before.session.token));
            }
        }
        self.followed.extend(open.map(|session| (id, Followed { session, told })));
    }

    /// Does for each session what a request of its own would.
    fn tend(&mut self, now: Moment) {
        let (service, freshness) = (&self.service, self.service.settings.freshness());
        for (id, Followed { session, told }) in &self.followed {
            session.touch(now);
            let mut standing = (0, None);
            if let Some(account) = &session.account {
                let lookup = account.latest.load();
                if freshness.age(lookup.began, now) != Age::Fresh {
                    service.start_refresh(account, now);
                }
                standing = (lookup.version, lookup.membership(freshness).refusal(now));
            }
            if *told != Some(standing) {
                self.untold.push(Arc::clone(id));
            }
        }
    }

    /// In a task of its own, so that a database that hangs holds up no other event.
    fn start_loading(&mut self) {
        let (service, gateway, cluster) = (Arc::clone(&self.service), self.gateway.clone(), self.cluster.clone());
        let ids: Vec<_> = self.unloaded.drain().collect();
        self.loading = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let loaded = service.load_sessions(&gateway, &cluster, &ids).await;
            let loaded =
                loaded.inspect_err(|error| tracing::warn!(?gateway, %error, "cannot read a listener's sessions"));
            (ids, loaded.is_ok())
        })));
    }

    /// One thing that the last look found, as it stands now, for a request that arrived at `began`.
    pub(super) fn next_event(&mut self, began: Moment) -> Option<SessionEvent> {
        let elapsed_ms = clock::millis(clock::now().since(began));
        if let Some((id, token)) = self.closed.pop_front() {
            let (id, opening) = (id.to_string(), token.to_string());
            return Some(SessionEvent { id, opening, state: SessionState::Closed, session: None, elapsed_ms });
        }
        let followed = self.followed.get_mut(&self.untold.pop()?)?;
        let session = self.service.describe(&followed.session);
        followed.told = Some((session.membership.version, session.membership.refusal));
        let state = match session.membership.refusal {
            None => SessionState::Open,
            Some(Reason::SessionStale) => SessionState::Stale,
            Some(_) => SessionState::Disabled,
        };
        let (id, opening) = (session.id.clone(), session.opening.clone());
        Some(SessionEvent { id, opening, state, session: Some(session.into()), elapsed_ms })
    }
}
