//! The mirror runs the evaluator inside the gateway. `follow` applies the service's events to `state`, which gives each
//! session an immutable `snapshot` to decide from. `outbox` sends decisions back for the audit trail.

mod decider;
mod follow;
mod generations;
mod handoff;
mod kept_scope;
mod outbox;
mod session;
mod session_inner;
mod shared;
mod snapshot;
mod state;
mod write;
mod write_record;

use std::{fmt, sync::Arc, time::Duration};

use tagward_api::{Code, OpenSession, SessionInfo};
use tagward_core::{Digest, Moment, Name, Policy};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::{
    decider::Decider,
    session::Session,
    session_inner::Changes,
    write::{PendingWrite, WriteRequest},
};
use self::{
    outbox::Delivery,
    shared::{SessionOwner, Shared},
};
use crate::{Client, Error, clock, wire::Lenient};

/// A local copy of one cluster's policy and of the sessions opened through it. It decides without I/O.
///
/// It needs a key created with `--mirror`. It follows the service's events in tasks on the Tokio runtime that started
/// it, until the mirror and all its sessions are dropped. If it loses the connection, it keeps answering until the
/// service's staleness limits run out, and then refuses. Clones share all state.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use tagward_client::*;
/// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
/// let mirror = Mirror::connect(client, "brewery".parse()?).await?;
/// assert_eq!(mirror.status().generation, Some(1));
/// mirror.flush().await?; // Before the gateway stops.
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Mirror {
    shared: Arc<Shared>,
    running: Arc<DropGuard>,
}

/// The state of a mirror, for a gateway's own health check.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The generation that it enforces.
    pub generation: Option<u64>,
    /// The hash of that generation's content.
    pub digest: Option<Digest>,
    /// The time left until that generation is stale.
    pub valid_for: Duration,
    /// The replica that it listens to, if any.
    pub connected: Option<String>,
    /// Why it is not connected, or could not fetch the latest generation.
    pub error: Option<Error>,
    /// How many audit records have not reached the service yet.
    pub unreported: usize,
}

/// Closes the session with this id when dropped. A failed or cancelled `open` may have left it open at the service.
struct CloseOnDrop<'a>(&'a Shared, Option<String>);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.1.take().into_iter().for_each(|id| self.0.outbox.close(id.into()));
    }
}

impl Mirror {
    /// Fetches the policy and starts to follow events. It is not an error if the cluster has no policy yet.
    pub async fn connect(client: Client, cluster: Name) -> Result<Self, Error> {
        let shared = Shared::new(client, cluster);
        match shared.fetch_from_any().await {
            Err(error) if error.code() != Some(Code::NotFound) => Err(error),
            _ => Ok(Self::run(shared)),
        }
    }

    /// Starts without waiting for the service, for a gateway that must be able to start while the service is down.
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
        tokio::spawn(Arc::clone(&shared).deliver_until(stop.clone()));
        Self { shared, running: Arc::new(stop.drop_guard()) }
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
        let mut cleanup = CloseOnDrop(&self.shared, None);
        if request.id.is_none() {
            // Choose a random id here, so that the session can be closed even if the answer is lost.
            let half = || getrandom::u64().map_err(|error| Error::Usage(format!("no random numbers: {error}")));
            request.id = Some(format!("{:016x}{:016x}", half()?, half()?));
            cleanup.1.clone_from(&request.id);
        }
        let opened = self.shared.client.open_timed(&request).await;
        if !opened.as_ref().is_err_and(Error::may_have_executed) {
            cleanup.1 = None;
        }
        opened.map(|(Lenient(info), sent)| self.adopt(info, sent))
    }

    /// Takes over a session that was opened under this key's name, for example before the gateway restarted.
    pub async fn attach(&self, id: &str) -> Result<Session, Error> {
        let (Lenient(info), sent) = self.shared.client.session_timed(id).await?;
        self.require_cluster(&info.cluster)?;
        Ok(self.adopt(info, sent))
    }

    fn require_cluster(&self, named: &Name) -> Result<(), Error> {
        let wrong = || Error::Usage(format!("the mirror is of the cluster {}, not {named}", self.cluster()));
        if named == self.cluster() { Ok(()) } else { Err(wrong()) }
    }

    fn adopt(&self, info: SessionInfo, sent: Moment) -> Session {
        let make_owner =
            |inner| SessionOwner { shared: Arc::clone(&self.shared), inner, _running: Arc::clone(&self.running) };
        let (inner, owner) = self.shared.state().adopt(info, sent, make_owner);
        Session { inner, owner }
    }

    /// Finds an open session by its id. Keep the handle, to avoid a lookup for each decision.
    pub fn session(&self, id: &str) -> Option<Session> {
        let found = self.shared.state().find(id);
        found.map(|(inner, owner)| Session { inner, owner })
    }

    /// Closes the sessions in the cluster that belong to this key's name but not to this mirror, and returns how many.
    /// Call it at start-up, before opening any: sessions never expire as idle while their gateway listens to events.
    ///
    /// It also closes the sessions of any other gateway that uses the same key.
    pub async fn close_strays(&self) -> Result<usize, Error> {
        let mut strays = self.shared.client.sessions(Some(self.cluster())).await?;
        strays.retain(|listed| self.session(&listed.id).is_none());
        for stray in &strays {
            self.shared.client.close_session(&stray.id).await?;
        }
        Ok(strays.len())
    }

    /// Closes every session of this mirror, as [`Session::close_now`] does. [`Mirror::flush`] then tells the service.
    pub fn close_sessions(&self) {
        // Closing a session locks the state, and so does dropping its last handle.
        let owners = self.shared.state().owners();
        owners.iter().for_each(|owner| owner.close());
    }

    /// Notifies you when the policy or any session's answers may have changed.
    pub fn changes(&self) -> Changes {
        Changes(self.shared.state().changes.subscribe())
    }

    /// Looks at the current policy, if there is one. The mirror goes on meanwhile.
    pub fn with_policy<T>(&self, look: impl FnOnce(&Policy) -> T) -> Option<T> {
        let mirrored = self.shared.state().policy().cloned()?;
        Some(look(&mirrored.generation.policy))
    }

    /// The mirror's current state.
    pub fn status(&self) -> Status {
        let (unreported, state) = (self.shared.outbox.len(), self.shared.state());
        let policy = state.policy();
        Status {
            generation: policy.map(|policy| policy.generation.number),
            digest: policy.map(|policy| policy.generation.policy.digest()),
            valid_for: policy.map_or(Duration::ZERO, |_| state.tracker.fresh_until.since(clock::now())),
            connected: state.connected.as_ref().ok().cloned(),
            error: state.connected.clone().err().flatten().or_else(|| state.fetch_error.clone()),
            unreported,
        }
    }

    /// Sends the queued audit records and requests to close sessions. Call it before the gateway stops.
    pub async fn flush(&self) -> Result<(), Error> {
        self.shared.deliver(Delivery::Everything).await
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror").field("cluster", self.cluster()).finish_non_exhaustive()
    }
}
