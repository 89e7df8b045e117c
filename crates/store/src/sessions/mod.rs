//! Stored sessions, so that one opened on any replica works on every other. A reused id gets a new row.

mod write;

use std::time::Duration;

use jiff::Timestamp;
use tagward_core::{Channel, Name};
pub use write::SessionWrites;
pub(crate) use write::close_where;

use crate::{
    Error, Membership, Store, Token,
    database::{Access, Conditions, ROWS_PER_STATEMENT, Row, Script, ago, values},
    error::Result,
    memberships,
};

const COLUMNS: &str = "account IS NOT NULL, key_name, id, token, cluster, channel, opened_at, seen_at";
const JOINED: &str = "sessions LEFT JOIN memberships USING (account)";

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
    /// The session, if it is open and was touched within `idle`.
    pub async fn get_session(&self, key_name: &Name, id: &str, idle: Duration) -> Result<Option<Session>> {
        self.get_sessions(&[(key_name.clone(), id.to_owned())], idle).await?.pop().unwrap_or(Ok(None))
    }

    /// Like [`Self::get_session`] for each key name and id, in one round trip. A damaged row fails only its own lookup.
    pub async fn get_sessions(&self, ids: &[(Name, String)], idle: Duration) -> Result<Vec<Result<Option<Session>>>> {
        let (seen_since, mut script) = (ago(self.now().await?, idle), Script::new(Access::Read));
        let wanted: Vec<_> = ids.iter().enumerate().filter(|(_, (_, id))| !id.contains('\0')).collect();
        for wanted in wanted.chunks(ROWS_PER_STATEMENT) {
            let mut values = Vec::from(values![seen_since]);
            let rows = wanted.iter().map(|(place, (key_name, id))| values![*place, key_name.key(), id.as_str()]);
            let sql = format!(
                "WITH wanted (place, name_key, id) AS (VALUES {}) SELECT place, {COLUMNS}, {} \
                 FROM wanted JOIN sessions USING (name_key, id) LEFT JOIN memberships USING (account) \
                 WHERE closed_at IS NULL AND seen_at >= $1",
                Script::rows(&mut values, rows),
                memberships::COLUMNS,
            );
            script.add(sql, values);
        }
        let answer = self.run(script).await?;
        let now = answer.now;
        answer.by_place(ids.len(), |row| Session::from_row(row, now))
    }

    /// At most `limit` open sessions, by key name and id.
    pub async fn list_sessions(&self, filter: &SessionFilter, idle: Duration, limit: usize) -> Result<Vec<Session>> {
        let (conditions, mut script) = (filter.conditions(ago(self.now().await?, idle)), Script::new(Access::Read));
        let sql = format!(
            "SELECT {COLUMNS}, {} FROM {JOINED} WHERE {} ORDER BY name_key, id LIMIT {}",
            memberships::COLUMNS,
            conditions.sql(),
            limit.min(u32::MAX as usize),
        );
        script.add(sql, conditions.values);
        let answer = self.run(script).await?;
        answer.rows.into_iter().map(|row| Session::from_row(row, answer.now)).collect()
    }

    /// The number of open sessions.
    pub async fn count_sessions(&self, filter: &SessionFilter, idle: Duration) -> Result<u64> {
        let conditions = filter.conditions(ago(self.now().await?, idle));
        let sql = format!("SELECT count(*) FROM {JOINED} WHERE {}", conditions.sql());
        Ok(self.read(&sql, &conditions.values, |mut row| row.number()).await?.into_iter().sum())
    }
}
