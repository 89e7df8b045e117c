//! Puts batches into the database, or else into the spool.

use std::{sync::Arc, time::Duration};

use tagward_store::{AuditBatch, Error};
use tokio::{
    task::AbortHandle,
    time::{Instant, timeout_at},
};

use super::{appender::Appender, error::AuditError, spool::Priority, spooler::Spooler};

#[derive(Clone)]
pub(super) struct Sink {
    pub(super) appender: Arc<Appender>,
    pub(super) spooler: Arc<Spooler>,
}

impl Sink {
    /// While the spool holds records, new ones go there too. That keeps their order, and avoids a wait in an outage.
    pub(super) fn is_behind(&self) -> bool {
        self.spooler.is_pending()
    }

    /// Tries the database for at most `timeout` and then the spool, or the other way round if `spool_first`.
    pub(super) async fn deliver(
        &self,
        batches: &[AuditBatch],
        priority: Priority,
        timeout: Duration,
        spool_first: bool,
    ) -> Result<(), AuditError> {
        let mut unfinished = None;
        if !spool_first && self.append_within(timeout, batches, priority, &mut unfinished).await {
            return Ok(());
        }
        let spooled = self.spooler.append(batches, priority).await;
        if spooled.is_ok() || spool_first && self.append_within(timeout, batches, priority, &mut unfinished).await {
            return Ok(());
        }
        // The caller counts these records as lost, so they should not arrive later.
        unfinished.inspect(AbortHandle::abort);
        spooled
    }

    /// An append that is only slow goes on as `unfinished`. The batches' ids keep them from being added twice.
    async fn append_within(
        &self,
        timeout: Duration,
        batches: &[AuditBatch],
        priority: Priority,
        unfinished: &mut Option<AbortHandle>,
    ) -> bool {
        let deadline = Instant::now() + timeout;
        let append = async {
            let (turn, batches) = (self.appender.turn().await, batches.to_vec());
            let task = tokio::spawn(async move { turn.append(&batches, priority).await });
            *unfinished = Some(task.abort_handle());
            matches!(task.await, Ok(Ok(())))
        };
        timeout_at(deadline, append).await.unwrap_or_else(|_| {
            self.appender.report_failure(&Error::Unavailable(format!("no answer in {timeout:?}")));
            false
        })
    }
}
