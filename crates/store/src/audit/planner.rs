//! Keeps paged queries on the audit trail linear, whatever PostgreSQL's statistics say.

use crate::{database::Transaction, error::Result};

impl Transaction {
    /// Makes PostgreSQL read rows in the order of an index. Without statistics, as after a restore, it expects few
    /// rows, and would read and sort all the rest of the table for each page.
    pub(super) async fn prefer_indexes(&mut self) -> Result<()> {
        // A scan that has no alternative gets a huge estimated cost, which would have its query compiled each time.
        let sql = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; \
                   SET LOCAL jit = off";
        if self.is_postgres() { self.script(sql).await } else { Ok(()) }
    }
}
