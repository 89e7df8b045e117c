//! The passwords that replicas are checking or have found wrong, so that they share one limit on guessing.
//!
//! A replica makes a claim before it checks a password. It then marks the claim as wrong, or releases it. Only
//! PostgreSQL has this table, since an embedded store has one replica.

use std::time::Duration;

use tagward_core::Name;

use crate::{
    Store, Token,
    database::{Access, Row, Script, ago, later, values},
    error::Result,
};

/// The right to check one password of an account.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    /// From [`Token::random`].
    pub id: Token,
    /// A hash of the account, or of a name that no account has. Such a name may be a password in the wrong field.
    pub account: String,
    /// The key through which the password came.
    pub key_name: Name,
}

/// Changes to claims that are made together, in the order of these fields.
#[derive(Debug, Clone, Default)]
pub struct ClaimWrites {
    /// Claims whose password was wrong. They count from now, whether or not they had been stored.
    pub wrong: Vec<Claim>,
    /// Claims that no wrong password has used.
    pub released: Vec<Token>,
    /// Claims to make, at most one for each account.
    pub wanted: Vec<Claim>,
}

/// A claim that is in force.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PasswordAttempt {
    /// The claim.
    pub claim: Claim,
    /// False while its password is being checked.
    pub wrong: bool,
    /// By the database's clock.
    pub age: Duration,
}

impl Store {
    /// Makes each wanted claim whose account has fewer than `limit` claims within `window`. Returns the claims on those
    /// accounts, and the wrong passwords that came through those keys.
    pub async fn write_claims(
        &self,
        writes: &ClaimWrites,
        limit: usize,
        window: Duration,
    ) -> Result<Vec<PasswordAttempt>> {
        const INSERT: &str = "INSERT INTO password_attempts (id, account, name_key, at, wrong)";
        let (ClaimWrites { wrong, released, wanted }, now) = (writes, self.now().await?);
        let table = |claims: &[Claim], values: &mut Vec<_>| {
            let rows = claims.iter().map(|it| values![it.id.to_string(), &*it.account, it.key_name.key()]);
            format!("WITH claims (id, account, name_key) AS (VALUES {})", Script::rows(values, rows))
        };
        let mut script = Script::new(Access::Write);
        // The lock has its own number, which spells "claims". A table lock would wait for autovacuum.
        script.add("DO $$ BEGIN PERFORM pg_advisory_xact_lock(109317141917043); END $$", []);
        // A claim in the future was made before the clock was set back. Without this, it would last for that long.
        let sql = "DELETE FROM password_attempts WHERE at < $1 OR at > $2";
        script.add(sql, values![ago(now, window), later(now, window)]);
        let ended = wrong.iter().map(|claim| claim.id).chain(released.iter().copied());
        let mut values = Vec::new();
        let ended = Script::rows(&mut values, ended.map(|id| values![id.to_string()]));
        if !values.is_empty() {
            script.add(format!("DELETE FROM password_attempts WHERE id IN (VALUES {ended})"), values);
        }
        if !wrong.is_empty() {
            let mut values = Vec::from(values![now]);
            script.add(format!("{} {INSERT} SELECT *, $1, true FROM claims", table(wrong, &mut values)), values);
        }
        if !wanted.is_empty() {
            let mut values = Vec::from(values![now, limit]);
            let claims = table(wanted, &mut values);
            let sql = format!(
                "{claims} {INSERT} SELECT *, $1, false FROM claims \
                 WHERE (SELECT count(*) FROM password_attempts WHERE account = claims.account) < $2 \
                 ON CONFLICT DO NOTHING"
            );
            script.add(sql, values.clone());
            let sql = format!(
                "{claims} SELECT id, account, name_key, wrong, at FROM password_attempts \
                 WHERE account IN (SELECT account FROM claims) OR wrong AND name_key IN (SELECT name_key FROM claims)"
            );
            script.add(sql, values);
        }
        let answer = self.run(script).await?;
        let attempt = |mut row: Row| {
            let claim = Claim { id: row.parse()?, account: row.take()?, key_name: row.parse()? };
            let (wrong, age) = (row.take()?, answer.now.duration_since(row.time()?).try_into().unwrap_or_default());
            Ok(PasswordAttempt { claim, wrong, age })
        };
        answer.rows.into_iter().map(attempt).collect()
    }
}
