//! Change notifications, which make a replica poll at once. They can be lost, so regular polling never stops.

use std::{convert::Infallible, time::Duration};

use sqlx::{
    Executor as _,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
};
use tokio::{sync::watch, task::JoinHandle};

use crate::{
    Error, Store,
    database::{Target, within},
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
        let Target::Postgres(options) = &self.pool.target else { return ChangeListener { changed, listener: None } };
        let (options, deadline, sender) = (options.clone(), self.pool.options.deadline, self.pool.changed.clone());
        let listener = tokio::spawn(async move {
            loop {
                let Err(error) = forward_notifications(&options, deadline, &sender).await;
                tracing::debug!(%error, "not listening for notifications; polling goes on");
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
        });
        ChangeListener { changed, listener: Some(listener) }
    }
}

/// Forwards PostgreSQL's notifications until the connection fails.
async fn forward_notifications(
    options: &PgConnectOptions,
    deadline: Duration,
    changed: &watch::Sender<()>,
) -> Result<Infallible> {
    let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
    let pool = pool.connect_lazy_with(options.clone());
    let mut listener = within(deadline, PgListener::connect_with(&pool)).await?;
    listener.eager_reconnect(false);
    within(deadline, listener.listen("tagward")).await?;
    changed.send_replace(());
    loop {
        match tokio::time::timeout(deadline, listener.try_recv()).await {
            Ok(received) => match received.map_err(Error::from_driver)? {
                Some(_) => changed.send_replace(()),
                None => return Err(Error::Unavailable("the connection closed".into())),
            },
            // Send a query, to distinguish a quiet database from a dead connection.
            Err(_) => _ = within(deadline, listener.execute("SELECT 1")).await?,
        }
    }
}
