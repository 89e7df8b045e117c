//! Finds out whether the database has lost the end of a chain, as it does in a restore or a failover.

use std::collections::HashSet;

use jiff::Timestamp;

use super::{ChainHead, append::ADMIN_CHAIN};
use crate::{
    Store, Token,
    database::{Access, Transaction, Value, placeholders, values},
    error::Result,
};

/// The `operation` of the record with which a replica says that it has dealt with the loss of its chain's end.
/// That record's `detail` begins with the chain's name and a colon.
pub const RECOVER_AUDIT: &str = "recover_audit";

/// A head that its chain no longer passes through.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LostHead {
    /// The head that is gone.
    pub head: ChainHead,
    /// How many records are gone. It is too low if the chain has grown again since.
    pub records: u64,
    /// Where the chain ends now.
    pub present: ChainHead,
}

/// What the database holds at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HeadCheck {
    /// The database's clock.
    pub now: Timestamp,
    /// The heads of the chain `admin` and of the replicas that have a heartbeat.
    pub heads: Vec<ChainHead>,
    /// Those of the given heads that are gone.
    pub lost: Vec<LostHead>,
}

impl Store {
    /// Reads the present heads, and checks that the chains still pass through the `known` ones.
    pub async fn check_audit_heads(&self, known: &[ChainHead]) -> Result<HeadCheck> {
        let mut transaction = self.begin(Access::Read).await?;
        let mut names = Vec::from(values![ADMIN_CHAIN]);
        names.extend(known.iter().map(|head| head.chain.as_str().into()));
        let sql = format!(
            "SELECT chain, seq, hash, chain = $1 OR chain IN (SELECT id FROM replicas) FROM audit_heads \
             WHERE chain IN ({}) OR chain IN (SELECT id FROM replicas)",
            placeholders(1, names.len())
        );
        let mut all = Vec::new();
        for mut row in transaction.fetch(&sql, &names).await? {
            all.push((ChainHead { chain: row.take()?, seq: row.number()?, hash: row.take()? }, row.take::<bool>()?));
        }
        let mut lost = Vec::new();
        for head in known {
            let present = all.iter().map(|(present, _)| present).find(|present| present.chain == head.chain);
            let present = present.cloned().unwrap_or_else(|| ChainHead::start_of(&head.chain));
            if !transaction.passes_through(head, &present).await? {
                lost.push(LostHead {
                    records: head.seq.saturating_sub(present.seq).max(1),
                    head: head.clone(),
                    present,
                });
            }
        }
        let (now, heads) = (transaction.now, all.into_iter().filter_map(|(head, live)| live.then_some(head)).collect());
        transaction.commit().await?;
        Ok(HeadCheck { now, heads, lost })
    }

    /// Those of these batches that the database does not hold.
    pub async fn missing_audit_batches(&self, ids: &[Token]) -> Result<HashSet<Token>> {
        let mut missing: HashSet<Token> = ids.iter().copied().collect();
        let mut transaction = self.begin(Access::BulkRead).await?;
        transaction.prefer_indexes().await?;
        for ids in ids.chunks(500) {
            let sql = format!("SELECT id FROM audit_batches WHERE id IN ({})", placeholders(1, ids.len()));
            let ids: Vec<Value> = ids.iter().map(|id| id.to_string().into()).collect();
            for mut row in transaction.fetch(&sql, &ids).await? {
                missing.remove(&row.parse()?);
            }
        }
        transaction.commit().await?;
        Ok(missing)
    }

    /// Whether the replica of `chain` has left a [`RECOVER_AUDIT`] record at or after this time.
    pub async fn audit_recovered_since(&self, chain: &str, since: Timestamp) -> Result<bool> {
        let mut transaction = self.begin(Access::BulkRead).await?;
        transaction.prefer_indexes().await?;
        let sql = "SELECT 1 FROM audit WHERE at >= $1 AND kind = 'admin' AND operation = $2 \
                   AND substr(detail, 1, length($3)) = $3 LIMIT 1";
        let found = transaction.fetch_optional(sql, &values![since, RECOVER_AUDIT, format!("{chain}: ")]).await?;
        transaction.commit().await?;
        Ok(found.is_some())
    }
}

impl Transaction {
    /// Whether the chain that now ends in `present` holds the record `head`, or held it until it was pruned.
    pub(super) async fn passes_through(&mut self, head: &ChainHead, present: &ChainHead) -> Result<bool> {
        if head == present || head.seq == 0 {
            return Ok(true);
        }
        let sql = "SELECT hash FROM audit WHERE chain = $1 AND seq = $2";
        match self.fetch_optional(sql, &values![head.chain.as_str(), head.seq]).await? {
            Some(mut row) => Ok(row.take::<String>()? == head.hash),
            None => Ok(present.seq > head.seq),
        }
    }
}
