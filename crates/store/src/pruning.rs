//! Removes old generations and sessions. It calls the schema's functions, so the service needs no DELETE privilege.

use std::time::Duration;

use crate::{
    Store,
    database::{Access, ago, values},
    error::Result,
};

/// A draft of this age is considered abandoned.
const DRAFT_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

impl Store {
    /// Removes generations that are older than `age` and not among their cluster's latest `keep`, and drafts older than
    /// a week. A current generation is never removed. Returns how many were removed.
    pub async fn prune_generations(&self, keep: u64, age: Duration) -> Result<u64> {
        let mut pruned = 0;
        loop {
            let mut transaction = self.begin(Access::BulkWrite).await?;
            let sql = "SELECT id FROM generations AS this WHERE (number IS NULL AND drafted_at < $3) \
                       OR (published_at <= $2 AND number <= \
                       (SELECT max(number) FROM generations WHERE cluster_key = this.cluster_key) - $1) LIMIT 1";
            let values = values![keep.max(1), ago(transaction.now, age), ago(transaction.now, DRAFT_LIFETIME)];
            let Some(mut row) = transaction.fetch_optional(sql, &values).await? else {
                return transaction.roll_back(Ok(pruned)).await;
            };
            transaction.call("prune_generation", &values![row.take::<i64>()?]).await?;
            transaction.commit().await?;
            pruned += 1;
        }
    }

    /// Removes closed sessions, unused memberships, silent replicas and change feed entries that are older than `age`.
    /// `age` must be at least the idle expiry, or a session id could be reused too soon.
    pub async fn prune_sessions(&self, age: Duration) -> Result<()> {
        let mut transaction = self.begin(Access::BulkWrite).await?;
        transaction.shorten_idle_timeout().await?;
        transaction.call("prune_sessions", &values![ago(transaction.now, age)]).await?;
        transaction.commit().await
    }
}
