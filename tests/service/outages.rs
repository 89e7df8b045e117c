//! PostgreSQL stops, goes silent, fills up or goes back in time; the replica's disk fills, and its clock steps.

use std::time::{Duration, Instant};

use serde_json::json;
use tagward_testbed::{PASSWORD, Postgres, Replica, eventually};

use crate::{
    machine::Machine,
    rig::{
        LEVEL, LOBBY, Rig, anonymous, await_database, await_generation, await_log, await_records, plant, records, sign,
    },
};

/// Asks until the answer is `refusal`. That must not come before the time that an earlier answer promised, and no
/// question that is sent `bound` after `lost` may be allowed.
#[track_caller]
fn fails_closed(replica: &Replica, session: &str, refusal: &str, lost: Instant, bound: Duration) {
    let mut promised = lost;
    eventually(refusal, || {
        let (sent, answer) = (Instant::now(), replica.gateway.authorize(session, "Read", LOBBY));
        if answer["reason"] == refusal {
            assert!(Instant::now() >= promised, "{answer} came early");
            return true;
        }
        assert!(answer["reason"] == "granted" && sent < lost + bound, "{answer} after {:?}", sent - lost);
        promised = sent + Duration::from_millis(answer["valid_for_ms"].as_u64().unwrap());
        false
    });
}

fn rides_out(rig: &Rig, timeout: &str, fail: impl Fn(), mend: impl Fn()) {
    let other = rig.start_direct("other");
    other.admin.install(&plant("brewing"));
    let (session, visitor) = (other.gateway.sign_in("alice"), anonymous(&other.gateway));
    let replica = rig.start("a", &[("DATABASE__TIMEOUT", timeout)]);
    let strict = rig.start("b", &[("DATABASE__TIMEOUT", timeout), ("POLICY__MAX_STALENESS", "3s")]);
    for (replica, session) in [(&replica, &session), (&strict, &visitor)] {
        eventually("it has met the session", || replica.gateway.get(&format!("/v1/sessions/{session}")).status == 200);
    }

    fail();
    fails_closed(&strict, &visitor, "policy_stale", Instant::now(), Duration::from_secs(3));
    let detail = strict.with_key("").get("/readyz").problem(503, "not_ready");
    assert_eq!(detail, "the database has been away for policy.max_staleness");
    strict.with_key("").get("/healthz").expect(200);

    await_database(&replica, false);
    await_log(&replica, "cannot poll the database: serving what was last loaded, up to policy.max_staleness");
    assert!(replica.is_ready());
    let (during, gone) = (replica.gateway.sign_in("alice"), anonymous(&replica.gateway));
    assert_eq!([&session, &during].map(|it| replica.gateway.reason(it, "Read", LEVEL)), ["granted"; 2]);
    [&session, &gone].into_iter().for_each(|it| _ = replica.gateway.delete(&format!("/v1/sessions/{it}")).expect(204));
    let detail = replica.admin.try_install(&plant("packing")).problem(503, "store_unavailable");
    assert!(detail.starts_with("the database is unavailable: "), "{detail}");

    mend();
    eventually("the sessions are written", || rig.count("sessions WHERE closed_at IS NOT NULL") == 2);
    await_database(&other, true);
    eventually("the sign-in holds everywhere", || other.gateway.reason(&during, "Read", LEVEL) == "granted");
    eventually("so does the close", || other.gateway.reason(&session, "Read", LEVEL) == "unknown_session");
    await_generation(&replica, other.admin.install(&plant("packing")));
    eventually("it decides again", || strict.is_ready() && strict.gateway.reason(&visitor, "Read", LOBBY) == "granted");
    assert_eq!(replica.metric("tagward_database_rewinds_total", &[]), 0.0);
}

#[test]
fn a_stopped_database_is_ridden_out_up_to_the_bound() {
    let rig = Rig::on(Postgres::private(), "");
    rides_out(&rig, "20s", || rig.database.stop(), || rig.database.start());
}

#[test]
fn a_silent_database_is_ridden_out_up_to_the_bound() {
    let rig = Rig::new("");
    rides_out(&rig, "2s", || rig.to_database.freeze(), || rig.to_database.restore());
}

#[test]
fn connections_that_a_firewall_forgets_are_replaced() {
    let rig = Rig::new("");
    let (other, replica) = (rig.start_direct("other"), rig.start("a", &[("DATABASE__TIMEOUT", "2s")]));
    rig.to_database.drop_silently();
    await_generation(&replica, other.admin.install(&plant("brewing")));
}

#[test]
fn an_id_used_on_both_sides_of_an_outage_closes_both_sessions() {
    let rig = Rig::new("");
    let (other, replica) = (rig.start_direct("other"), rig.start("a", &[]));
    await_generation(&replica, other.admin.install(&plant("brewing")));
    rig.cut_database(&replica);
    let open = |user| json!({ "cluster": "plant", "id": "7", "user": user, "password": PASSWORD });
    other.gateway.open(open("alice"));
    assert_eq!(replica.gateway.reason("7", "Read", LEVEL), "unknown_session");
    replica.gateway.delete("/v1/sessions/7").problem(503, "store_unavailable");
    replica.gateway.open(open("bob"));

    rig.to_database.restore();
    eventually("both are closed", || {
        let reason = replica.gateway.reason("7", "Read", LEVEL);
        assert_ne!(reason, "granted", "Bob's handle has become Alice's session");
        reason == "unknown_session" && other.gateway.reason("7", "Read", LEVEL) == "unknown_session"
    });
    await_log(&replica, "a session id was used twice during an outage: closing both");
}

#[test]
fn after_a_restore_replicas_follow_the_database_loudly() {
    let rig = Rig::new("");
    let (a, b) = (rig.start_direct("a"), rig.start("b", &[]));
    let revoked = b.with_key(&rig.site.key("revoked", "--role gateway"));
    a.admin.install(&plant("lobby"));
    let (kept, closed) = (a.gateway.sign_in("alice"), a.gateway.sign_in("alice"));
    let backup = rig.database.dump();

    rig.site.run(&["keys", "revoke", "revoked"]).ok();
    a.gateway.delete(&format!("/v1/sessions/{closed}")).expect(204);
    let later = b.gateway.sign_in("alice");
    await_generation(&b, a.admin.install(&plant("brewing")));
    let lost = b.gateway.authorize(&kept, "Read", LEVEL);
    assert_eq!((&lost["reason"], revoked.get("/v1/sessions/none").status), (&json!("granted"), 401));

    // One replica sees the database go back. The other sees only another generation 2.
    rig.cut_database(&b);
    rig.database.restore(&backup);
    await_generation(&a, 1);
    await_database(&a, true);
    assert_eq!(a.admin.install(&plant("packing")), 2);
    rig.to_database.restore();
    eventually("it follows", || b.gateway.reason(&kept, "Read", LEVEL) == "no_grant");
    eventually("the closed session is closed again", || rig.count("sessions WHERE closed_at IS NULL") == 1);
    for replica in [&a, &b] {
        let stamp = &replica.gateway.authorize(&kept, "Read", LEVEL)["stamp"];
        assert!(stamp["generation"] == lost["stamp"]["generation"] && stamp["digest"] != lost["stamp"]["digest"]);
        assert_eq!([&later, &closed].map(|it| replica.gateway.reason(it, "Read", LOBBY)), ["unknown_session"; 2]);
        assert!(replica.metric("tagward_database_rewinds_total", &[]) > 0.0);
        await_log(replica, "the database no longer holds the generation enforced, as after a restore");
        await_log(replica, "the database has lost changes that it held");
    }
    assert_eq!(revoked.get("/v1/sessions/none").status, 401);
    assert_eq!(rig.count("api_keys WHERE name = 'revoked' AND revoked_at IS NOT NULL"), 1);
}

#[test]
fn a_full_disk_drops_the_snapshot_and_refuses_signed_writes_that_cannot_be_recorded() {
    let rig = Rig::new("");
    let (machine, state) = (Machine::new(&rig.site, "a"), rig.site.path("a/snapshot/state"));
    let replica = rig.run(machine.host(rig.serve("a", &[])));
    replica.admin.install(&plant("packing"));
    let session = replica.gateway.sign_in("alice");
    assert!(state.exists());

    machine.fill_disk();
    replica.admin.install(&plant("brewing"));
    assert!(!state.exists(), "a restart would serve generation 1");
    await_log(&replica, "cannot write the snapshot: a restart will need the database");
    assert!(replica.log().contains("No space left on device"));
    assert!(replica.metric("tagward_snapshot_errors_total", &[]) > 0.0);

    await_records(&replica.admin, "kind=sign_in", 1);
    rig.cut_database(&replica);
    let detail = sign(&replica.gateway, &session, "no room").problem(503, "audit_unavailable");
    assert_eq!(detail, "the write is not allowed: the disk that holds the audit spool is full");
    assert!(replica.metric("tagward_audit_errors_total", &["disk_full"]) > 0.0);
    assert_eq!(replica.gateway.reason(&session, "Write", LEVEL), "granted");
    eventually("both records are dropped", || replica.metric("tagward_audit_dropped_total", &[]) == 2.0);

    machine.free_disk();
    assert_eq!(sign(&replica.gateway, &session, "room").expect(200)["verdict"], "Allow");
    rig.to_database.restore();
    await_database(&replica, true);
    assert_eq!(await_records(&replica.admin, "kind=gap", 1)[0]["count"], 2);
    assert_eq!(await_records(&replica.admin, "verdict=Allow", 1)[0]["signer"]["comment"], "room");
    replica.stop();
    assert!(state.exists());
}

#[test]
fn a_database_with_a_full_disk_refuses_installs_and_loses_nothing() {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let full = ["generations", "changes", "audit"]
        .map(|table| format!("CREATE TRIGGER f BEFORE INSERT ON {table} EXECUTE FUNCTION fail();"));
    rig.database.sql(&format!(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full USING MESSAGE = 'no space'; END $$; {}",
        full.concat()
    ));
    let detail = replica.admin.try_install(&plant("packing")).problem(503, "store_unavailable");
    assert_eq!(detail, "the database's disk is full: no space");
    let session = replica.gateway.sign_in("alice");
    assert_eq!(sign(&replica.gateway, &session, "spooled").expect(200)["verdict"], "Allow");
    eventually("the session is tried again", || replica.metric("tagward_database_errors_total", &[]) >= 5.0);
    assert_eq!(replica.log().matches("cannot write sessions to the database yet").count(), 1);
    assert!(replica.metric("tagward_audit_errors_total", &["disk_full"]) > 0.0);

    rig.database.sql("DROP FUNCTION fail CASCADE");
    eventually("the session is written", || rig.count("sessions") == 1);
    assert_eq!(await_records(&replica.admin, "verdict=Allow", 1)[0]["signer"]["comment"], "spooled");
    assert!(records(&replica.admin, "kind=gap").is_empty());
}

#[test]
fn a_clock_that_steps_moves_no_bound() {
    let rig = Rig::new("sessions.max_staleness = '3s'\npolicy.max_staleness = '6s'");
    let machine = Machine::new(&rig.site, "a");
    let replica = rig.run(machine.host(rig.serve("a", &[])));
    replica.admin.install(&plant("brewing"));
    let (session, visitor) = (replica.gateway.sign_in("alice"), anonymous(&replica.gateway));
    let expiring = replica.with_key(&rig.site.key("expiring", "--role gateway --expires-in 6s"));
    expiring.get("/v1/sessions/none");

    rig.to_database.cut();
    rig.to_ldap.cut();
    let lost = Instant::now();
    machine.set_clock("-1h");
    fails_closed(&replica, &session, "session_stale", lost, Duration::from_secs(3));
    eventually("the step is counted", || replica.metric("tagward_clock_steps_total", &[]) == 1.0);
    await_log(&replica, "the wall clock stepped; no staleness bound has moved");
    machine.set_clock("+2d");
    fails_closed(&replica, &visitor, "policy_stale", lost, Duration::from_secs(6));
    machine.set_clock("-1h");
    assert_eq!(replica.gateway.reason(&visitor, "Read", LOBBY), "policy_stale");
    eventually("the key expires", || expiring.get("/v1/sessions/none").status == 401);
}

#[test]
fn a_replica_that_is_told_to_stop_leaves_the_load_balancer_first() {
    let rig = Rig::new("http.shutdown_delay = '10m'");
    let replica = rig.start("a", &[]);
    replica.signal_stop();
    eventually("it is not ready", || !replica.is_ready());
    assert_eq!(replica.with_key("").get("/readyz").problem(503, "not_ready"), "it is shutting down");
    assert_eq!(replica.gateway.reason(&anonymous(&replica.gateway), "Read", LOBBY), "no_policy");
}
