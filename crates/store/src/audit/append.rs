//! Appends records to a hash chain, after the head that the database holds.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{AuditRecord, ChainHead, row};
use crate::{
    Store, Token,
    database::{Access, Lines, Transaction, off_thread, values},
    error::Result,
};

/// The chain of the records that are written in one transaction with the change that they describe.
pub const ADMIN_CHAIN: &str = "admin";
/// Each statement has a deadline of its own, so a large batch gets through a slow link in several.
const BYTES_PER_COPY: usize = 512 << 10;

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

/// The outcome of an append.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Appended {
    /// How many records were not stored before.
    pub added: u64,
    /// Where the chain ends now.
    pub head: ChainHead,
    /// How long it took to send the records, without the rest of the transaction.
    pub sending: Duration,
}

impl Store {
    /// Appends the batches that are not stored yet, in one transaction, for as long as that makes progress.
    /// `after` is the head that the last append gave. If the database has lost it, this adds nothing and gives `None`.
    ///
    /// Writers to one chain block each other, so each replica should have its own chain.
    pub async fn append_audit(
        &self,
        chain: &str,
        batches: &[AuditBatch],
        after: Option<&ChainHead>,
    ) -> Result<Option<Appended>> {
        let mut transaction = self.begin(Access::BulkWrite).await?;
        transaction.shorten_idle_timeout().await?;
        let head = transaction.lock_chain(chain).await?;
        if let Some(after) = after {
            let present = if after.chain == chain { head.clone() } else { transaction.head_of(&after.chain).await? };
            if !transaction.passes_through(after, &present).await? {
                return transaction.roll_back(Ok(None)).await;
            }
        }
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
        let appended = transaction.append_after(head, fresh).await?;
        transaction.commit().await?;
        Ok(Some(appended))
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

    async fn head_of(&mut self, chain: &str) -> Result<ChainHead> {
        match self.fetch_optional("SELECT seq, hash FROM audit_heads WHERE chain = $1", &values![chain]).await? {
            Some(mut row) => Ok(ChainHead { chain: chain.into(), seq: row.number()?, hash: row.take()? }),
            None => Ok(ChainHead::start_of(chain)),
        }
    }

    /// Locks a chain, starting it if it is new, and gives its last record.
    pub(super) async fn lock_chain(&mut self, chain: &str) -> Result<ChainHead> {
        let sql = "INSERT INTO audit_heads VALUES ($1, 0, '') \
                   ON CONFLICT (chain) DO UPDATE SET seq = audit_heads.seq RETURNING seq, hash";
        let mut head = self.fetch_one(sql, &values![chain]).await?;
        let head = ChainHead { chain: chain.into(), seq: head.number()?, hash: head.take()? };
        // If the head was deleted or set back, continue after the last record. Otherwise the next `seq` would collide.
        let sql = "SELECT seq, hash FROM audit WHERE chain = $1 AND seq > $2 ORDER BY seq DESC LIMIT 1";
        match self.fetch_optional(sql, &values![chain, head.seq]).await? {
            Some(mut last) => Ok(ChainHead { seq: last.number()?, hash: last.take()?, ..head }),
            None => Ok(head),
        }
    }

    pub(super) async fn append(&mut self, chain: &str, batches: Vec<Arc<[AuditRecord]>>) -> Result<u64> {
        let head = self.lock_chain(chain).await?;
        Ok(self.append_after(head, batches).await?.added)
    }

    /// The chain of `head` must be locked.
    async fn append_after(&mut self, mut head: ChainHead, batches: Vec<Arc<[AuditRecord]>>) -> Result<Appended> {
        let added = batches.iter().map(|records| records.len() as u64).sum();
        if added == 0 {
            return Ok(Appended { added, head, sending: Duration::ZERO });
        }
        let encode = move || {
            let (mut pieces, mut lines) = (Vec::new(), Lines::default());
            for record in batches.iter().flat_map(|records| records.iter()) {
                if lines.as_str().len() >= BYTES_PER_COPY {
                    pieces.push(std::mem::take(&mut lines));
                }
                head.seq += 1;
                head.hash = row::write(&mut lines, &head.chain, head.seq, &head.hash, record)?;
            }
            pieces.push(lines);
            Result::<_>::Ok((pieces, head))
        };
        let (pieces, head) = if added < 50 { encode() } else { off_thread(encode).await? }?;
        let began = Instant::now();
        for lines in pieces {
            self.import("audit", row::COLUMNS, lines.as_str()).await?;
        }
        let (sending, values) = (began.elapsed(), values![head.chain.as_str(), head.seq, head.hash.as_str()]);
        self.execute("UPDATE audit_heads SET seq = $2, hash = $3 WHERE chain = $1", &values).await?;
        Ok(Appended { added, head, sending })
    }
}
