//! Watches the heads of all chains, to notice when the database loses records that it had confirmed.
//!
//! Each replica adds its own records again. Where nobody does so, a gap record is left: for the chain `admin`, and for
//! a replica that is gone or is of version 0.1.0.

use std::{sync::Arc, time::Duration};

use tagward_store::{ADMIN_CHAIN, Error, HeadCheck, LostHead, Store};
use tokio::sync::Mutex;

use super::{
    kept::Kept,
    known_heads::{Loss, Seen},
    metrics::Metrics,
    recovery::gap_for,
    sink::Sink,
    spool::Priority,
};
use crate::concurrency::off_thread;

/// Records that the database has lost, and that have neither been added again nor got a gap record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct OpenLoss {
    pub(crate) chain: String,
    pub(crate) seq: u64,
    /// There may be more.
    pub(crate) records: u64,
    /// Whether this replica is adding them again.
    pub(crate) own: bool,
}

pub(super) struct Witness {
    pub(super) store: Store,
    pub(super) kept: Arc<Kept>,
    pub(super) sink: Sink,
    pub(super) metrics: Metrics,
    /// How long a replica has for adding its records again.
    pub(super) patience: Duration,
    /// Held during a check.
    pub(super) checking: Mutex<()>,
}

impl Witness {
    pub(super) async fn check(&self) -> Result<Vec<OpenLoss>, Error> {
        let _checking = self.checking.lock().await;
        let (own, seen) = (self.kept.heads.own(), self.kept.heads.seen());
        let others: Vec<_> = seen.heads.iter().filter(|head| own.iter().all(|it| it.chain != head.chain)).collect();
        let awaited = seen.losses.iter().filter(|loss| !loss.own).map(|loss| &loss.head);
        let known: Vec<_> = own.iter().chain(others.iter().copied()).chain(awaited).cloned().collect();
        let HeadCheck { now, heads, lost } = self.store.check_audit_heads(&known).await?;

        let loss = |LostHead { head, records, .. }: &LostHead| Loss {
            head: head.clone(),
            records: *records,
            since: seen.at,
            noticed: now,
            own: false,
        };
        let found: Vec<_> = lost.iter().filter(|lost| others.contains(&&lost.head)).map(loss).collect();
        for Loss { head, records, .. } in &found {
            self.metrics.lost_by_database.inc_by(*records);
            tracing::error!(chain = head.chain, records, "the database has lost audit records that it had confirmed");
        }
        // The same records in the same order give the same head again.
        let is_back = |loss: &&Loss| !loss.own && lost.iter().all(|lost| lost.head != loss.head);
        let back: Vec<_> = seen.losses.iter().filter(is_back).cloned().collect();
        self.change(move |seen| {
            seen.losses.retain(|loss| !back.contains(loss));
            seen.losses.extend(found);
            (seen.at, seen.heads) = (now, heads);
        })
        .await;
        if lost.iter().any(|lost| own.contains(&lost.head)) {
            // An append, even of nothing, first recovers the chain.
            self.sink.appender.turn().await.append(&[], Priority::Normal).await?;
        }

        let mut open = Vec::new();
        for loss in self.kept.heads.seen().losses {
            let waited = now.duration_since(loss.noticed).try_into().unwrap_or(Duration::ZERO);
            if self.settle(&loss, waited).await? {
                self.change(move |seen| seen.losses.retain(|other| *other != loss)).await;
            } else {
                open.push(OpenLoss {
                    chain: loss.head.chain,
                    seq: loss.head.seq,
                    records: loss.records,
                    own: loss.own,
                });
            }
        }
        Ok(open)
    }

    /// Returns whether the trail now accounts for the loss.
    async fn settle(&self, Loss { head, records, since, own, .. }: &Loss, waited: Duration) -> Result<bool, Error> {
        let chain = &head.chain;
        let fate = if chain == ADMIN_CHAIN {
            "with the changes that they describe"
        } else if self.store.audit_recovered_since(chain, *since).await? {
            return Ok(true);
        } else if waited < self.patience || *own && self.sink.is_behind() {
            return Ok(false);
        } else {
            "and its replica has not added them again"
        };
        let gap = gap_for(
            head,
            *records,
            format!("the database lost at least {records} of the records of chain {chain}, {fate}"),
        )?;
        self.sink.appender.turn().await.append(&[gap], Priority::High).await?;
        if chain != ADMIN_CHAIN {
            self.metrics.dropped.inc_by(*records);
        }
        Ok(true)
    }

    async fn change(&self, change: impl FnOnce(&mut Seen) + Send + 'static) {
        let kept = self.kept.clone();
        let _ = off_thread(move || kept.heads.change_seen(change).map_err(|error| kept.report(Err(error)))).await;
    }
}
