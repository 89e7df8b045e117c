//! Removes the oldest records of each chain, and appends a checkpoint that says where the chain now begins.

use std::time::Duration;

use super::{AuditKind, AuditRecord};
use crate::{
    Store,
    database::{Access, ago, values},
    error::Result,
};

/// Records are deleted in batches of this size, because the chain's writer is blocked meanwhile.
const RECORDS_PER_CHECKPOINT: u64 = 50_000;

/// The start of a checkpoint's `detail`, before that record's hash. The SQL function `prune_audit` requires it.
pub(super) fn pruned_through(seq: u64) -> String {
    format!("pruned through {seq} ")
}

impl Store {
    /// Removes the records older than both `age` and the database's `audit_floor`, and returns how many. Only the start
    /// of a chain is removed, so an old record stays as long as a newer one comes before it.
    pub async fn prune_audit(&self, age: Duration) -> Result<u64> {
        let mut pruned = 0;
        for chain in self.read("SELECT chain FROM audit_heads", &[], |mut row| row.take::<String>()).await? {
            loop {
                let piece = self.prune_chain(&chain, age).await?;
                pruned += piece;
                if piece < RECORDS_PER_CHECKPOINT {
                    break;
                }
            }
        }
        Ok(pruned)
    }

    async fn prune_chain(&self, chain: &str, age: Duration) -> Result<u64> {
        let mut transaction = self.begin(Access::BulkWrite).await?;
        transaction.shorten_idle_timeout().await?;
        transaction.prefer_indexes().await?;
        let head = transaction.lock_chain(chain).await?.seq;
        let floor = transaction.fetch_one("SELECT days FROM audit_floor", &[]).await?.number()?;
        let before = ago(transaction.now, age.max(Duration::from_secs(floor.saturating_mul(24 * 3600))));
        let sql = "SELECT seq FROM audit WHERE chain = $1 ORDER BY seq LIMIT 1";
        let Some(mut first) = transaction.fetch_optional(sql, &values![chain]).await? else {
            return transaction.roll_back(Ok(0)).await;
        };
        let first = first.number()?;
        let limit = (first + RECORDS_PER_CHECKPOINT).min(head + 1);
        let sql = "SELECT seq FROM audit WHERE chain = $1 AND seq < $2 AND at >= $3 ORDER BY seq LIMIT 1";
        let young = transaction.fetch_optional(sql, &values![chain, limit, before]).await?;
        let kept = young.map_or(Ok(limit), |mut row| row.number())?;
        // Do not prune a checkpoint alone: it would be replaced by another one, again and again.
        let sql = "SELECT seq, hash FROM audit WHERE chain = $1 AND seq < $2 AND (seq > $3 OR kind <> 'checkpoint') \
                   ORDER BY seq DESC LIMIT 1";
        let Some(mut last) = transaction.fetch_optional(sql, &values![chain, kept, first]).await? else {
            return transaction.roll_back(Ok(0)).await;
        };
        let (through, hash): (u64, String) = (last.number()?, last.take()?);
        let (time, count, detail) = (transaction.now, through + 1 - first, Some(pruned_through(through) + &hash));
        let checkpoint = AuditRecord { time, count, detail, ..AuditRecord::new(AuditKind::Checkpoint) };
        transaction.append(chain, vec![[checkpoint].into()]).await?;
        transaction.call("prune_audit", &values![chain, through]).await?;
        transaction.commit().await?;
        Ok(count)
    }
}
