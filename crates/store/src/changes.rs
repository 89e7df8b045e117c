//! The change feed, which each replica polls to learn what the others have changed.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Head, Key, Membership, SessionRef, Store, Timeline, Token,
    database::{Access, Priority, skip_unreadable, values},
    error::Result,
    generations, keys, memberships, schema,
};

/// A position in one database's change feed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    number: i64,
    token: Token,
}

/// What the database held at one moment, and what had changed since a cursor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The database's clock.
    pub now: Timestamp,
    /// The current generation of every cluster.
    pub heads: Vec<Head>,
    /// Every secret that is neither revoked nor expired.
    pub keys: Vec<Key>,
    /// The sessions opened since the cursor and still open. Without a cursor, or after a reset, all that are open.
    pub opened: Vec<SessionRef>,
    /// The sessions closed since the cursor.
    pub closed: Vec<SessionRef>,
    /// The memberships stored since the cursor.
    pub memberships: Vec<Membership>,
    /// The cursor for the next poll.
    pub cursor: Cursor,
    /// True if the given cursor is unknown, because the database was restored, replaced or pruned. `closed` and
    /// `memberships` are then empty, and the caller must check everything that it has cached.
    pub reset: bool,
    /// The timeline of the server that answered, if that is PostgreSQL and gives it.
    pub timeline: Option<Timeline>,
}

impl Store {
    /// Reads the present state and the changes since `since`, from one snapshot. Without a cursor there are no changes.
    pub async fn poll(&self, since: Option<Cursor>) -> Result<Changes> {
        let mut transaction = self.begin_as(Priority::Poll, Access::Read).await?;
        let (now, timeline) = (transaction.now, transaction.timeline);
        schema::usable_version(&mut transaction).await?;
        let mut row =
            transaction.fetch_one("SELECT number, token FROM changes ORDER BY number DESC LIMIT 1", &[]).await?;
        let cursor = Cursor { number: row.take()?, token: row.parse()? };
        let (heads, keys) = (generations::heads(&mut transaction).await?, keys::live(&mut transaction).await?);
        let mut changes = Changes {
            now,
            heads,
            keys,
            opened: vec![],
            closed: vec![],
            memberships: vec![],
            cursor,
            reset: false,
            timeline,
        };
        if let Some(since) = since.filter(|since| *since != cursor) {
            let number = values![since.number];
            let known = transaction.fetch_optional("SELECT token FROM changes WHERE number = $1", &number).await?;
            changes.reset = known.map(|mut row| row.parse()).transpose()? != Some(since.token);
            if !changes.reset {
                let sql = "SELECT key_name, id, token FROM sessions WHERE change > $1 AND closed_at IS NULL";
                changes.opened =
                    skip_unreadable("sessions", transaction.fetch(sql, &number).await?, SessionRef::from_row);
                let sql = "SELECT key_name, id, token FROM sessions WHERE change > $1 AND closed_at IS NOT NULL";
                changes.closed =
                    skip_unreadable("sessions", transaction.fetch(sql, &number).await?, SessionRef::from_row);
                let sql = format!("SELECT {} FROM memberships WHERE change > $1", memberships::COLUMNS);
                let rows = transaction.fetch(&sql, &number).await?;
                let found = skip_unreadable("memberships", rows, |mut row| Membership::from_row(&mut row, now));
                changes.memberships.extend(found.into_iter().flatten());
            }
        }
        if since.is_none() || changes.reset {
            let sql = "SELECT key_name, id, token FROM sessions WHERE closed_at IS NULL";
            changes.opened = skip_unreadable("sessions", transaction.fetch(sql, &[]).await?, SessionRef::from_row);
        }
        transaction.commit().await?;
        Ok(changes)
    }
}
