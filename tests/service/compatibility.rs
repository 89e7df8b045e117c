//! What an earlier version wrote opens whole, and what a later one wrote is refused untouched.
//!
//! The snapshot's fixture is opened in `snapshots.rs`, and the spool's beside its code.

use std::process::Command;

use serde_json::{Value, json};
use tagward_testbed::{Postgres, Run, Site, eventually, is_kept};

use crate::{
    manual,
    rig::{LEVEL, LOBBY, anonymous, await_database, await_generation, await_log, plant},
};

const SCHEMAS: [u32; 2] = [1, 2];
/// Nothing in a fixture may expire, however old it grows.
const FOR_EVER: &str = "sessions.idle_expiry = '99y'\nretention.audit = '99y'";

fn fixture(name: &str) -> String {
    manual::read(&format!("tests/fixtures/{name}"))
}

fn sqlite(site: &Site, script: &str) -> String {
    Run::of(Command::new("sqlite3").arg("-bail").arg(site.path("data/tagward.db")), script).ok()
}

/// `tests/fixtures/write-store.sh` says what a store holds.
fn opens_whole(mut site: Site, store: &str) {
    let facts: Value = serde_json::from_str(&fixture(&format!("{store}.json"))).unwrap();
    let fact = |name: &str| facts[name].as_str().unwrap().to_owned();
    (site.admin, site.gateway) = (fact("admin"), fact("gateway"));
    site.run(&["migrate"]).ok();
    let replica = site.start();
    for (command, old) in facts["printed"].as_object().unwrap() {
        let printed = site.run_at(&replica, &command.split(' ').chain(["--json"]).collect::<Vec<_>>()).ok();
        let new = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
        assert!(is_kept(old, &new), "{command} printed {new} and not {old}");
    }
    site.write("heads.txt", &fact("heads"));
    site.run_at(&replica, &["audit", "verify", "--heads", "heads.txt"]).ok();
    assert_eq!(replica.admin.try_install(&fixture("policy-1.yaml")).expect(200)["generation"], 2);

    // The zone that gives this is in the session's stored channel.
    eventually("the session is served", || replica.gateway.reason("open", "Write", LEVEL) == "granted");
    let reopen = json!({ "cluster": "plant", "id": "closed" });
    replica.gateway.post("/v1/sessions", reopen).problem(409, "session_exists");
    replica.with_key(&fact("revoked")).get("/v1/sessions").problem(401, "invalid_key");
    replica.gateway.sign_in("alice");
    assert_eq!(replica.admin.install(&plant("packing")), 3);
}

#[test]
fn a_postgresql_store_of_each_schema_opens_whole() {
    for schema in SCHEMAS {
        let database = Postgres::empty();
        let site = Site::on(&database, FOR_EVER);
        database.restore(&fixture(&format!("store-{schema}/postgres.sql")));
        opens_whole(site, &format!("store-{schema}/postgres"));
    }
}

#[test]
fn an_embedded_store_of_each_schema_opens_whole() {
    for schema in SCHEMAS {
        let site = Site::embedded(FOR_EVER);
        std::fs::remove_dir_all(site.path("data")).and_then(|()| std::fs::create_dir(site.path("data"))).unwrap();
        sqlite(&site, &fixture(&format!("store-{schema}/sqlite.sql")));
        opens_whole(site, &format!("store-{schema}/sqlite"));
    }
}

#[test]
fn a_policy_of_version_1_opens_whole() {
    let (site, text) = (Site::embedded(""), fixture("policy-1.yaml"));
    let replica = site.start();
    // Installing runs its tests, and replicas of different versions compare the digest.
    assert_eq!(replica.admin.try_install(&text).expect(201)["digest"], "eb84f5683cfe2a4233f10138325ead8a");
    let (_, rows) = text.split_once("version: 1\n").unwrap();
    assert_eq!(site.run_at(&replica, &["export"]).ok(), rows);

    let refusal = replica.admin.try_install(&text.replace("version: 1\n", "version: 2\n")).expect(422);
    let message = "the policy is of version 2, and this tagward reads version 1: upgrade tagward";
    assert_eq!(refusal["faults"][0]["message"], message);
}

const SHUT_OUT: &str = "UPDATE schema_version SET version = 99, oldest_binary = 98";

fn is_refused_untouched(site: &Site, dump: impl Fn() -> String) {
    let before = dump();
    for command in ["serve", "migrate", "keys create late --role admin", "users remove alice"] {
        let run = site.run(&command.split(' ').collect::<Vec<_>>());
        let said = run.err.contains("needs a tagward built for version 98 or later");
        assert!(run.code == 2 && said, "{command}: {run:?}");
    }
    assert!(dump() == before, "the store was changed");
}

#[test]
fn a_replica_rides_through_a_later_migration_until_one_shuts_it_out() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    let running = site.start();
    let visitor = anonymous(&running.gateway);
    database.sql("ALTER TABLE sessions ADD later text; ALTER TABLE grants ADD later text; UPDATE schema_version SET version = 99");
    let restarted = site.start_with(&[("DATA_DIR", "second")]);
    await_generation(&running, restarted.admin.install(&plant("brewing")));
    assert_eq!(restarted.gateway.reason(&anonymous(&running.gateway), "Read", LOBBY), "granted");
    restarted.stop();

    database.sql(SHUT_OUT);
    await_database(&running, false);
    await_log(&running, "upgrade tagward");
    // pg_dump fences each dump with a random word.
    let dump = || database.dump().lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n");
    assert_eq!(running.gateway.reason(&visitor, "Read", LOBBY), "granted");
    running.admin.try_install(&plant("packing")).problem(503, "store_unavailable");
    drop(running);
    is_refused_untouched(&site, dump);
}

#[test]
fn an_embedded_store_that_shuts_this_binary_out_is_left_untouched() {
    let site = Site::embedded("");
    sqlite(&site, SHUT_OUT);
    is_refused_untouched(&site, || sqlite(&site, ".dump"));
}
