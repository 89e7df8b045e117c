//! Tells the store, in the background, what this replica has learned or could not write at the time.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tagward_core::AccountId;
use tagward_store::{Error, SessionRef, Token};
use tokio::sync::Notify;

use super::{Session, account::Account};
use crate::{
    clock,
    service::{Service, lock},
};

const RETRY: Duration = Duration::from_millis(250);
/// Gathers the refreshes of a busy moment into one write.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Unwritten {
    opened: Mutex<HashMap<Token, Arc<Session>>>,
    closed: Mutex<HashMap<Token, SessionRef>>,
    accounts: Mutex<HashMap<AccountId, Arc<Account>>>,
    added: Notify,
    /// So that a database which answers polls but takes no writes is logged once.
    failing: AtomicBool,
}

impl Unwritten {
    pub(super) fn opened(&self, session: &Arc<Session>) {
        lock(&self.opened).insert(session.token, Arc::clone(session));
    }

    /// Says whether the store has the session already. If not, it is opened there first, so that its id is spent.
    pub(super) fn closed(&self, session: SessionRef) -> bool {
        let token = session.token;
        lock(&self.closed).insert(token, session);
        !lock(&self.opened).contains_key(&token)
    }

    pub(super) fn account(&self, account: &Arc<Account>) {
        lock(&self.accounts).insert(account.latest.load().identity.account.clone(), Arc::clone(account));
        self.added.notify_one();
    }

    pub(super) fn holds(&self, token: Token) -> bool {
        let opened = lock(&self.opened).contains_key(&token);
        opened || lock(&self.closed).contains_key(&token)
    }

    pub(super) fn opened_tokens(&self) -> Vec<Token> {
        lock(&self.opened).keys().copied().collect()
    }

    pub(super) fn closed_tokens(&self) -> Vec<Token> {
        lock(&self.closed).keys().copied().collect()
    }
}

fn listed<K, V: Clone>(map: &Mutex<HashMap<K, V>>) -> Vec<V> {
    lock(map).values().cloned().collect()
}

impl Service {
    /// How often the store is told which sessions are in use.
    fn touch_interval(&self) -> Duration {
        (self.settings.sessions.idle_expiry / 20).clamp(Duration::from_millis(50), Duration::from_secs(60))
    }

    /// The store hears of a session's use late, so it waits that much longer.
    pub(crate) fn stored_idle_expiry(&self) -> Duration {
        self.settings.sessions.idle_expiry + self.touch_interval() * 2
    }

    pub(super) async fn write_close(&self, session: &SessionRef) -> Result<(), Error> {
        let closed =
            self.query("close_session", self.store.close_session(&session.key_name, &session.id, None)).await?;
        // Where the id was used twice, a read of the other opening may still be under way.
        if let Some(other) = closed.filter(|closed| closed.token != session.token) {
            self.sessions.mark_closed(&other.key_name, &other.id, other.token);
        }
        lock(&self.sessions.unwritten.closed).remove(&session.token);
        Ok(())
    }

    async fn write_open(&self, session: &Session) -> Result<(), Error> {
        let Session { gateway, id, token, .. } = session;
        let revoked = !self.keys.all().iter().any(|key| key.name == *gateway);
        let (opening, idle) = (session.for_store(), self.settings.sessions.idle_expiry);
        if revoked || self.is_idle(session, clock::now()) {
            self.sessions.mark_closed(gateway, id, *token);
        } else {
            match self.query("open_session", self.store.open_session(&opening, idle)).await {
                Err(Error::Conflict(_) | Error::Invalid(_)) => {
                    tracing::error!(?gateway, session = ?id, "a session id was used twice during an outage: closing both");
                    self.sessions.mark_closed(gateway, id, *token);
                    self.write_close(&session.reference()).await?;
                }
                written => written?,
            }
        }
        lock(&self.sessions.unwritten.opened).remove(token);
        Ok(())
    }

    async fn write_changes(&self) -> Result<(), Error> {
        let unwritten = &self.sessions.unwritten;
        // Closes go first: they take access away.
        let stored = |session: &SessionRef| !lock(&unwritten.opened).contains_key(&session.token);
        for session in listed(&unwritten.closed).into_iter().filter(stored) {
            self.write_close(&session).await?;
        }
        for session in listed(&unwritten.opened) {
            self.write_open(&session).await?;
            if unwritten.holds(session.token) {
                self.write_close(&session.reference()).await?;
            }
        }
        let accounts: Vec<_> = std::mem::take(&mut *lock(&unwritten.accounts)).into_values().collect();
        for some in accounts.chunks(500) {
            let memberships: Vec<_> = some.iter().map(|account| account.latest.load().for_store()).collect();
            let written = self.query("put_memberships", self.store.put_memberships(&memberships)).await;
            written.inspect_err(|_| accounts.iter().for_each(|account| unwritten.account(account)))?;
        }
        Ok(())
    }

    async fn write_touches(&self) -> Result<(), Error> {
        let mut sessions = self.sessions.in_memory();
        sessions.retain(|session| session.used.swap(false, Ordering::Relaxed));
        let tokens: Vec<Token> = sessions.iter().map(|session| session.token).collect();
        let written = self.query("touch_sessions", self.store.touch_sessions(&tokens)).await;
        written.inspect_err(|_| sessions.iter().for_each(|session| session.used.store(true, Ordering::Relaxed)))
    }

    async fn expire_idle(&self) -> Result<(), Error> {
        self.write_touches().await?;
        // After an outage, the other replicas need time to say which sessions they kept in use.
        let grace = (self.touch_interval() + self.settings.poll_interval()) * 3;
        if self.link.status().online_since.is_some_and(|since| clock::now().since(since) > grace) {
            self.query("expire_sessions", self.store.expire_idle_sessions(self.stored_idle_expiry())).await?;
        }
        Ok(())
    }
}

fn note(service: &Service, result: Result<(), Error>) -> bool {
    let was_failing = service.sessions.unwritten.failing.swap(result.is_err(), Ordering::Relaxed);
    if let Some(error) = result.as_ref().err().filter(|_| !was_failing) {
        tracing::warn!(%error, "cannot write sessions to the database yet");
    }
    result.is_ok()
}

pub(crate) async fn write_back(service: Arc<Service>) {
    let changes = async {
        loop {
            let _ = tokio::time::timeout(RETRY, service.sessions.unwritten.added.notified()).await;
            let written = service.link.is_online() && note(&service, service.write_changes().await);
            tokio::time::sleep(if written { PAUSE } else { RETRY }).await;
        }
    };
    let idleness = async {
        loop {
            tokio::time::sleep(service.touch_interval()).await;
            if service.link.is_online() {
                note(&service, service.expire_idle().await);
            }
            service.sessions.sweep(clock::now(), service.settings.sessions.idle_expiry);
        }
    };
    tokio::join!(changes, idleness);
}

/// The last write, before the process ends.
pub(crate) async fn write_out(service: &Service) {
    if service.link.is_online() && note(service, service.write_changes().await) {
        note(service, service.write_touches().await);
    }
}
