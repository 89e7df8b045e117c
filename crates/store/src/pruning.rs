//! Removes old generations and sessions, through functions of the schema: the service needs no right to delete.

use std::time::Duration;

use crate::{
    Store,
    database::{Access, ago, values},
    error::Result,
};

/// A draft this old has been abandoned.
const DRAFT_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

impl Store {
    /// Removes the generations that are both beyond the latest `keep` of their cluster and older than `age`, but never
    /// a current one; and drafts older than a week. Gives their number.
    pub async fn prune_generations(&self, keep: u64, age: Duration) -> Result<u64> {
        let mut pruned = 0;
        loop {
            let mut transaction = self.begin(Access::BulkWrite).await?;
            let sql = "SELECT id FROM generations AS this WHERE (number IS NULL AND drafted_at < $3) \
                       OR (published_at <= $2 AND number <= \
                       (SELECT max(number) FROM generations WHERE cluster_key = this.cluster_key) - $1) LIMIT 1";
            let values = values![keep.max(1), ago(transaction.now, age), ago(transaction.now, DRAFT_LIFETIME)];
            let Some(mut row) = transaction.fetch_optional(sql, &values).await? else {
                return transaction.abandon(Ok(pruned)).await;
            };
            transaction.call("prune_generation", &values![row.take::<i64>()?]).await?;
            transaction.commit().await?;
            pruned += 1;
        }
    }

    /// Removes sessions closed more than `age` ago, with unused memberships, silent replicas and the change feed of
    /// that age. `age` must be at least the idle expiry, or an id could be used again too soon.
    pub async fn prune_sessions(&self, age: Duration) -> Result<()> {
        let mut transaction = self.begin(Access::BulkWrite).await?;
        transaction.hold_briefly().await?;
        transaction.call("prune_sessions", &values![ago(transaction.now, age)]).await?;
        transaction.commit().await
    }
}
