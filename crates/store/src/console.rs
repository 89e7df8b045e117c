//! Sign-ins to the console, so that one made on any replica works on every other.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tagward_core::{AccountId, GroupName, Name};

use crate::{
    AuditRecord, KeyHash, Store,
    database::{Access, Priority, ago, json, values},
    error::Result,
};

/// What authorised a sign-in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConsoleHolder {
    /// One secret of an admin key.
    Key(KeyHash),
    /// An account's membership of a group.
    Member {
        /// The account.
        account: AccountId,
        /// Its name.
        user: Name,
        /// The group.
        group: GroupName,
    },
}

/// A sign-in that has not ended. Its ages are measured by the database's clock.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConsoleSignIn {
    /// What authorised it.
    pub holder: ConsoleHolder,
    /// The time since its last recorded use.
    pub idle: Duration,
    /// The time since its holder was last confirmed, or `Duration::MAX` if the clock was set back before that.
    pub unconfirmed: Duration,
}

impl Store {
    /// Stores a sign-in whose holder was confirmed `age` ago, and removes those older than `lifetime`.
    pub async fn open_console_sign_in(
        &self,
        cookie: KeyHash,
        (holder, age): (&ConsoleHolder, Duration),
        lifetime: Duration,
        audit: AuditRecord,
    ) -> Result<()> {
        let mut transaction = self.begin(Access::Write).await?;
        let (now, confirmed) = (transaction.now, ago(transaction.now, age.saturating_add(transaction.waited)));
        transaction.execute("DELETE FROM console_sign_ins WHERE opened_at < $1", &values![ago(now, lifetime)]).await?;
        let sql = "INSERT INTO console_sign_ins (cookie_hash, holder, opened_at, seen_at, confirmed_at) \
                   VALUES ($1, $2, $3, $3, $4)";
        transaction.execute(sql, &values![cookie.to_string(), json(holder)?, now, confirmed]).await?;
        transaction.commit_audited(Some(audit)).await
    }

    /// The sign-in, if it was used within `idle` and opened within `lifetime`.
    pub async fn console_sign_in(
        &self,
        cookie: KeyHash,
        idle: Duration,
        lifetime: Duration,
    ) -> Result<Option<ConsoleSignIn>> {
        let mut transaction = self.begin(Access::Read).await?;
        let now = transaction.now;
        let sql = "SELECT holder, seen_at, confirmed_at FROM console_sign_ins \
                   WHERE cookie_hash = $1 AND seen_at >= $2 AND opened_at >= $3";
        let values = values![cookie.to_string(), ago(now, idle), ago(now, lifetime)];
        let found = transaction.fetch_optional(sql, &values).await?;
        transaction.commit().await?;
        let Some(mut row) = found else { return Ok(None) };
        // A slightly later time is normal: another request may have written the row after we read the clock.
        let since = |time| match now.duration_since(time) {
            age if age.as_secs() < 0 => Duration::MAX,
            age => age.try_into().unwrap_or_default(),
        };
        Ok(Some(ConsoleSignIn { holder: row.json()?, idle: since(row.time()?), unconfirmed: since(row.time()?) }))
    }

    /// Records that a sign-in is in use now and, if `confirmed` is given, how long ago its holder was confirmed.
    pub async fn touch_console_sign_in(&self, cookie: KeyHash, confirmed: Option<Duration>) -> Result<()> {
        let mut transaction = self.begin(Access::Write).await?;
        let confirmed = confirmed.map(|age| ago(transaction.now, age.saturating_add(transaction.waited)));
        let sql = "UPDATE console_sign_ins SET seen_at = $2, confirmed_at = coalesce($3, confirmed_at) \
                   WHERE cookie_hash = $1";
        transaction.execute(sql, &values![cookie.to_string(), transaction.now, confirmed]).await?;
        transaction.commit().await
    }

    /// Ends a sign-in. `audit` is recorded only if the sign-in existed.
    pub async fn close_console_sign_in(&self, cookie: KeyHash, audit: Option<AuditRecord>) -> Result<()> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::Write).await?;
        let sql = "DELETE FROM console_sign_ins WHERE cookie_hash = $1 RETURNING cookie_hash";
        let closed = transaction.fetch_optional(sql, &values![cookie.to_string()]).await?;
        transaction.commit_audited(closed.and(audit)).await
    }
}
