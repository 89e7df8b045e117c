//! Searches the audit trail, a page at a time.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use tagward_core::{Name, Path, Verdict};

use super::{AuditEntry, AuditKind, row};
use crate::{
    Error, Store,
    database::{Access, Conditions, values},
    error::Result,
};

/// Which records to find. The default is all, the newest first.
#[derive(Debug, Clone, Default)]
pub struct AuditFilter {
    /// From this time on.
    pub since: Option<Timestamp>,
    /// Before this time.
    pub until: Option<Timestamp>,
    /// With this user, signer or verifier, in any spelling.
    pub user: Option<Name>,
    /// With a scope at or below this path, by whole folded segments.
    pub scope: Option<Path>,
    /// With this verdict.
    pub verdict: Option<Verdict>,
    /// Of this kind.
    pub kind: Option<AuditKind>,
    /// In one of these clusters. Records that belong to no cluster are then left out.
    pub clusters: Option<Vec<Name>>,
    /// The oldest first.
    pub oldest_first: bool,
    /// Where the page before ended.
    pub after: Option<AuditCursor>,
}

/// One page of records, and the cursor for the next.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AuditPage {
    /// The records.
    pub entries: Vec<AuditEntry>,
    /// For [`AuditFilter::after`], if there are more.
    pub next: Option<AuditCursor>,
}

/// A position in the audit trail. Its text is safe in a URL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AuditCursor {
    time: Timestamp,
    chain: String,
    seq: u64,
}

impl fmt::Display for AuditCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.time.as_millisecond(), hex::encode(&self.chain), self.seq)
    }
}

impl FromStr for AuditCursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (time, (chain, seq)) =
                text.split_once('.').and_then(|(time, rest)| Some((time, rest.split_once('.')?)))?;
            let chain = String::from_utf8(hex::decode(chain).ok()?).ok().filter(|chain| !chain.contains('\0'))?;
            Some(Self { time: Timestamp::from_millisecond(time.parse().ok()?).ok()?, chain, seq: seq.parse().ok()? })
        };
        parse().ok_or_else(|| Error::Invalid("this is not a cursor from an earlier page".into()))
    }
}

impl AuditFilter {
    fn conditions(&self) -> Conditions {
        let mut conditions = Conditions::default();
        if let Some(since) = self.since {
            conditions.add("at >= ?", values![since]);
        }
        if let Some(until) = self.until {
            conditions.add("at < ?", values![until]);
        }
        // A substring test that works on both databases and, unlike LIKE, has no special characters.
        if let Some(user) = &self.user {
            let key = row::search_key(user.as_str(), row::USER_END).to_string();
            conditions.add("replace(user_keys, ?, '') <> user_keys", values![key]);
        }
        if let Some(scope) = self.scope.as_ref().filter(|scope| !scope.is_root()) {
            let key = row::search_key(&scope.to_string(), row::SCOPE_END).to_string();
            conditions.add("replace(scope_keys, ?, '') <> scope_keys", values![key]);
        }
        if let Some(verdict) = self.verdict {
            conditions.add("verdict = ?", values![verdict.as_str()]);
        }
        if let Some(kind) = self.kind {
            conditions.add("kind = ?", values![kind.as_str()]);
        }
        if let Some(clusters) = &self.clusters {
            conditions.add("cluster_key IN (?)", clusters.iter().map(|cluster| cluster.key().into()));
        }
        if let Some(AuditCursor { time, chain, seq }) = &self.after {
            let sign = if self.oldest_first { '>' } else { '<' };
            conditions.add(&format!("at {sign}= ?"), values![*time]);
            conditions.add(&format!("(at, chain, seq) {sign} (?)"), values![*time, chain.as_str(), *seq]);
        }
        conditions
    }
}

impl Store {
    /// At most `limit` of the records that match, in order of time.
    pub async fn query_audit(&self, filter: &AuditFilter, limit: usize) -> Result<AuditPage> {
        let (conditions, limit) = (filter.conditions(), limit.clamp(1, 1_000_000));
        let order = if filter.oldest_first { "at, chain, seq" } else { "at DESC, chain DESC, seq DESC" };
        let (columns, clause, fetched) = (row::COLUMNS, conditions.sql(), limit + 1);
        let sql = format!("SELECT {columns} FROM audit WHERE {clause} ORDER BY {order} LIMIT {fetched}");
        let mut transaction = self.begin(Access::BulkRead).await?;
        transaction.prefer_indexes().await?;
        let rows = transaction.fetch(&sql, &conditions.values).await?;
        transaction.commit().await?;
        let more = rows.len() > limit;
        let entries: Vec<_> = rows.into_iter().take(limit).map(row::read).collect::<Result<_>>()?;
        let last = entries.last().filter(|_| more);
        let next = last.map(|last| AuditCursor { time: last.record.time, chain: last.chain.clone(), seq: last.seq });
        Ok(AuditPage { entries, next })
    }
}
