//! Change notifications, which make a replica poll at once. They can be lost, so regular polling never stops.

use std::{convert::Infallible, time::Duration};

use sqlx::{
    AssertSqlSafe, Executor as _,
    postgres::{PgListener, PgPoolOptions},
};
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, sleep, timeout_at},
};

use crate::{
    Error, Store,
    database::{Role, Servers, within},
    error::Result,
};

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

/// Notifies its owner when something may have changed. Dropping it stops listening.
#[derive(Debug)]
pub struct ChangeListener {
    changed: watch::Receiver<()>,
    listener: Option<JoinHandle<()>>,
}

impl ChangeListener {
    /// Waits for a notification since the last call. Several count as one. It is safe to cancel.
    pub async fn next(&mut self) {
        if self.changed.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

impl Drop for ChangeListener {
    fn drop(&mut self) {
        if let Some(listener) = &self.listener {
            listener.abort();
        }
    }
}

impl Store {
    /// Listens for changes made through this store. On PostgreSQL it also reports other programs' changes, and each
    /// reconnection. It must be called inside a Tokio runtime.
    pub fn listen(&self) -> ChangeListener {
        let changed = self.pool.changed.subscribe();
        let Some(servers) = self.servers().cloned() else { return ChangeListener { changed, listener: None } };
        let (deadline, sender) = (self.pool.options.deadline, self.pool.changed.clone());
        let listener = tokio::spawn(async move {
            tokio::join!(keep_listening(&servers, deadline, &sender), look_for_promotions(&servers, deadline));
        });
        ChangeListener { changed, listener: Some(listener) }
    }
}

async fn keep_listening(servers: &Servers, deadline: Duration, changed: &watch::Sender<()>) {
    loop {
        let Err(error) = forward_notifications(servers, deadline, changed).await;
        tracing::debug!(%error, "not listening for notifications; polling goes on");
        sleep(RECONNECT_PAUSE).await;
    }
}

/// A former primary that was not stopped goes on answering, and only another host can show what it has become.
async fn look_for_promotions(servers: &Servers, deadline: Duration) {
    while servers.has_several_hosts() {
        sleep(deadline * 2).await;
        servers.survey().await;
    }
}

/// Forwards the primary's notifications, until the connection fails or its server is no longer the primary.
async fn forward_notifications(
    servers: &Servers,
    deadline: Duration,
    changed: &watch::Sender<()>,
) -> Result<Infallible> {
    // The driver's listener cannot be handed a connection, so it opens another to the server that was found.
    let found = servers.connect().await?;
    let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
    let pool = pool.connect_lazy_with(found.options.clone());
    found.close().await;
    let mut listener = within(deadline, PgListener::connect_with(&pool)).await?;
    listener.eager_reconnect(false);
    within(deadline, listener.listen("tagward")).await?;
    changed.send_replace(());
    loop {
        let next_check = Instant::now() + deadline;
        while let Ok(received) = timeout_at(next_check, listener.try_recv()).await {
            received.map_err(Error::from_driver)?.ok_or_else(|| Error::Unavailable("the connection closed".into()))?;
            changed.send_replace(());
        }
        // This also tells a quiet database from a dead connection.
        let sql = AssertSqlSafe(format!("SELECT {}", servers.primary.columns()));
        for row in within(deadline, listener.fetch_all(sql)).await? {
            servers.primary.check(Role::from_row(&row).map_err(Error::from_driver)?)?;
        }
    }
}
