//! Deals with a database that has lost the end of this replica's chain, in a failover or a restore.
//!
//! The kept batches that it lacks go to the spool again, and a gap record counts the rest. The replica's heads are set
//! back last, so after a crash it all happens again. The batches' ids keep anything from being added twice.

use std::{collections::HashSet, sync::Arc};

use tagward_store::{AuditBatch, AuditKind, AuditRecord, ChainHead, Error, LostHead, RECOVER_AUDIT, Store, Token};

use super::{kept::Kept, known_heads::Loss, metrics::Metrics, segment, spool::Priority, spooler::Spooler};
use crate::concurrency::off_thread;

pub(super) struct Recovery {
    pub(super) store: Store,
    pub(super) chain: String,
    pub(super) kept: Arc<Kept>,
    pub(super) spooler: Arc<Spooler>,
    pub(super) metrics: Metrics,
}

impl Recovery {
    /// The caller must hold the turn to append.
    pub(super) async fn recover(&self) -> Result<(), Error> {
        let check = self.store.check_audit_heads(&self.kept.heads.own()).await?;
        let Some(latest) = check.lost.last() else {
            return Err(Error::Unavailable("its connections do not all show the same audit trail".into()));
        };
        let again = self.spool_again(Priority::High).await? + self.spool_again(Priority::Normal).await?;
        let lost = check.lost.iter().map(|lost| lost.records).sum::<u64>().max(again);
        let gone = lost - again;

        let detail =
            format!("the database lost {lost} of this replica's records, of which {gone} could not be added again");
        let gap = (gone > 0).then(|| gap_for(&latest.head, gone, detail)).transpose()?;
        let notice = |LostHead { head, present, .. }: &LostHead| AuditRecord {
            time: check.now,
            operation: Some(RECOVER_AUDIT.into()),
            detail: Some(format!(
                "{}: the database went back from record {} to record {}; records added again: {again}",
                head.chain, head.seq, present.seq
            )),
            ..AuditRecord::new(AuditKind::Admin)
        };
        // They come after the records, so that other replicas know from them that nothing more will arrive.
        let notices = AuditBatch::new(check.lost.iter().map(notice).collect())?;
        let mut heads: Vec<_> = check.lost.iter().map(|lost| lost.present.clone()).collect();
        for (batch, priority) in gap.map(|gap| (gap, Priority::High)).into_iter().chain([(notices, Priority::Normal)]) {
            let batches = [batch];
            if self.spooler.append(&batches, priority).await.is_err() {
                heads.extend(self.store.append_audit(&self.chain, &batches, None).await?.map(|it| it.head));
            }
        }

        self.metrics.lost_by_database.inc_by(lost);
        self.metrics.dropped.inc_by(gone);
        tracing::error!(lost, added_again = again, "the database has lost audit records that it had confirmed");
        let (kept, now) = (self.kept.clone(), check.now);
        let loss = move |LostHead { head, records, .. }| Loss { head, records, since: now, noticed: now, own: true };
        let save = move || {
            let noted = kept.heads.change_seen(|seen| seen.losses.extend(check.lost.into_iter().map(loss)));
            kept.report(kept.heads.set_own(heads).and(noted));
        };
        off_thread(save).await.map_err(|error| Error::Failed(error.to_string()))
    }

    /// Returns how many records it spooled. Those that cannot be read or spooled are left for the gap record.
    async fn spool_again(&self, priority: Priority) -> Result<u64, Error> {
        let (kept, mut handled, mut records) = (self.kept.clone(), HashSet::<Token>::new(), 0);
        for path in off_thread(move || kept.files(priority).unwrap_or_default()).await.unwrap_or_default() {
            let read = move || segment::intact_batches(&std::fs::read(path).unwrap_or_default());
            let mut batches = off_thread(read).await.unwrap_or_default();
            let missing = self.store.missing_audit_batches(&Vec::from_iter(batches.iter().map(|it| it.id))).await?;
            batches.retain(|batch| missing.contains(&batch.id) && handled.insert(batch.id));
            if !batches.is_empty() && self.spooler.append(&batches, priority).await.is_ok() {
                records += batches.iter().map(|batch| batch.records.len() as u64).sum::<u64>();
            }
        }
        Ok(records)
    }
}

/// The gap record for a lost head. Its id comes from the head, so it is added once, whoever writes it and how often.
pub(super) fn gap_for(head: &ChainHead, count: u64, detail: String) -> Result<AuditBatch, Error> {
    let gap = AuditRecord { count, detail: Some(detail), ..AuditRecord::new(AuditKind::Gap) };
    Ok(AuditBatch { id: segment::id_from(&format!("lost {} {}", head.chain, head.hash))?, records: [gap].into() })
}
