//! Walks every chain, and finds records that were altered or removed.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{prune::pruned_through, row};
use crate::{
    Store,
    database::{Access, Row, Transaction, off_thread, values},
    error::Result,
};

const PAGE: usize = 2000;
const MAX_FAULTS_PER_CHAIN: usize = 100;

/// The last record of a chain at some time. A copy kept elsewhere proves that the records up to it are unchanged.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainHead {
    /// The chain.
    pub chain: String,
    /// The record's number.
    pub seq: u64,
    /// The record's hash.
    pub hash: String,
}

impl ChainHead {
    /// The head of a chain that has no record yet.
    pub(super) fn start_of(chain: &str) -> Self {
        Self { chain: chain.into(), seq: 0, hash: String::new() }
    }
}

/// A place where a chain is not as it was written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("chain {chain}: {problem}")]
pub struct ChainFault {
    /// The chain.
    pub chain: String,
    /// The first record concerned.
    pub seq: u64,
    /// What is wrong, in words.
    pub problem: String,
}

/// What a walk of the whole trail found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verification {
    /// How many records were checked.
    pub records: u64,
    /// The heads, to keep elsewhere.
    pub heads: Vec<ChainHead>,
    /// Empty if no record was altered or removed; at most 100 for each chain.
    pub faults: Vec<ChainFault>,
    /// The kept heads that could not be checked, since their records have been pruned.
    pub pruned: Vec<ChainHead>,
    /// How many of the records are gap records.
    pub gaps: u64,
    /// The sum of their counts.
    pub lost_events: u64,
}

/// The state of the walk along one chain.
struct Walk {
    last: ChainHead,
    /// The hashes that the heads say records must have, by `seq`, and where each head came from.
    promised: BTreeMap<u64, Vec<(String, &'static str)>>,
    records: u64,
    gaps: u64,
    lost_events: u64,
    faults: Vec<ChainFault>,
}

impl Walk {
    fn fault(&mut self, seq: u64, problem: String) {
        if self.faults.len() < MAX_FAULTS_PER_CHAIN {
            self.faults.push(ChainFault { chain: self.last.chain.clone(), seq, problem });
        }
    }

    fn missing(&mut self, through: u64) {
        let first = self.last.seq + 1;
        match first == through {
            true => self.fault(first, format!("record {first} is missing")),
            false => self.fault(first, format!("records {first} to {through} are missing")),
        }
    }

    fn reach(&mut self, seq: u64, hash: String) {
        for (promised, source) in self.promised.remove(&seq).unwrap_or_default() {
            if promised != hash {
                self.fault(seq, format!("record {seq} does not match {source}: the chain was rewritten"));
            }
        }
        (self.last.seq, self.last.hash) = (seq, hash);
    }

    fn step(&mut self, row: Row) -> Result<()> {
        let row::Covered { seq, text, hash, gap } = row::covered(row)?;
        if seq > self.last.seq + 1 {
            self.missing(seq - 1);
        } else if row::link(&self.last.hash, text.as_str()) != hash {
            self.fault(seq, format!("record {seq} was altered"));
        }
        self.records += 1;
        self.gaps += u64::from(gap.is_some());
        self.lost_events = self.lost_events.saturating_add(gap.unwrap_or(0));
        self.reach(seq, hash);
        Ok(())
    }
}

impl Store {
    /// Checks every chain, from one snapshot, against the stored heads and against heads `kept` from earlier runs.
    pub async fn verify_audit(&self, kept: &[ChainHead]) -> Result<Verification> {
        let mut transaction = self.begin(Access::BulkRead).await?;
        transaction.prefer_indexes().await?;
        let mut stored = BTreeMap::new();
        for mut row in transaction.fetch("SELECT chain, seq, hash FROM audit_heads", &[]).await? {
            stored.insert(row.take::<String>()?, (row.number()?, row.take::<String>()?));
        }
        let mut chains: BTreeSet<String> = stored.keys().cloned().collect();
        chains.extend(kept.iter().map(|head| head.chain.clone()));
        for mut row in transaction.fetch("SELECT DISTINCT chain FROM audit", &[]).await? {
            chains.insert(row.take()?);
        }

        let mut found = Verification::default();
        for chain in chains {
            let (start, hash) = start(&mut transaction, &chain).await?;
            let (head, head_hash) = stored.remove(&chain).unwrap_or_default();
            let mut promised = BTreeMap::from([(head, vec![(head_hash, "the stored head")])]);
            for kept in kept.iter().filter(|kept| kept.chain == chain) {
                match kept.seq < start {
                    true => found.pruned.push(kept.clone()),
                    false => promised.entry(kept.seq).or_default().push((kept.hash.clone(), "the kept head")),
                }
            }
            let last = ChainHead::start_of(&chain);
            let mut walk = Walk { last, promised, records: 0, gaps: 0, lost_events: 0, faults: vec![] };
            walk.reach(start, hash);
            let mut walk = finish(&mut transaction, walk).await?;
            if let Some(&end) = walk.promised.keys().next_back().filter(|end| **end > walk.last.seq) {
                walk.missing(end);
            }
            if walk.last.seq > head {
                walk.fault(head + 1, format!("the records from {} on lie beyond the stored head", head + 1));
            }
            found.records += walk.records;
            found.gaps += walk.gaps;
            found.lost_events = found.lost_events.saturating_add(walk.lost_events);
            found.faults.extend(walk.faults);
            found.heads.extend(Some(walk.last).filter(|last| last.seq > 0));
        }
        transaction.commit().await?;
        Ok(found)
    }
}

/// The `seq` and hash that come before a chain's first record: those of its latest checkpoint, if it has one.
async fn start(transaction: &mut Transaction, chain: &str) -> Result<(u64, String)> {
    let sql = "SELECT seq, detail FROM audit WHERE chain = $1 AND kind = 'checkpoint' AND detail IS NOT NULL";
    let mut start = (0, String::new());
    for mut row in transaction.fetch(sql, &values![chain]).await? {
        let (own, detail): (u64, String) = (row.number()?, row.take()?);
        let seq = detail.split(' ').nth(2).and_then(|seq| seq.parse().ok()).filter(|seq| *seq < own).unwrap_or(0);
        if let Some(hash) = detail.strip_prefix(&pruned_through(seq)).filter(|_| seq > start.0) {
            start = (seq, hash.to_owned());
        }
    }
    Ok(start)
}

async fn finish(transaction: &mut Transaction, mut walk: Walk) -> Result<Walk> {
    let sql = "SELECT 1 FROM audit WHERE chain = $1 AND seq <= $2 LIMIT 1";
    let start = walk.last.seq;
    if transaction.fetch_optional(sql, &values![walk.last.chain.as_str(), start]).await?.is_some() {
        walk.fault(start, format!("there are records before record {}, where the chain begins", start + 1));
    }
    let sql = format!("SELECT {} FROM audit WHERE chain = $1 AND seq > $2 ORDER BY seq LIMIT {PAGE}", row::COLUMNS);
    loop {
        let rows = transaction.fetch(&sql, &values![walk.last.chain.as_str(), walk.last.seq]).await?;
        if rows.is_empty() {
            return Ok(walk);
        }
        walk = off_thread(move || rows.into_iter().try_for_each(|row| walk.step(row)).map(|()| walk)).await??;
    }
}
