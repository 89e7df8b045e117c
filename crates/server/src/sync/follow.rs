//! Polls the store, on each notification and on a timer, and takes up what it finds.

use std::{sync::Arc, time::Duration};

use tagward_core::Moment;
use tagward_store::{Changes, Error};

use crate::{clock, service::Service};

/// The least time from one poll to the next, so that neither notifications nor unknown keys can flood the store.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn follow(service: Arc<Service>) {
    // Listening first: a change between the first poll and LISTEN would otherwise wait for the timer.
    let mut nudges = service.store.listen();
    let has_snapshot = service.restore_snapshot().await;
    let mut cursor = None;
    loop {
        let began = clock::now();
        match service.query("poll", service.store.poll(cursor)).await {
            Ok(changes) => {
                let whole = cursor.replace(changes.cursor).is_none() || changes.reset;
                take_up(&service, changes, whole, began);
            }
            Err(error) => failed(&service, &error, has_snapshot, began),
        }
        let interval = service.settings.poll_interval().saturating_sub(clock::now().since(began));
        tokio::time::sleep(PAUSE.min(interval)).await;
        tokio::select! {
            () = tokio::time::sleep(interval.saturating_sub(PAUSE)) => {}
            () = nudges.next() => {}
            () = service.link.wanted.notified() => {}
        }
    }
}

fn take_up(service: &Arc<Service>, changes: Changes, whole: bool, began: Moment) {
    if changes.reset {
        service.metrics.database_rewinds.inc();
        tracing::error!(
            "the database has lost changes that it held, as after a restore: following what it holds now; \
             revoke again any key that came back"
        );
    }
    service.keys.set_time(changes.now, clock::now());
    if service.keys.replace(changes.keys) {
        service.sessions.news.tell(crate::sessions::Change::Other);
        service.snapshot.outdated();
    }
    service.sessions.follow(&changes.opened, &changes.closed, whole.then_some(began));
    changes.memberships.into_iter().for_each(|membership| service.learn(membership, began));
    let settled = service.follow_heads(&changes.heads, began);
    service.metrics.database_up.set(1);
    service.link.update(settled, |status| {
        if status.error.take().is_some() {
            tracing::info!("the database answers again");
        }
        status.online_since.get_or_insert(began);
        (status.confirmed, status.polled) = (Some(began), Some(began));
    });
}

fn failed(service: &Service, error: &Error, has_snapshot: bool, began: Moment) {
    service.metrics.database_up.set(0);
    service.link.update(has_snapshot, |status| {
        if status.error.replace(error.to_string()).is_none() {
            let outlook = match has_snapshot || service.link.is_loaded() {
                true => "serving what was last loaded, up to policy.max_staleness",
                false => "not ready until it answers, since there is no snapshot",
            };
            tracing::error!(%error, "cannot poll the database: {outlook}");
        }
        (status.online_since, status.polled) = (None, Some(began));
    });
}
