//! Several replicas on one PostgreSQL, with and without notifications.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Instant,
};

use serde_json::json;
use tagward_testbed::{PASSWORD, PgBouncer, Replica, eventually};

use crate::rig::{LEVEL, LOBBY, Rig, anonymous, await_generation, await_log, calls, plant, records};

/// Installs, opens, closes and revokes through `a`, and expects each on `b` once `news` has returned.
fn changes_reach(rig: &Rig, a: &Replica, b: &Replica, news: impl Fn(&dyn Fn() -> bool)) {
    await_generation(b, a.admin.install(&plant("brewing")));
    let session = a.gateway.sign_in("alice");
    assert_eq!(b.gateway.reason(&session, "Read", LEVEL), "granted");

    await_generation(b, a.admin.install(&plant("packing")));
    let [on_a, on_b] = [a, b].map(|replica| replica.gateway.authorize(&session, "Read", LEVEL));
    assert_eq!((&on_b["reason"], &on_b["stamp"]), (&json!("no_grant"), &on_a["stamp"]));

    a.gateway.delete(&format!("/v1/sessions/{session}")).expect(204);
    news(&|| b.gateway.reason(&session, "Read", LEVEL) == "unknown_session");
    b.gateway.post("/v1/sessions", json!({ "cluster": "plant", "id": session })).problem(409, "session_exists");

    let second = b.with_key(&rig.site.key("second", "--role gateway"));
    eventually("the key is taken", || second.get("/v1/sessions/none").status == 404);
    rig.site.run(&["keys", "revoke", "second"]).ok();
    news(&|| second.get("/v1/sessions/none").status == 401);
}

#[test]
fn notifications_alone_carry_every_change() {
    let rig = Rig::new("database.poll_interval = '1h'");
    let (a, b) = (rig.start("a", &[]), rig.start("b", &[]));
    changes_reach(&rig, &a, &b, |arrived| eventually("the change arrives", arrived));
}

#[test]
fn behind_pgbouncer_one_poll_carries_every_change() {
    let rig = Rig::new("database.poll_interval = '200ms'");
    let bouncer = PgBouncer::start(&rig.database);
    let url = rig.database.url_via(bouncer.port());
    let [a, b] = ["a", "b"].map(|name| rig.start(name, &[("DATABASE_URL", &url)]));
    changes_reach(&rig, &a, &b, |arrived| {
        // One may be under way, the next sees the change, and the end of a third shows that it has been taken up.
        let before = calls(&b, "poll");
        eventually("it has polled", || calls(&b, "poll") >= before + 3.0);
        assert!(arrived());
    });
    assert_eq!(b.metric("tagward_database_errors_total", &[]), 0.0);
}

#[test]
fn a_session_survives_restarts_and_is_read_from_the_store_once() {
    let rig = Rig::new("");
    let mut replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    let stamp = replica.gateway.authorize(&session, "Read", LEVEL)["stamp"].clone();
    // Its groups come from the store too.
    rig.to_ldap.cut();
    for (end, next) in [(Replica::stop as fn(Replica), "a"), (drop, "elsewhere")] {
        end(replica);
        replica = rig.start(next, &[]);
        for _ in 0..30 {
            let answer = replica.gateway.authorize(&session, "Read", LEVEL);
            assert_eq!((&answer["reason"], &answer["stamp"]), (&json!("granted"), &stamp));
        }
        assert_eq!(calls(&replica, "get_session"), 1.0);
    }
}

#[test]
fn groups_that_grow_too_old_while_their_session_is_read_are_refreshed_not_refused() {
    let rig = Rig::new("sessions.max_staleness = '4s'");
    let (a, b) = (rig.start_direct("a"), rig.start("b", &[]));
    await_generation(&b, a.admin.install(&plant("brewing")));
    let (session, signed_in) = (a.gateway.sign_in("alice"), Instant::now());
    rig.to_database.freeze();
    std::thread::scope(|threads| {
        let reason = threads.spawn(|| b.gateway.reason(&session, "Read", LEVEL));
        eventually("the bound has passed", || signed_in.elapsed().as_secs() >= 4);
        rig.to_database.restore();
        assert_eq!(reason.join().unwrap(), "granted");
    });
}

#[test]
fn unknown_ids_cannot_flood_the_database() {
    let rig = Rig::new("");
    let (replica, began) = (rig.start("a", &[]), Instant::now());
    std::thread::scope(|threads| {
        for thread in 0..4 {
            let gateway = &replica.gateway;
            threads.spawn(move || {
                (0..250).for_each(|n| {
                    assert_eq!(gateway.reason(&format!("{thread}.{n}"), "Read", LEVEL), "unknown_session")
                });
            });
        }
    });
    let seconds = began.elapsed().as_secs() + 1;
    // A connection reports its statistics when it ends.
    replica.stop();
    let others = "pg_stat_activity WHERE datname = current_database() AND application_name = 'tagward'";
    let scans = "SELECT seq_scan + idx_scan FROM pg_stat_user_tables WHERE relname = 'sessions'";
    let scans = || rig.database.sql(scans).parse::<u64>().unwrap();
    eventually("the statistics are in", || rig.count(others) == 0 && scans() >= 20);
    assert!(scans() <= 40 + 10 * seconds, "{} scans for 1,000 ids in {seconds} s", scans());
}

#[test]
fn asking_about_dead_sessions_does_not_hide_new_ones_whose_news_is_late() {
    let rig = Rig::new("");
    let (a, bouncer) = (rig.start("a", &[]), PgBouncer::start(&rig.database));
    a.admin.install(&plant("brewing"));
    let url = rig.database.url_via(bouncer.port());
    let b = rig.start("b", &[("DATABASE_URL", &url), ("DATABASE__POLL_INTERVAL", "1h")]);
    let closed = b.gateway.open(json!({ "cluster": "plant", "id": "closed" }));
    b.gateway.delete("/v1/sessions/closed").expect(204);

    for (dead, own_ids) in [(closed.as_str(), true), ("never opened", false), ("never opened", true)] {
        let asked = AtomicUsize::new(0);
        std::thread::scope(|threads| {
            let opener = threads.spawn(|| {
                eventually("the credit is spent", || asked.load(Ordering::Relaxed) > 100);
                for n in 0..5 {
                    let own = || a.gateway.open(json!({ "cluster": "plant", "id": format!("{dead} {n}") }));
                    let session = if own_ids { own() } else { anonymous(&a.gateway) };
                    assert_eq!(b.gateway.reason(&session, "Read", LOBBY), "granted");
                }
            });
            while !opener.is_finished() {
                assert_eq!(b.gateway.reason(dead, "Read", LOBBY), "unknown_session");
                asked.fetch_add(1, Ordering::Relaxed);
            }
        });
    }
}

#[test]
fn stamps_converge_when_either_replica_looks_the_user_up() {
    let rig = Rig::new("");
    let replicas = ["a", "b"].map(|name| rig.start(name, &[]));
    await_generation(&replicas[1], replicas[0].admin.install(&plant("brewing")));
    let session = replicas[0].gateway.sign_in("alice");
    let ask = || replicas.each_ref().map(|replica| replica.gateway.authorize(&session, "Read", LEVEL));
    let mut last = ask()[1]["stamp"]["membership"].as_u64().unwrap();
    let mut agree_on = |reason: &str| {
        eventually("the stamps agree", || {
            let [a, b] = ask();
            assert!(a["stamp"] != b["stamp"] || a["reason"] == b["reason"], "{a} and {b}");
            a["stamp"] == b["stamp"] && a["reason"] == reason
        });
        let version = ask()[0]["stamp"]["membership"].as_u64().unwrap();
        assert!(version > std::mem::replace(&mut last, version));
    };

    rig.ldap.remove_member("operators", "alice");
    replicas[1].gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
    agree_on("no_grant");
    rig.ldap.add_member("operators", "alice");
    replicas[0].gateway.try_sign_in("alice", PASSWORD).expect(201);
    agree_on("granted");
}

#[test]
fn a_generation_that_cannot_be_understood_is_rejected_and_the_last_good_one_serves() {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    rig.database.sql(
        "INSERT INTO generations (cluster) VALUES ('plant') RETURNING id AS draft \\gset
         INSERT INTO namespaces (generation, name, kind) VALUES (:draft, 'uns', 'equipment');
         INSERT INTO grants (generation, subject, path, deny) VALUES (:draft, 'group:operators', 'uns', 'Wirte');
         SELECT publish_generation(:draft);",
    );
    await_log(&replica, "rejecting a generation: the last good one serves on, and begins to age");
    assert_eq!(replica.metric("tagward_generation_behind", &[]), 1.0);
    let cause = replica.admin.get("/v1/clusters").expect(200)["clusters"][0]["rejected"].to_string();
    assert!(cause.contains("generation 2 cannot be read: table grants") && cause.contains("Wirte"), "{cause}");
    assert_eq!(replica.gateway.authorize(&session, "Read", LEVEL)["stamp"]["generation"], 1);

    assert_eq!(replica.admin.install(&plant("packing")), 3);
    assert_eq!(replica.metric("tagward_generation_behind", &[]), 0.0);
}

#[test]
fn retention_prunes_behind_a_checkpoint_and_keeps_the_current_generation() {
    let rig = Rig::new("");
    let first = rig.start("a", &[]);
    ["one", "two", "brewing"].into_iter().for_each(|area| _ = first.admin.install(&plant(area)));
    first.gateway.delete(&format!("/v1/sessions/{}", first.gateway.sign_in("alice"))).expect(204);
    anonymous(&first.gateway);
    first.stop();

    let replica = rig.start(
        "a",
        &[
            ("RETENTION__INTERVAL", "200ms"),
            ("RETENTION__GENERATIONS_KEPT", "1"),
            ("RETENTION__GENERATIONS", "0s"),
            ("RETENTION__SESSIONS", "0s"),
            ("RETENTION__AUDIT", "1s"),
            ("SESSIONS__IDLE_EXPIRY", "1s"),
            ("DATABASE__POLL_INTERVAL", "100ms"),
        ],
    );
    eventually("all that is old is gone", || {
        rig.count("generations") == 1 && rig.count("sessions") + rig.count("audit WHERE kind <> 'checkpoint'") == 0
    });
    assert_eq!(rig.database.sql("SELECT number FROM generations"), "3");
    replica.admin.get("/v1/clusters/plant/generations/3").expect(200);
    replica.admin.get("/v1/clusters/plant/generations/2").problem(404, "not_found");
    let checkpoints = records(&replica.admin, "kind=checkpoint");
    assert!(checkpoints.iter().any(|it| it["chain"] == "admin" && it["detail"].to_string().contains("pruned through")));
    rig.site.run_at(&replica, &["audit", "verify"]).ok();
}
