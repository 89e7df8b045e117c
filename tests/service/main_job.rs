//! From a policy file, through PostgreSQL and OpenLDAP, to a gateway's answers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use serde_json::json;
use tagward_testbed::{PASSWORD, Postgres, Proxy, Site, Slapd, eventually};

use crate::policy;

const LEVEL: &str = "uns/brewing/line-1/kettle/level";
const SIBLING: &str = "uns/brewing/line-2/kettle/level";
const LINE_1: &str = "to: 'group:plant', at: uns/brewing/line-1, allow: [Read]";

#[test]
fn a_nested_group_is_allowed_and_a_new_generation_changes_the_open_session() {
    let (database, ldap) = (Postgres::empty(), Slapd::start());
    let site = Site::on(&database, &ldap.settings());
    let replica = site.start();
    site.write("plant.yaml", &policy(&[LINE_1]));
    assert_eq!(
        site.run_at(&replica, &["apply", "plant.yaml"]).ok().lines().last(),
        Some("Installed generation 1 of plant.")
    );
    assert_eq!(database.sql("SELECT count(*) FROM grants WHERE subject = 'group:plant'").trim(), "1");

    let opened = replica.gateway.try_sign_in("ALICE", PASSWORD).expect(201);
    assert_eq!((&opened["user"], &opened["stamp"]["generation"]), (&json!("alice"), &json!(1)));
    assert!(["operators", "plant"].iter().all(|group| opened["groups"].as_array().unwrap().contains(&json!(group))));
    let session = opened["id"].as_str().unwrap();
    let answer = replica.gateway.authorize(session, "Read", LEVEL);
    assert_eq!(json!([answer["verdict"], answer["reason"], answer["status_code"]]), json!(["Allow", "granted", 0]));
    let evidence = &answer["provenance"][0];
    assert_eq!(
        json!([evidence["to"], evidence["at"], evidence["permissions"]]),
        json!(["group:plant", "uns/brewing/line-1", ["Read"]])
    );
    let answer = replica.gateway.authorize(session, "Read", SIBLING);
    assert_eq!(
        json!([answer["verdict"], answer["reason"], answer["status_code"]]),
        json!(["NotGranted", "no_grant", 0x801F_0000_u32])
    );

    site.write("plant.yaml", &policy(&["to: 'group:plant', at: uns/brewing/line-2, allow: [Read]"]));
    site.run_at(&replica, &["apply", "plant.yaml"]).ok();
    assert_eq!([LEVEL, SIBLING].map(|scope| replica.gateway.reason(session, "Read", scope)), ["no_grant", "granted"]);
    replica.stop();
}

#[test]
fn concurrent_requests_each_see_one_whole_generation() {
    let (database, ldap) = (Postgres::empty(), Slapd::start());
    let site = Site::on(&database, &ldap.settings());
    let replica = site.start();
    // Odd generations allow both scopes. Even ones allow one each, by turns, so that a mixture would allow too.
    let install = |number: u64| {
        let scopes = [&[LEVEL][..], &[LEVEL, SIBLING], &[SIBLING], &[LEVEL, SIBLING]][number as usize % 4];
        let grants: Vec<_> = scopes.iter().map(|at| format!("to: 'group:plant', at: {at}, allow: [Read]")).collect();
        assert_eq!(replica.admin.install(&policy(&grants.iter().map(String::as_str).collect::<Vec<_>>())), number);
    };
    install(1);
    let session = replica.gateway.sign_in("alice");
    let (done, seen) = (AtomicBool::new(false), [0, 0, 0].map(AtomicU64::new));
    std::thread::scope(|threads| {
        for latest in &seen {
            threads.spawn(|| {
                for _ in (0..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                    let question = json!({ "session": session, "operation": "Read", "scope": LEVEL, "with": SIBLING });
                    let answer = replica.gateway.post("/v1/authorize", question).expect(200);
                    let generation = answer["stamp"]["generation"].as_u64().unwrap();
                    assert_eq!(answer["verdict"] == "Allow", generation % 2 == 1, "{answer}");
                    assert!(latest.swap(generation, Ordering::Relaxed) <= generation);
                }
            });
        }
        for number in 2..=12 {
            install(number);
            eventually("each asker sees it", || seen.iter().all(|latest| latest.load(Ordering::Relaxed) == number));
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn leaving_the_group_takes_effect_within_max_staleness() {
    let (database, ldap) = (Postgres::empty(), Slapd::start());
    let site = Site::on(&database, &format!("sessions.max_staleness = '2s'\n{}", ldap.settings()));
    let replica = site.start();
    replica.admin.install(&policy(&[LINE_1]));
    let session = replica.gateway.sign_in("alice");
    let before = replica.gateway.authorize(&session, "Read", LEVEL);
    assert_eq!(before["verdict"], "Allow");

    ldap.remove_member("operators", "alice");
    let left = std::time::Instant::now();
    eventually("the session is refused", || {
        // No Allow to a request that was sent after the bound, however slow the machine is.
        let (sent, answer) = (left.elapsed(), replica.gateway.authorize(&session, "Read", LEVEL));
        assert!(answer["verdict"] != "Allow" || sent.as_secs() < 2, "{answer} after {sent:?}");
        assert!(answer["valid_for_ms"].as_u64().unwrap() <= 2000);
        answer["reason"] == "no_grant"
            && answer["stamp"]["membership"].as_u64() > before["stamp"]["membership"].as_u64()
    });
}

#[test]
fn a_frozen_directory_makes_the_session_stale_until_it_answers_again() {
    let (database, ldap) = (Postgres::empty(), Slapd::start());
    let proxy = Proxy::start(ldap.port());
    let site =
        Site::on(&database, &format!("sessions.max_staleness = '2s'\n{}", ldap.settings_through(&[proxy.port()])));
    let replica = site.start();
    replica.admin.install(&policy(&[LINE_1, "to: 'role:Anonymous', at: uns/lobby, allow: [Read]"]));
    let (session, anonymous) = (replica.gateway.sign_in("alice"), replica.gateway.open(json!({ "cluster": "plant" })));

    proxy.freeze();
    eventually("the session is stale", || {
        let reason = replica.gateway.reason(&session, "Read", LEVEL);
        assert!(reason == "granted" || reason == "session_stale", "an outage must not read as no groups: {reason}");
        reason == "session_stale"
    });
    assert_eq!(replica.gateway.reason(&anonymous, "Read", "uns/lobby"), "granted");
    replica.gateway.try_sign_in("bob", PASSWORD).problem(503, "directory_unavailable");
    eventually("it is counted", || replica.metric("tagward_sessions_stale", &[]) == 1.0);
    assert!(replica.is_ready() && replica.metric("tagward_directory_errors_total", &[]) > 0.0);

    proxy.restore();
    eventually("it recovers", || replica.gateway.reason(&session, "Read", LEVEL) == "granted");
    assert_eq!(replica.metric("tagward_sessions_stale", &[]), 0.0);
}
