//! The latest directory lookup of each account, shared between replicas.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;
use tagward_core::{AccountId, Identity};

use crate::{
    Store,
    database::{Access, ROWS_PER_STATEMENT, Row, Script, THIS_CHANGE, ago, json, placeholders, values},
    error::Result,
};

pub(crate) const COLUMNS: &str = "version, identity, disabled, resolved, resolved_at";

/// Longer than any staleness limit, but small enough not to overflow in additions.
const UNKNOWN_AGE: Duration = Duration::from_secs(u32::MAX as u64);

/// One lookup of an account in the directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Membership {
    /// If an account has two, the one with the higher version is kept. At most `i64::MAX`.
    pub version: u64,
    /// The account and its groups.
    pub identity: Identity,
    /// Whether the account is deleted, disabled, expired or locked by an administrator.
    pub disabled: bool,
    /// Other data that the server keeps with it.
    pub resolved: serde_json::Value,
    /// The time since the lookup began, by the database's clock, so replicas' clocks need not agree. A loaded value is
    /// as of the start of the call. It is over a century if that clock was set back to before the lookup.
    pub age: Duration,
}

impl Membership {
    pub(crate) fn from_row(row: &mut Row, now: Timestamp) -> Result<Option<Self>> {
        let Some(version) = row.optional_number()? else { return Ok(None) };
        Ok(Some(Self {
            version,
            identity: row.json()?,
            disabled: row.take()?,
            resolved: row.json()?,
            age: now.duration_since(row.time()?).try_into().unwrap_or(UNKNOWN_AGE),
        }))
    }
}

impl Store {
    /// Stores each one whose version is higher than the stored one's.
    pub async fn put_memberships(&self, memberships: &[Membership]) -> Result<()> {
        if memberships.is_empty() {
            return Ok(());
        }
        let mut script = Script::change();
        put(&mut script, memberships, self.now().await?)?;
        self.run(script).await.map(drop)
    }

    /// The stored memberships of these accounts, in no particular order.
    pub async fn memberships(&self, accounts: &[AccountId]) -> Result<Vec<Membership>> {
        let mut transaction = self.begin(Access::Read).await?;
        let mut found = Vec::new();
        for accounts in accounts.chunks(ROWS_PER_STATEMENT) {
            let sql =
                format!("SELECT {COLUMNS} FROM memberships WHERE account IN ({})", placeholders(1, accounts.len()));
            let values: Vec<_> = accounts.iter().map(|account| account.as_str().into()).collect();
            for mut row in transaction.fetch(&sql, &values).await? {
                found.extend(Membership::from_row(&mut row, transaction.now)?);
            }
        }
        transaction.commit().await?;
        Ok(found)
    }
}

/// Adds the statements that store them to a [`Script::change`]. Their ages are as of `now`.
pub(crate) fn put<'a>(
    script: &mut Script,
    memberships: impl IntoIterator<Item = &'a Membership>,
    now: Timestamp,
) -> Result<()> {
    // One statement cannot write a row twice.
    let mut highest = HashMap::new();
    for membership in memberships {
        let kept = highest.entry(&membership.identity.account).or_insert(membership);
        if membership.version > kept.version {
            *kept = membership;
        }
    }
    let highest: Vec<&Membership> = highest.into_values().collect();
    for memberships in highest.chunks(ROWS_PER_STATEMENT) {
        let row = |Membership { version, identity, disabled, resolved, age }: &Membership| {
            let (account, user) = (identity.account.as_str(), identity.user.key());
            Ok(values![*version, json(identity)?, *disabled, json(resolved)?, ago(now, *age), account, user])
        };
        let mut values = Vec::new();
        let rows = Script::rows(&mut values, memberships.iter().copied().map(row).collect::<Result<Vec<_>>>()?);
        let sql = format!(
            "INSERT INTO memberships ({COLUMNS}, account, user_key, change) \
             SELECT *, {THIS_CHANGE} FROM (VALUES {rows}) AS lookups WHERE true \
             ON CONFLICT (account) DO UPDATE SET version = excluded.version, identity = excluded.identity, \
             disabled = excluded.disabled, resolved = excluded.resolved, resolved_at = excluded.resolved_at, \
             user_key = excluded.user_key, change = excluded.change WHERE excluded.version > memberships.version"
        );
        script.add(sql, values);
    }
    Ok(())
}
