//! Appends records to a hash chain, after the head that the database holds.

use std::{collections::HashSet, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{AuditRecord, row};
use crate::{
    Store, Token,
    database::{Access, Lines, Transaction, off_thread, values},
    error::Result,
};

/// The chain of the records that are written in one transaction with the change that they describe.
const ADMIN_CHAIN: &str = "admin";

/// Records that are stored together, and only once even if the batch is sent again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditBatch {
    /// The id by which the store detects a repeated batch.
    pub id: Token,
    /// In order. Clones of the batch share them.
    pub records: Arc<[AuditRecord]>,
}

impl AuditBatch {
    /// A batch with a new id.
    pub fn new(records: Vec<AuditRecord>) -> Result<Self> {
        Ok(Self { id: Token::random()?, records: records.into() })
    }
}

impl Store {
    /// Appends the batches that are not stored yet, in one transaction, and returns the number of records added.
    /// Writers to one chain block each other, so each replica should have its own chain.
    pub async fn append_audit(&self, chain: &str, batches: &[AuditBatch]) -> Result<u64> {
        let mut transaction = self.begin(Access::Write).await?;
        let mut fresh = Vec::new();
        for batches in batches.chunks(500) {
            let rows: Vec<_> = (0..batches.len()).map(|index| format!("(${}, $1)", index + 2)).collect();
            let sql =
                format!("INSERT INTO audit_batches VALUES {} ON CONFLICT DO NOTHING RETURNING id", rows.join(","));
            let mut values = Vec::from(values![transaction.now]);
            values.extend(batches.iter().map(|batch| batch.id.to_string().into()));
            let rows = transaction.fetch(&sql, &values).await?;
            let mut new: HashSet<Token> = rows.into_iter().map(|mut row| row.parse()).collect::<Result<_>>()?;
            fresh.extend(batches.iter().filter(|batch| new.remove(&batch.id)).map(|batch| batch.records.clone()));
        }
        let added = transaction.append(chain, fresh).await?;
        transaction.commit().await?;
        Ok(added)
    }
}

impl Transaction {
    /// Commits a change together with its record.
    pub(crate) async fn commit_audited(mut self, record: Option<AuditRecord>) -> Result<()> {
        if let Some(record) = record {
            self.append(ADMIN_CHAIN, vec![[record].into()]).await?;
        }
        self.commit().await
    }

    /// Locks a chain, starting it if it is new, and gives the `seq` and hash of its last record.
    pub(super) async fn lock_chain(&mut self, chain: &str) -> Result<(u64, String)> {
        let sql = "INSERT INTO audit_heads VALUES ($1, 0, '') \
                   ON CONFLICT (chain) DO UPDATE SET seq = audit_heads.seq RETURNING seq, hash";
        let mut head = self.fetch_one(sql, &values![chain]).await?;
        let head = (head.number()?, head.take()?);
        // If the head was deleted or set back, continue after the last record. Otherwise the next `seq` would collide.
        let sql = "SELECT seq, hash FROM audit WHERE chain = $1 AND seq > $2 ORDER BY seq DESC LIMIT 1";
        match self.fetch_optional(sql, &values![chain, head.0]).await? {
            Some(mut last) => Ok((last.number()?, last.take()?)),
            None => Ok(head),
        }
    }

    pub(super) async fn append(&mut self, chain: &str, batches: Vec<Arc<[AuditRecord]>>) -> Result<u64> {
        let added = batches.iter().map(|records| records.len() as u64).sum();
        if added == 0 {
            return Ok(0);
        }
        let (mut seq, mut hash) = self.lock_chain(chain).await?;
        let name = chain.to_owned();
        let encode = move || {
            let mut lines = Lines::default();
            for record in batches.iter().flat_map(|records| records.iter()) {
                seq += 1;
                hash = row::write(&mut lines, &name, seq, &hash, record)?;
            }
            Ok((lines, seq, hash))
        };
        let (lines, seq, hash) = if added < 50 { encode() } else { off_thread(encode).await? }?;
        self.import("audit", row::COLUMNS, lines.as_str()).await?;
        self.execute("UPDATE audit_heads SET seq = $2, hash = $3 WHERE chain = $1", &values![chain, seq, hash]).await?;
        Ok(added)
    }
}
