//! A shift change: many people sign in at once, on a database that is far away or slow.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

use serde_json::json;
use tagward_testbed::{PASSWORD, Postgres, eventually, in_parallel};

use crate::rig::{LEVEL, LOBBY, Rig, anonymous, await_generation, await_records, calls, plant};

const DISTANCE: Duration = Duration::from_millis(10);

#[test]
fn two_thousand_sessions_open_on_one_replica_and_work_at_once_on_another() {
    const SESSIONS: usize = 2000;
    let rig = Rig::new("");
    rig.ldap.add_operators(SESSIONS / 4);
    let [a, b] = ["a", "b"].map(|name| rig.start(name, &[("LDAP__TIMEOUT", "90s")]));
    await_generation(&b, a.admin.install(&plant("brewing")));
    rig.to_database.set_delay(DISTANCE);

    in_parallel(250, SESSIONS, |n| {
        let mut request = json!({ "cluster": "plant", "user": format!("u{}", n / 4), "password": PASSWORD });
        if n % 2 == 0 {
            request["id"] = format!("handle {n}").into();
        }
        let opened = a.gateway.post("/v1/sessions", request).expect(201);
        let id = opened["id"].as_str().unwrap();
        assert_ne!(opened["provisional"], true);
        assert_eq!(b.gateway.reason(id, "Write", LEVEL), "granted");
        if n % 4 == 0 {
            b.gateway.delete(&format!("/v1/sessions/{id}")).expect(204);
        }
    });
    assert_eq!(rig.count("sessions WHERE closed_at IS NULL"), 1500);
    await_records(&a.admin, "kind=sign_in", SESSIONS);
    assert!(calls(&a, "write_sessions") < SESSIONS as f64, "no two sign-ins shared a transaction");
    for replica in [&a, &b] {
        assert_eq!(replica.metric("tagward_database_errors_total", &[]), 0.0);
    }
}

#[test]
fn a_revocation_and_an_install_get_through_a_crowd_that_never_ends() {
    let rig = Rig::new("database.pool_size = 2");
    let (replica, revoked) = (rig.start("a", &[]), rig.site.key("revoked", "--role gateway"));
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    rig.to_database.set_delay(DISTANCE);
    let (opened, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|threads| {
        let administrator = threads.spawn(|| {
            eventually("the crowd is there", || opened.load(Ordering::Relaxed) > 200);
            rig.site.run(&["keys", "revoke", "revoked"]).ok();
            eventually("the key is refused", || replica.with_key(&revoked).get("/v1/sessions/none").status == 401);
            replica.admin.install(&plant("packing"));
            assert_eq!(replica.gateway.reason(&session, "Read", LEVEL), "no_grant");
        });
        for _ in 0..100 {
            threads.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    anonymous(&replica.gateway);
                    opened.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        let outcome = administrator.join();
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_database_that_is_too_slow_to_store_a_session_gives_503_and_the_id_can_be_tried_again() {
    let rig = Rig::new("");
    let (a, b) = (rig.start("a", &[]), rig.start("b", &[]));
    await_generation(&b, a.admin.install(&plant("brewing")));
    // This is the error of a statement that has waited too long for a lock.
    rig.database.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE query_canceled; END $$;
         CREATE TRIGGER slow BEFORE INSERT ON sessions EXECUTE FUNCTION slow()",
    );
    let request = json!({ "cluster": "plant", "id": "7" });
    let reply = a.gateway.post("/v1/sessions", request.clone());
    reply.problem(503, "overloaded");
    assert!(reply.headers.contains_key("retry-after"));
    assert_eq!(a.metric("tagward_database_up", &[]), 1.0);

    rig.database.sql("DROP FUNCTION slow CASCADE");
    a.gateway.open(request);
    assert_eq!(b.gateway.reason("7", "Read", LOBBY), "granted");
    assert_eq!(await_records(&a.admin, "kind=sign_in_failed", 1)[0]["reason"], "overloaded");
}

#[test]
fn a_primary_that_has_lost_its_synchronous_standby_stops_sign_ins_only_for_a_while() {
    let rig = Rig::on(Postgres::private(), "");
    let (a, b) = (rig.start("a", &[("DATABASE__TIMEOUT", "1s")]), rig.start("b", &[]));
    await_generation(&b, b.admin.install(&plant("brewing")));
    await_generation(&a, 1);
    let wait_for = |standby: &str| {
        rig.database
            .sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{standby}';\nSELECT pg_reload_conf()"));
    };
    wait_for("lost");
    let (request, mut session) = (json!({ "cluster": "plant" }), None);
    eventually("a sign-in is refused", || a.gateway.post("/v1/sessions", request.clone()).status == 503);
    eventually("sign-ins go on", || {
        let reply = a.gateway.post("/v1/sessions", request.clone());
        session = (reply.status == 201).then(|| reply.expect(201)["id"].as_str().unwrap().to_owned());
        session.is_some()
    });
    let session = session.unwrap();
    assert_eq!(a.gateway.reason(&session, "Read", LOBBY), "granted");

    wait_for("");
    eventually("the session is stored", || b.gateway.reason(&session, "Read", LOBBY) == "granted");
}

#[test]
fn a_connection_that_breaks_under_a_sign_in_costs_only_a_second_try() {
    let rig = Rig::new("");
    let (a, b) = (rig.start("a", &[]), rig.start("b", &[]));
    await_generation(&b, a.admin.install(&plant("brewing")));
    rig.database.sql(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION break() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF nextval('tries') = 1 THEN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(60); END IF;
             RETURN NULL;
         END $$;
         CREATE TRIGGER break AFTER INSERT ON sessions EXECUTE FUNCTION break()",
    );
    assert_eq!(b.gateway.reason(&anonymous(&a.gateway), "Read", LOBBY), "granted");
    assert_eq!(rig.database.sql("SELECT last_value FROM tries"), "2");
}
