//! Stored sessions, so that one opened on any replica works on every other. A reused id gets a new row.

use std::{slice, time::Duration};

use jiff::Timestamp;
use tagward_core::{Channel, Name};

use crate::{
    AuditRecord, Error, Membership, Store, Token,
    database::{Access, Conditions, Priority, Row, Transaction, Value, ago, json, placeholders, values},
    error::Result,
    memberships,
};

const JOINED: &str = "sessions LEFT JOIN memberships USING (account)";
const TOKENS_PER_STATEMENT: usize = 500;

/// A session to be opened.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewSession {
    /// The name of the key that opens it.
    pub key_name: Name,
    /// Its id among that key's sessions.
    pub id: String,
    /// From [`Token::random`]. Opening again with the same token succeeds while the session is open, so a call whose
    /// answer was lost can be repeated.
    pub token: Token,
    /// Its cluster.
    pub cluster: Name,
    /// Its channel.
    pub channel: Channel,
    /// Its user, unless it is anonymous.
    pub membership: Option<Membership>,
}

/// An open session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Session {
    /// The name of the key that opened it.
    pub key_name: Name,
    /// Its id among that key's sessions.
    pub id: String,
    /// Distinguishes it from earlier and later sessions with the same id.
    pub token: Token,
    /// Its cluster.
    pub cluster: Name,
    /// Its channel.
    pub channel: Channel,
    /// When it was opened.
    pub opened: Timestamp,
    /// When it was last recorded as in use.
    pub last_seen: Timestamp,
    /// The newest stored membership of its user, unless it is anonymous.
    pub membership: Option<Membership>,
}

/// Identifies one session, even if its id is reused.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SessionRef {
    /// The name of the key that opened it.
    pub key_name: Name,
    /// Its id.
    pub id: String,
    /// Distinguishes it from other sessions with the same id.
    pub token: Token,
}

/// Which open sessions to list or count. The default is all.
#[derive(Debug, Clone, Default)]
pub struct SessionFilter {
    /// Only those of this key.
    pub key_name: Option<Name>,
    /// Only those in these clusters.
    pub clusters: Option<Vec<Name>>,
    /// Only those of this user.
    pub user: Option<Name>,
    /// Only those after this key name and id: the last of the page before.
    pub after: Option<(Name, String)>,
}

impl SessionRef {
    pub(crate) fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self { key_name: row.parse()?, id: row.take()?, token: row.parse()? })
    }
}

impl Session {
    fn from_row(mut row: Row, now: Timestamp) -> Result<Self> {
        let has_user: bool = row.take()?;
        let session = Self {
            key_name: row.parse()?,
            id: row.take()?,
            token: row.parse()?,
            cluster: row.parse()?,
            channel: row.json()?,
            opened: row.time()?,
            last_seen: row.time()?,
            membership: Membership::from_row(&mut row, now)?,
        };
        // Do not load it as an anonymous session: the denies to its user would not apply.
        if has_user && session.membership.is_none() {
            return Err(Error::failed("a session's row in memberships is missing"));
        }
        Ok(session)
    }
}

impl SessionFilter {
    fn conditions(&self, seen_since: Timestamp) -> Conditions {
        let mut conditions = Conditions::default();
        conditions.add("closed_at IS NULL AND seen_at >= ?", values![seen_since]);
        if let Some(name) = &self.key_name {
            conditions.add("name_key = ?", values![name.key()]);
        }
        if let Some(clusters) = &self.clusters {
            conditions.add("cluster_key IN (?)", clusters.iter().map(|cluster| cluster.key().into()));
        }
        if let Some(user) = &self.user {
            conditions.add("user_key = ?", values![user.key()]);
        }
        if let Some((name, id)) = &self.after {
            conditions.add("(name_key, id) > (?)", values![name.key(), id.as_str()]);
        }
        conditions
    }
}

impl Store {
    /// Opens a session and stores its membership. An id that is open, or ended less than `idle` ago, is a conflict.
    pub async fn open_session(&self, session: &NewSession, idle: Duration) -> Result<()> {
        let NewSession { key_name, id, token, cluster, channel, membership } = session;
        let mut transaction = self.begin(Access::Write).await?;
        let (now, change) = (transaction.now, transaction.count_change().await?);
        // A session not yet marked closed ended `idle` after its last use, so its id is free after twice `idle`.
        let sql = "SELECT token = $3 AND closed_at IS NULL FROM sessions WHERE name_key = $1 AND id = $2 \
                   AND (token = $3 OR closed_at >= $4 OR (closed_at IS NULL AND seen_at >= $5))";
        let (ended, seen) = (ago(now, idle), ago(now, idle.saturating_mul(2)));
        let values = values![key_name.key(), id.as_str(), token.to_string(), ended, seen];
        if let Some(mut row) = transaction.fetch_optional(sql, &values).await? {
            let taken = Error::Conflict("this session id is open, or was closed too recently to be used again".into());
            return transaction.roll_back(if row.take()? { Ok(()) } else { Err(taken) }).await;
        }
        close_where(&mut transaction, change, "(name_key, id) = (?)", values![key_name.key(), id.as_str()]).await?;
        if let Some(membership) = membership {
            memberships::put(&mut transaction, change, slice::from_ref(membership)).await?;
        }
        let sql = "INSERT INTO sessions (token, key_name, name_key, id, cluster, cluster_key, account, channel, \
                   opened_at, seen_at, change) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9, $10)";
        let values = values![
            token.to_string(),
            key_name.as_str(),
            key_name.key(),
            id.as_str(),
            cluster.as_str(),
            cluster.key(),
            membership.as_ref().map(|membership| membership.identity.account.as_str()),
            json(channel)?,
            now,
            change,
        ];
        transaction.execute(sql, &values).await?;
        transaction.commit().await
    }

    /// The session, if it is open and was touched within `idle`.
    pub async fn get_session(&self, key_name: &Name, id: &str, idle: Duration) -> Result<Option<Session>> {
        if id.contains('\0') {
            return Ok(None);
        }
        let transaction = self.begin(Access::Read).await?;
        let mut conditions = SessionFilter::default().conditions(ago(transaction.now, idle));
        conditions.add("(name_key, id) = (?)", values![key_name.key(), id]);
        Ok(select(transaction, &conditions, 1).await?.pop())
    }

    /// At most `limit` open sessions, by key name and id.
    pub async fn list_sessions(&self, filter: &SessionFilter, idle: Duration, limit: usize) -> Result<Vec<Session>> {
        let transaction = self.begin(Access::Read).await?;
        let conditions = filter.conditions(ago(transaction.now, idle));
        select(transaction, &conditions, limit).await
    }

    /// The number of open sessions.
    pub async fn count_sessions(&self, filter: &SessionFilter, idle: Duration) -> Result<u64> {
        let mut transaction = self.begin(Access::Read).await?;
        let conditions = filter.conditions(ago(transaction.now, idle));
        let sql = format!("SELECT count(*) FROM {JOINED} WHERE {}", conditions.sql());
        let count = transaction.fetch_one(&sql, &conditions.values).await?.number()?;
        transaction.commit().await?;
        Ok(count)
    }

    /// Closes a session, and returns it if it was open. Only then is `audit` recorded.
    pub async fn close_session(
        &self,
        key_name: &Name,
        id: &str,
        audit: Option<AuditRecord>,
    ) -> Result<Option<SessionRef>> {
        if id.contains('\0') {
            return Ok(None);
        }
        let mut transaction = self.begin_as(Priority::Revocation, Access::Write).await?;
        let change = transaction.count_change().await?;
        match close_where(&mut transaction, change, "(name_key, id) = (?)", values![key_name.key(), id]).await?.pop() {
            None => transaction.roll_back(Ok(None)).await,
            closed => transaction.commit_audited(audit).await.map(|()| closed),
        }
    }

    /// Records that these sessions are in use now. It never reopens a closed one.
    pub async fn touch_sessions(&self, tokens: &[Token]) -> Result<()> {
        // One transaction for each chunk, so that sign-ins can run between them.
        for tokens in tokens.chunks(TOKENS_PER_STATEMENT) {
            let mut transaction = self.begin(Access::Write).await?;
            transaction.lock_change_counter().await?;
            let list = placeholders(2, tokens.len());
            let sql = format!("UPDATE sessions SET seen_at = $1 WHERE closed_at IS NULL AND token IN ({list})");
            let values: Vec<_> = values![transaction.now].into_iter().chain(as_values(tokens)).collect();
            transaction.execute(&sql, &values).await?;
            transaction.commit().await?;
        }
        Ok(())
    }

    /// Closes the sessions that have not been used within `idle`, and returns them.
    pub async fn expire_idle_sessions(&self, idle: Duration) -> Result<Vec<SessionRef>> {
        let mut expired = Vec::new();
        loop {
            let mut transaction = self.begin(Access::Write).await?;
            let (before, change) = (ago(transaction.now, idle), transaction.count_change().await?);
            let some = "token IN (SELECT token FROM sessions WHERE closed_at IS NULL AND seen_at < ? LIMIT 5000)";
            let closed = close_where(&mut transaction, change, some, values![before]).await?;
            if closed.is_empty() {
                return transaction.roll_back(Ok(expired)).await;
            }
            transaction.commit().await?;
            expired.extend(closed);
        }
    }
}

fn as_values(tokens: &[Token]) -> Vec<Value> {
    tokens.iter().map(|token| token.to_string().into()).collect()
}

async fn select(mut transaction: Transaction, conditions: &Conditions, limit: usize) -> Result<Vec<Session>> {
    let sql = format!(
        "SELECT account IS NOT NULL, key_name, id, token, cluster, channel, opened_at, seen_at, {} FROM {JOINED} \
         WHERE {} ORDER BY name_key, id LIMIT {}",
        memberships::COLUMNS,
        conditions.sql(),
        limit.min(u32::MAX as usize),
    );
    let (rows, now) = (transaction.fetch(&sql, &conditions.values).await?, transaction.now);
    transaction.commit().await?;
    rows.into_iter().map(|row| Session::from_row(row, now)).collect()
}

/// Closes the open sessions that a clause of [`Conditions`] selects, as part of a change.
pub(crate) async fn close_where<const N: usize>(
    transaction: &mut Transaction,
    change: i64,
    clause: &str,
    values: [Value; N],
) -> Result<Vec<SessionRef>> {
    let mut conditions = Conditions::default();
    conditions.values.extend(values![transaction.now, change]);
    conditions.add(clause, values);
    let sql = format!(
        "UPDATE sessions SET closed_at = $1, change = $2 WHERE closed_at IS NULL AND {} RETURNING key_name, id, token",
        conditions.sql()
    );
    transaction.fetch(&sql, &conditions.values).await?.into_iter().map(SessionRef::from_row).collect()
}
