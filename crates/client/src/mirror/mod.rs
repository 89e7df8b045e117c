//! The evaluator inside the gateway, kept in step with the service.

mod follow;
mod lineage;
mod reports;
mod session;
mod standing;
mod state;

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tagward_api::{Code, OpenSession, SessionInfo};
use tagward_core::{Digest, Moment, Name};
use tokio::sync::{Notify, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::session::Session;
use self::{reports::Outbox, state::State};
use crate::{Client, Error, clock};

/// A copy of one cluster's policy, and of the sessions opened through it, that answers with no I/O.
///
/// It needs a key created with `--mirror`. It follows the service's events in tasks of the Tokio runtime that it was
/// started on, until it and all its sessions are dropped. Cut off, it answers until the service's own staleness bounds
/// run out, and then refuses. Clones share everything.
#[derive(Clone)]
pub struct Mirror {
    shared: Arc<Shared>,
    _running: Arc<DropGuard>,
}

struct Shared {
    client: Client,
    cluster: Name,
    /// Locked for each change. No question takes it.
    state: Mutex<State>,
    outbox: Outbox,
    /// Woken when the service enforces a generation that the mirror lacks.
    outdated: Notify,
}

/// Each change leaves the state whole, so a panic elsewhere need not spread.
fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How a mirror stands, for a gateway's own health check.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The generation that it enforces.
    pub generation: Option<u64>,
    /// The hash of its content.
    pub digest: Option<Digest>,
    /// The time left until that is stale.
    pub valid_for: Duration,
    /// The replica that it listens to, if any.
    pub connected: Option<String>,
    /// Why it is not connected, or could not fetch the latest generation.
    pub error: Option<Error>,
    /// How many records have not reached the service yet.
    pub unreported: usize,
}

/// Tells when answers may have changed.
#[derive(Debug, Clone)]
pub struct Changes(watch::Receiver<()>);

impl Changes {
    /// Waits for a change since this was made or last returned: a new stamp, a bound that ran out or was renewed after
    /// that, or a close. Several may come as one. It is safe to cancel.
    pub async fn next(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}

/// Closes a session whose opening failed, or was cancelled, in a way that may have left it open.
struct Opening<'a>(&'a Shared, Option<String>);

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        self.1.take().into_iter().for_each(|id| self.0.outbox.close(id.into()));
    }
}

impl Mirror {
    /// Fetches the policy, and starts following. A cluster that has no policy yet is no error.
    pub async fn connect(client: Client, cluster: Name) -> Result<Self, Error> {
        let shared = Shared::new(client, cluster);
        match shared.fetch_from_any().await {
            Err(error) if error.code() != Some(Code::NotFound) => Err(error),
            _ => Ok(Self::run(shared)),
        }
    }

    /// Starts following without waiting for the service, for a gateway that must come up while that is down.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn start(client: Client, cluster: Name) -> Self {
        Self::run(Shared::new(client, cluster))
    }

    fn run(shared: Arc<Shared>) -> Self {
        let stop = CancellationToken::new();
        tokio::spawn(stop.clone().run_until_cancelled_owned(follow::follow(Arc::clone(&shared))));
        tokio::spawn(reports::deliver_until(Arc::clone(&shared), stop.clone()));
        Self { shared, _running: Arc::new(stop.drop_guard()) }
    }

    /// The cluster that it mirrors.
    pub fn cluster(&self) -> &Name {
        &self.shared.cluster
    }

    /// The client that it uses.
    pub fn client(&self) -> &Client {
        &self.shared.client
    }

    /// Opens a session at the service. It is closed by [`Session::close`], or when its last clone is dropped.
    pub async fn open(&self, mut request: OpenSession) -> Result<Session, Error> {
        self.require_cluster(&request.cluster)?;
        let mut opening = Opening(&self.shared, None);
        if request.id.is_none() {
            // With an id that nobody else can have, it can be closed even if the answer is lost.
            let half = || getrandom::u64().map_err(|error| Error::Usage(format!("no random numbers: {error}")));
            request.id = Some(format!("{:016x}{:016x}", half()?, half()?));
            opening.1.clone_from(&request.id);
        }
        let opened = self.shared.client.open_timed(&request).await;
        if !opened.as_ref().is_err_and(Error::is_in_doubt) {
            opening.1 = None;
        }
        opened.map(|(info, sent)| self.adopt(info, sent))
    }

    /// Takes over a session that this key's name opened before, as after the gateway's restart.
    pub async fn attach(&self, id: &str) -> Result<Session, Error> {
        let (info, sent) = self.shared.client.session_timed(id).await?;
        self.require_cluster(&info.cluster)?;
        Ok(self.adopt(info, sent))
    }

    fn require_cluster(&self, named: &Name) -> Result<(), Error> {
        let wrong = || Error::Usage(format!("the mirror is of the cluster {}, not {named}", self.cluster()));
        if named == self.cluster() { Ok(()) } else { Err(wrong()) }
    }

    fn adopt(&self, info: SessionInfo, sent: Moment) -> Session {
        let mut state = lock(&self.shared.state);
        let (seat, ownership) = state.adopt(info, sent, |seat| session::Ownership::new(self.clone(), seat));
        drop(state);
        Session::new(seat, ownership)
    }

    /// The open session of this id. Keep the handle: asking through it needs no lookup.
    pub fn session(&self, id: &str) -> Option<Session> {
        let found = lock(&self.shared.state).find(id);
        found.map(|(seat, ownership)| Session::new(seat, ownership))
    }

    /// Closes the sessions that this key's name has open in the cluster and that this mirror does not hold, and gives
    /// their number. A listening gateway's sessions never idle, so call it at start, before opening any.
    ///
    /// It would close those of another gateway that shares the key.
    pub async fn close_strays(&self) -> Result<usize, Error> {
        let mut strays = self.shared.client.sessions(Some(self.cluster())).await?;
        strays.retain(|listed| self.session(&listed.id).is_none());
        for stray in &strays {
            self.shared.client.close_session(&stray.id).await?;
        }
        Ok(strays.len())
    }

    /// Tells when the policy, or any session's answers, may have changed.
    pub fn changes(&self) -> Changes {
        Changes(lock(&self.shared.state).changes.subscribe())
    }

    /// How it stands now.
    pub fn status(&self) -> Status {
        let (unreported, state) = (self.shared.outbox.len(), lock(&self.shared.state));
        let policy = state.policy();
        Status {
            generation: policy.map(|policy| policy.generation.number),
            digest: policy.map(|policy| policy.generation.policy.digest()),
            valid_for: policy.map_or(Duration::ZERO, |_| state.lineage.fresh_until.since(clock::now())),
            connected: state.connected.as_ref().ok().cloned(),
            error: state.connected.clone().err().flatten().or_else(|| state.fetch_error.clone()),
            unreported,
        }
    }

    /// Sends the records and closes that are waiting. Call it before the gateway stops.
    pub async fn flush(&self) -> Result<(), Error> {
        self.shared.deliver().await
    }
}

impl Shared {
    fn new(client: Client, cluster: Name) -> Arc<Self> {
        let (state, outbox, outdated) = (Mutex::new(State::default()), Outbox::default(), Notify::new());
        Arc::new(Self { client, cluster, state, outbox, outdated })
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror").field("cluster", self.cluster()).finish_non_exhaustive()
    }
}
