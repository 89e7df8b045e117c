//! The work that a replica does on a timer: its heartbeat, pruning, and watching the wall clock.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use serde_json::json;
use tagward_store::Error;
use tokio::time::sleep;

use crate::{clock, service::Service};

const HEARTBEAT: Duration = Duration::from_secs(10);
const CLOCK_STEP_MICROS: u64 = 2_000_000;

pub(crate) async fn keep_house(service: Arc<Service>) {
    tokio::join!(beat(&service), prune_regularly(&service), watch_clock(&service));
}

async fn beat(service: &Service) {
    loop {
        if service.link.wait_for(HEARTBEAT, |status| status.online_since.is_some() && service.link.is_loaded()).await {
            let status =
                json!({ "clusters": service.clusters(|_| true), "sessions": service.sessions.in_memory().len() });
            let beat = service.store.heartbeat(&service.replica, env!("CARGO_PKG_VERSION"), &status);
            if let Err(error) = service.query("heartbeat", beat).await {
                tracing::debug!(%error, "cannot write the heartbeat");
            }
            sleep(HEARTBEAT).await;
        }
    }
}

async fn prune_regularly(service: &Service) {
    loop {
        sleep(clock::jitter(service.settings.retention.interval)).await;
        if service.link.is_online()
            && let Err(error) = service.query("prune", prune(service)).await
        {
            tracing::warn!(%error, "cannot prune; trying again after retention.interval");
        }
    }
}

async fn prune(service: &Service) -> Result<(), Error> {
    let (store, keep) = (&service.store, &service.settings.retention);
    let generations = store.prune_generations(keep.generations_kept.get().into(), keep.generations).await?;
    // A replica that is a few polls behind must still find its place in the change feed.
    let feed = service.settings.poll_interval() * 10;
    store.prune_sessions(keep.sessions.max(service.settings.sessions.idle_expiry).max(feed)).await?;
    let audit_records = store.prune_audit(keep.audit).await?;
    if generations + audit_records > 0 {
        tracing::info!(generations, audit_records, "pruned");
    }
    Ok(())
}

/// No bound depends on the wall clock, but the audit trail's times and the expiry of keys do.
async fn watch_clock(service: &Service) {
    let offset = || Timestamp::now().as_microsecond().saturating_sub(clock::now().as_micros());
    let mut last = offset();
    loop {
        sleep(Duration::from_secs(1)).await;
        let before = std::mem::replace(&mut last, offset());
        if last.abs_diff(before) > CLOCK_STEP_MICROS {
            service.metrics.clock_steps.inc();
            tracing::warn!(
                seconds = (last - before) / 1_000_000,
                "the wall clock stepped; no staleness bound has moved"
            );
        }
    }
}
