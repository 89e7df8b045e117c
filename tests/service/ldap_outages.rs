//! The directory is away while many sessions are open.

use std::time::{Duration, Instant};

use serde_json::json;
use tagward_testbed::{Api, Slapd, eventually, in_parallel};

use crate::rig::{LEVEL, Rig, plant, soak};

const BOUND: Duration = Duration::from_secs(4);

/// Opens a session `N` for each of so many new operators, and gives the key, whose name is `plant`.
fn open_sessions(rig: &Rig, users: usize) -> String {
    let dn = |n| format!("uid=u{n},ou=people,{}", Slapd::BASE);
    let people = (0..users).map(|n| format!("dn: {}\nobjectClass: inetOrgPerson\ncn: u\nsn: u\n\n", dn(n)));
    let members: String = (0..users).map(|n| format!("member: {}\n", dn(n))).collect();
    let group = format!("dn: cn=operators,ou=groups,{}\nchangetype: modify\nadd: member\n{members}", Slapd::BASE);
    rig.ldap.apply(&people.chain([group]).collect::<String>());
    let (key, replica) = (rig.site.key("plant", "--role gateway --assert-identity"), rig.start("a", &[]));
    replica.admin.install(&plant("brewing"));
    let gateway = replica.with_key(&key);
    in_parallel(4, users, |n| {
        _ = gateway.open(json!({ "cluster": "plant", "id": n.to_string(), "user": format!("u{n}") }))
    });
    replica.stop();
    key
}

fn reason(gateway: &Api, session: usize) -> String {
    gateway.reason(&session.to_string(), "Read", LEVEL)
}

#[test]
fn ten_thousand_sessions_fail_closed_and_neither_retries_nor_recovery_stampede() {
    const USERS: usize = 100;
    let rig = Rig::new("sessions.max_staleness = '4s'");
    let key = open_sessions(&rig, USERS);
    rig.database.sql(&format!(
        "INSERT INTO sessions SELECT md5(token || n), key_name, name_key, id::int + n * {USERS}, cluster, cluster_key, \
         account, channel, opened_at, seen_at, NULL, change FROM sessions, generate_series(1, 99) AS n; ANALYZE sessions"
    ));
    assert_eq!(rig.count("sessions WHERE closed_at IS NULL"), 10_000);
    // All are open. Asking about every one takes a debug build too long, except in a soak.
    let asked = (500 * soak()).min(10_000);
    let replica = rig.start("a", &[]);
    let gateway = replica.with_key(&key);
    in_parallel(4, asked, |n| eventually("it is in memory", || reason(&gateway, n) == "granted"));

    let before = rig.to_ldap.connections();
    rig.to_ldap.cut();
    let lost = Instant::now();
    in_parallel(16, asked, |n| {
        eventually("the session is stale", || {
            let (sent, reason) = (lost.elapsed(), reason(&gateway, n));
            assert!(reason == "session_stale" || reason == "granted" && sent < BOUND, "{reason} after {sent:?}");
            reason == "session_stale"
        });
    });
    eventually("all are counted", || replica.metric("tagward_sessions_stale", &[]) == asked as f64);
    assert!(replica.is_ready());
    // The pool's worth at first, and then one watcher, whose pauses grow to at least 200 ms.
    let (tries, seconds) = (rig.to_ldap.connections() - before, lost.elapsed().as_secs() as usize + 1);
    assert!((2..=12 + 5 * seconds).contains(&tries), "{tries} connections in {seconds} s");

    let lookups = || {
        let [all, failed] =
            replica.metrics(["tagward_directory_duration_seconds_count", "tagward_directory_errors_total"], &[]);
        all - failed
    };
    let (before, looked_up, back) = (rig.to_ldap.connections(), lookups(), Instant::now());
    rig.to_ldap.restore();
    in_parallel(16, asked, |n| eventually("the session recovers", || reason(&gateway, n) == "granted"));
    let (opened, looked_up) = (rig.to_ldap.connections() - before, lookups() - looked_up);
    assert!(opened <= 8, "{opened} connections, with ldap.pool_size = 8");
    // Once for each user, not for each session, and again whenever half the bound has passed.
    let rounds = 1 + back.elapsed().as_secs() as usize / 2;
    assert!(looked_up <= (USERS * rounds) as f64, "{looked_up} lookups in {rounds} rounds");
}

#[test]
fn refreshes_that_queue_behind_a_silent_directory_fail_together() {
    const USERS: usize = 30;
    let rig = Rig::new("sessions.max_staleness = '1s'");
    let key = open_sessions(&rig, USERS);
    rig.to_ldap.freeze();
    let replica = rig.start("a", &[("LDAP__TIMEOUT", "3s"), ("LDAP__POOL_SIZE", "2")]);
    let gateway = replica.with_key(&key);
    in_parallel(USERS, USERS, |n| eventually("it is stale", || reason(&gateway, n) == "session_stale"));
    eventually("every refresh has failed", || replica.metric("tagward_sessions_stale", &[]) == USERS as f64);
    let asked = replica.metric("tagward_directory_errors_total", &[]);
    assert!(asked < USERS as f64, "{asked} refreshes waited for the directory, one after the other");
}
