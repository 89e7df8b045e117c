//! What an open session costs in memory, where each is another user's.

use serde_json::json;
use tagward_bench::{
    Fallible, table,
    workload::{USER, USUAL_ROWS, Workload},
};

use crate::{installs::SETTLE, load::Load, machine, rig::Rig};

const SESSIONS: usize = 100_000;

/// Copies the one stored session, since signing in that often would take minutes.
fn copies() -> String {
    format!(
        "INSERT INTO memberships SELECT account || n, version, user_key || n,
             replace(replace(identity, account, account || n), '\"{USER}\"', '\"{USER}' || n || '\"'),
             disabled, resolved, resolved_at, 0
         FROM memberships, generate_series(1, {SESSIONS}) AS n;
         INSERT INTO sessions SELECT gen_random_uuid(), key_name, name_key, id || n, cluster, cluster_key, account || n,
             channel, opened_at, seen_at, NULL, NULL
         FROM sessions, generate_series(1, {SESSIONS}) AS n;
         ANALYZE"
    )
}

pub(crate) fn run() -> Fallible {
    let workload = Workload::new(USUAL_ROWS)?;
    let rig = Rig::new(&workload);
    rig.start("installer").admin.install(&serde_json::to_string(&workload.document)?);
    let empty = rig.start("empty");
    let (session, before) = (empty.gateway.sign_in(USER), machine::resident(empty.pid())?);
    drop(empty);
    rig.database.sql(&copies());

    let (replica, policy) = (rig.start("full"), workload.compile()?);
    let (operation, scope) = workload.questions.iter().find(|asked| policy.allows(asked)).ok_or("none is allowed")?;
    let bodies =
        (1..=SESSIONS).map(|n| json!({"session": format!("{session}{n}"), "operation": operation, "scope": scope}));
    Load::new((replica.port(), &rig.site.gateway, "/v1/authorize"), 8, bodies)?.send_all()?;
    std::thread::sleep(SETTLE);
    let (held, after) = (replica.metric("tagward_sessions_open", &[]), machine::resident(replica.pid())?);
    if held < SESSIONS as f64 || replica.metric("tagward_decisions_total", &["granted"]) != SESSIONS as f64 {
        return Err(format!("the replica holds {held} sessions, or refused some").into());
    }
    table::budget("Each of 100,000 sessions, of as many users ÷ its budget", (after - before) / held, 2000.0);
    Ok(())
}
