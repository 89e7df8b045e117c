//! Opens, closes and touches sessions. A call writes any number of them in one round trip, and so holds the change
//! counter's lock only while the database works, never while a message travels.

use std::{collections::HashSet, time::Duration};

use jiff::Timestamp;
use tagward_core::Name;

use super::{NewSession, SessionRef};
use crate::{
    AuditRecord, Store, Token,
    database::{
        Access, Conditions, Priority, ROWS_PER_STATEMENT, Script, THIS_CHANGE, Transaction, Value, ago, json, values,
    },
    error::Result,
    memberships,
};

/// Changes to sessions that are made together. The closes come first.
#[derive(Debug, Clone, Default)]
pub struct SessionWrites {
    /// Sessions to close. One that is not stored is added as closed, so that a delayed opening cannot succeed.
    pub closes: Vec<SessionRef>,
    /// Sessions whose gateway was told that they could not be opened, although the write may have been committed. They
    /// are closed too, but their ids can be used again at once.
    pub abandoned: Vec<SessionRef>,
    /// Sessions to open, with their memberships.
    pub opens: Vec<NewSession>,
}

impl Store {
    /// Returns the tokens of the `opens` that are now open. The others' ids are open, or ended less than `idle` ago.
    /// A call whose answer was lost can be repeated.
    pub async fn write_sessions(&self, writes: &SessionWrites, idle: Duration) -> Result<HashSet<Token>> {
        let SessionWrites { closes, abandoned, opens } = writes;
        let (now, mut script) = (self.now().await?, Script::change());
        if !closes.is_empty() {
            script.priority = Priority::Revocation;
        }
        add_closes(&mut script, closes, now);
        add_closes(&mut script, abandoned, ago(now, idle.saturating_add(Duration::from_secs(60))));
        memberships::put(&mut script, opens.iter().flat_map(|session| &session.membership), now)?;
        // A statement does not see its own rows, so it would open one id twice.
        let mut ids = HashSet::new();
        let distinct: Vec<_> = opens.iter().filter(|it| ids.insert((it.key_name.key(), &it.id))).collect();
        for sessions in distinct.chunks(ROWS_PER_STATEMENT) {
            add_opens(&mut script, sessions, now, idle)?;
        }
        let rows = self.run(script).await?.rows;
        rows.into_iter().map(|mut row| row.parse()).collect()
    }

    /// Closes the open session with this id, and returns it if there was one. Only then is `audit` recorded.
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
        for tokens in tokens.chunks(ROWS_PER_STATEMENT) {
            let (mut script, mut conditions) = (Script::under_change_lock(), Conditions::default());
            conditions.values.push(self.now().await?.into());
            conditions.add("closed_at IS NULL AND token IN (?)", tokens.iter().map(|it| it.to_string().into()));
            script.add(format!("UPDATE sessions SET seen_at = $1 WHERE {}", conditions.sql()), conditions.values);
            self.run(script).await?;
        }
        Ok(())
    }

    /// Closes the sessions that have not been used within `idle`, and returns them.
    pub async fn expire_idle_sessions(&self, idle: Duration) -> Result<Vec<SessionRef>> {
        const IDLE: &str = "SELECT token FROM sessions WHERE closed_at IS NULL AND seen_at < $1";
        let mut expired = Vec::new();
        loop {
            let now = self.now().await?;
            if self.read(&format!("{IDLE} LIMIT 1"), &values![ago(now, idle)], |_| Ok(())).await?.is_empty() {
                return Ok(expired);
            }
            let (mut script, some) = (Script::change(), format!("{IDLE} LIMIT {ROWS_PER_STATEMENT}"));
            let sql = format!(
                "UPDATE sessions SET closed_at = $2, change = {THIS_CHANGE} WHERE token IN ({some}) \
                 RETURNING key_name, id, token"
            );
            script.add(sql, values![ago(now, idle), now]);
            for row in self.run(script).await?.rows {
                expired.push(SessionRef::from_row(row)?);
            }
        }
    }
}

fn add_closes(script: &mut Script, sessions: &[SessionRef], at: Timestamp) {
    // One statement cannot write a row twice.
    let mut tokens = HashSet::new();
    let distinct: Vec<_> = sessions.iter().filter(|session| tokens.insert(session.token)).collect();
    for sessions in distinct.chunks(ROWS_PER_STATEMENT) {
        let mut values = Vec::from(values![at]);
        let rows = Script::rows(
            &mut values,
            sessions.iter().map(|it| values![it.token.to_string(), it.key_name.as_str(), it.key_name.key(), &*it.id]),
        );
        let sql = format!(
            "WITH closing (token, key_name, name_key, id) AS (VALUES {rows}) \
             INSERT INTO sessions (token, key_name, name_key, id, cluster, cluster_key, channel, opened_at, seen_at, \
             closed_at, change) SELECT closing.*, '', '', '', $1, $1, $1, {THIS_CHANGE} FROM closing WHERE true \
             ON CONFLICT (token) DO UPDATE SET closed_at = excluded.closed_at, change = excluded.change \
             WHERE sessions.closed_at IS NULL"
        );
        script.add(sql, values);
    }
}

/// Adds statements that open the sessions whose ids are free, and that return the tokens of those which are open.
fn add_opens(script: &mut Script, sessions: &[&NewSession], now: Timestamp, idle: Duration) -> Result<()> {
    let row = |NewSession { key_name, id, token, cluster, channel, membership }: &NewSession| {
        let (token, account) = (token.to_string(), membership.as_ref().map(|it| it.identity.account.as_str()));
        let (name, key) = (key_name.as_str(), key_name.key());
        Ok(values![token, name, key, id.as_str(), cluster.as_str(), cluster.key(), account, json(channel)?])
    };
    // A session not yet marked closed ended `idle` after its last use, so its id is free after twice `idle`.
    let (ended, seen) = (ago(now, idle), ago(now, idle.saturating_mul(2)));
    let mut values = Vec::from(values![now, ended, seen]);
    let rows = Script::rows(&mut values, sessions.iter().copied().map(row).collect::<Result<Vec<_>>>()?);
    const COLUMNS: &str = "token, key_name, name_key, id, cluster, cluster_key, account, channel";
    let sql = format!(
        "WITH opening ({COLUMNS}) AS (VALUES {rows}) \
         INSERT INTO sessions ({COLUMNS}, opened_at, seen_at, change) \
         SELECT opening.*, $1, $1, {THIS_CHANGE} FROM opening \
         WHERE (SELECT count(*) FROM sessions WHERE name_key = opening.name_key AND id = opening.id \
         AND (token = opening.token OR closed_at >= $2 OR (closed_at IS NULL AND seen_at >= $3))) = 0"
    );
    script.add(sql, values);
    let mut tokens = Conditions::default();
    tokens.add("closed_at IS NULL AND token IN (?)", sessions.iter().map(|it| it.token.to_string().into()));
    let (open, mut values) = (tokens.sql(), tokens.values.clone());
    values.extend(values![now]);
    let sql = format!(
        "UPDATE sessions SET closed_at = ${}, change = {THIS_CHANGE} WHERE token IN (SELECT earlier.token \
         FROM (SELECT name_key, id, token FROM sessions WHERE {open}) AS opened JOIN sessions AS earlier \
         USING (name_key, id) WHERE earlier.token <> opened.token AND earlier.closed_at IS NULL)",
        values.len()
    );
    script.add(sql, values);
    script.add(format!("SELECT token FROM sessions WHERE {open}"), tokens.values);
    Ok(())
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
