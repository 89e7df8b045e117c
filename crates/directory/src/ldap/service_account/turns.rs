//! Lets the service account's binds go one at a time, so that a whole pool cannot send a wrong password at once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep};

/// How often a bind looks whether those on other servers have ended. It seldom has to.
const RECHECK: Duration = Duration::from_millis(5);

pub(super) struct Turns {
    /// How long a bind waits for the answer to one on another server, which may hang.
    patience: Duration,
    servers: Mutex<HashMap<String, ServerState>>,
}

#[derive(Default)]
struct ServerState {
    queue: Arc<AsyncMutex<()>>,
    is_binding: bool,
    /// Since when that bind has waited for its answer.
    sent: Option<Instant>,
    last_accepted: Option<Instant>,
}

/// Permission to bind on one server.
pub(crate) struct Turn {
    pub(super) server: String,
    turns: Arc<Turns>,
    /// `None` if the password has just been accepted, and so others need not wait.
    held: Option<OwnedMutexGuard<()>>,
}

impl Turns {
    pub(super) fn new(patience: Duration) -> Self {
        Self { patience, servers: Mutex::default() }
    }

    fn servers(&self) -> MutexGuard<'_, HashMap<String, ServerState>> {
        self.servers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for the binds before it. Those that waited for a bind that was accepted then go together.
    ///
    /// It goes ahead of one bind that hangs on another server, unless a password `was_refused` lately. So no more than
    /// two wrong passwords are ever counted or on their way, however slow the servers are.
    pub(super) async fn take(self: &Arc<Self>, server: &str, was_refused: impl Fn() -> bool) -> Turn {
        let arrived = Instant::now();
        let queue = Arc::clone(&self.servers().entry(server.to_owned()).or_default().queue);
        let held = Some(queue.lock_owned().await);
        let held = held.filter(|_| self.servers().get(server).and_then(|it| it.last_accepted) <= Some(arrived));
        while held.is_some() && !self.try_begin(server, &was_refused) {
            sleep(RECHECK).await;
        }
        Turn { server: server.to_owned(), turns: Arc::clone(self), held }
    }

    fn try_begin(&self, server: &str, was_refused: impl Fn() -> bool) -> bool {
        let mut servers = self.servers();
        let hangs = |it: &ServerState| it.sent.is_some_and(|sent| sent.elapsed() > self.patience);
        let mut binding = servers.values().filter(|it| it.is_binding);
        let is_free = binding.next().is_none_or(|first| hangs(first) && binding.next().is_none() && !was_refused());
        servers.entry(server.to_owned()).or_default().is_binding = is_free;
        is_free
    }
}

impl Turn {
    fn update(&self, change: impl FnOnce(&mut ServerState)) {
        if let Some(state) = self.turns.servers().get_mut(&self.server).filter(|_| self.held.is_some()) {
            change(state);
        }
    }

    /// Sends a bind, and lets other servers go ahead if its answer is slow.
    pub(super) async fn exchange<T>(&self, bind: impl Future<Output = T>) -> T {
        self.update(|it| it.sent = Some(Instant::now()));
        let answer = bind.await;
        self.update(|it| it.sent = None);
        answer
    }

    pub(super) fn accepted(self) {
        self.update(|it| it.last_accepted = Some(Instant::now()));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.update(|it| (it.is_binding, it.sent) = (false, None));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_bind_overtakes_only_one_that_hangs_and_none_after_a_refusal() {
        let turns = Arc::new(Turns::new(Duration::from_secs(1)));
        let take = |server, was_refused| turns.take(server, move || was_refused).now_or_never();
        let hang = |turn: &Turn| turn.update(|it| it.sent = Instant::now().checked_sub(Duration::from_secs(2)));
        let first = take("a", false).unwrap();
        assert!(take("b", false).is_none());
        hang(&first);
        assert!(take("b", true).is_none());
        let second = take("b", false).unwrap();
        hang(&second);
        assert!(take("c", false).is_none());
        drop(first);
        assert!(take("c", false).is_some());
    }
}
