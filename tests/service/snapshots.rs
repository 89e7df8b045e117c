//! A replica starts while PostgreSQL is away.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use serde_json::json;
use tagward_testbed::{Replica, eventually};

use crate::{
    machine::Machine,
    rig::{LEVEL, LOBBY, Rig, anonymous, await_database, await_generation, await_log, plant},
};

fn files(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    files(from).iter().for_each(|file| _ = fs::copy(file, to.join(file.file_name().unwrap())).unwrap());
}

/// Leaves a snapshot in the data directory `a`, and cuts the database off.
fn with_snapshot() -> Rig {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    replica.stop();
    rig.to_database.cut();
    rig
}

#[track_caller]
fn assert_not_ready(replica: &Replica) {
    await_log(replica, "cannot poll the database: not ready until it answers, since there is no snapshot");
    let detail = replica.with_key("").get("/readyz").problem(503, "not_ready");
    assert_eq!(detail, "it has not loaded its keys and policies from the database or a snapshot");
}

#[test]
fn it_serves_what_was_last_acknowledged_but_no_admin_route() {
    let rig = Rig::new("");
    let (revoked, first) = (rig.site.key("revoked", "--role gateway"), rig.start("a", &[]));
    first.admin.install(&plant("packing"));
    rig.site.run(&["keys", "revoke", "revoked"]).ok();
    eventually("the key is revoked", || first.with_key(&revoked).get("/v1/sessions/none").status == 401);
    first.admin.install(&plant("brewing"));
    drop(first);
    rig.to_database.cut();
    let saved =
        files(&rig.site.path("a/snapshot")).iter().map(|file| fs::read_to_string(file).unwrap()).collect::<String>();
    assert!(!saved.contains(&rig.site.gateway) && !saved.contains(&rig.site.admin));

    let replica = rig.start("a", &[]);
    let session = replica.gateway.sign_in("alice");
    let answer = replica.gateway.authorize(&session, "Read", LEVEL);
    assert_eq!((&answer["reason"], &answer["stamp"]["generation"]), (&json!("granted"), &json!(2)));
    replica.with_key(&revoked).get("/v1/sessions/none").problem(401, "invalid_key");
    for route in ["/v1/clusters", "/v1/clusters/plant/generations/2", "/v1/audit"] {
        replica.admin.get(route).problem(503, "store_unavailable");
    }
    replica.admin.post("/v1/clusters/plant/simulate", json!({ "checks": [] })).problem(503, "store_unavailable");

    let other = rig.start_direct("other");
    let number = other.admin.install(&plant("packing"));
    rig.to_database.restore();
    await_generation(&replica, number);
    eventually("its session is everyone's", || other.gateway.reason(&session, "Read", LEVEL) == "no_grant");
    assert_eq!(replica.gateway.reason(&session, "Read", LEVEL), "no_grant");
}

#[test]
fn no_restart_resets_its_age() {
    let rig = with_snapshot();
    // The earliest and the latest that the end of the bound can be, by one answer.
    let end = |replica: &Replica| {
        let (session, sent) = (anonymous(&replica.gateway), Instant::now());
        let left = replica.gateway.authorize(&session, "Read", LOBBY)["valid_for_ms"].as_u64().unwrap();
        (sent + Duration::from_millis(left), Instant::now() + Duration::from_millis(left + 1))
    };
    let mut latest = Instant::now() + Duration::from_secs(24 * 3600);
    for stop in [Replica::stop, drop, Replica::stop] {
        let replica = rig.start("a", &[]);
        let (earliest, next) = end(&replica);
        assert!(earliest <= latest, "it has gained {:?}", earliest - latest);
        latest = next;
        stop(replica);
    }

    let replica = rig.launch("a", &[("POLICY__MAX_STALENESS", "50ms")]);
    await_log(&replica, "serving what was last loaded");
    assert_eq!(replica.gateway.reason(&anonymous(&replica.gateway), "Read", LOBBY), "policy_stale");
    assert!(!replica.is_ready());
}

#[test]
fn a_damaged_one_is_refused_until_the_database_replaces_it() {
    let rig = with_snapshot();
    let [policy, state] = files(&rig.site.path("a/snapshot")).try_into().unwrap();
    let policy = policy.file_name().unwrap().to_str().unwrap();
    let (missing, whole) = (format!("its file {policy} is missing or damaged"), fs::read_to_string(state).unwrap());
    let rows = fs::read_to_string(rig.site.path("a/snapshot").join(policy)).unwrap();
    let harms = [
        ("state", Some(whole.replace("\"number\":1", "\"number\":2")), "it is damaged"),
        ("state", Some(String::new()), "it is damaged"),
        (policy, Some(rows.replace("uns/lobby", "uns")), &missing),
        (policy, None, &missing),
    ];
    let refuse = |(number, (file, text, cause)): (usize, (&str, Option<String>, &str))| {
        let dir = rig.site.path(format!("{number}/snapshot"));
        copy(&rig.site.path("a/snapshot"), &dir);
        text.map_or_else(|| fs::remove_file(dir.join(file)), |text| fs::write(dir.join(file), text)).unwrap();
        let replica = rig.launch(&number.to_string(), &[]);
        await_log(&replica, &format!("refusing the snapshot: {cause}"));
        assert_not_ready(&replica);
        assert_eq!(replica.metric("tagward_snapshot_errors_total", &[]), 1.0);
        replica
    };
    let replica = harms.into_iter().enumerate().map(refuse).reduce(|_, later| later).unwrap();
    replica.gateway.post("/v1/sessions", json!({ "cluster": "plant" })).problem(503, "not_ready");

    rig.to_database.restore();
    replica.wait_until_ready();
    replica.stop();
    rig.to_database.cut();
    await_generation(&rig.start("3", &[]), 1);
}

#[test]
fn one_that_is_dated_in_the_future_is_refused() {
    let rig = with_snapshot();
    let machine = Machine::new(&rig.site, "a");
    machine.set_clock("-1h");
    let replica = Replica::launch(machine.host(rig.serve("a", &[])), &rig.site);
    await_log(&replica, "refusing the snapshot: it is dated in the future: check the clock");
    assert_not_ready(&replica);
}

#[test]
fn one_that_is_deleted_under_a_running_replica_is_written_again_whole() {
    let rig = Rig::new("");
    let first = rig.start("a", &[("POLICY__MAX_STALENESS", "2s")]);
    first.admin.install(&plant("brewing"));
    let dir = rig.site.path("a/snapshot");
    fs::rename(&dir, rig.site.path("deleted")).unwrap();
    eventually("it is back", || dir.join("state").exists());
    await_database(&first, true);
    first.stop();
    rig.to_database.cut();
    let replica = rig.start("a", &[]);
    assert_eq!(replica.gateway.reason(&anonymous(&replica.gateway), "Read", LOBBY), "granted");
}

/// A new version must start from what the one before left, since an upgrade can meet an outage.
#[test]
fn one_of_format_1_opens_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/snapshot-1");
    let rig = Rig::new("policy.max_staleness = '99y'");
    rig.to_database.cut();
    copy(&fixture, &rig.site.path("a/snapshot"));
    let replica = rig.start("a", &[]);
    let gateway = replica.with_key("tw_23e88f0faa7cc0de3116eb2538ba8c2c105172c564bcc2730c1a38430cd63f29");
    let session = gateway.open(json!({ "cluster": "plant", "user": "alice", "channel": { "zones": ["Floor"] } }));
    let answer = gateway.authorize(&session, "Read", LEVEL);
    assert_eq!(
        (&answer["stamp"]["generation"], &answer["stamp"]["digest"]),
        (&json!(2), &json!("9695364f5665989e13bf2da208549232"))
    );
    let reasons = ["level", "valve", "drain"]
        .map(|tag| gateway.reason(&session, "Write", &format!("uns/brewing/line-1/kettle/{tag}")));
    assert_eq!(reasons, ["granted", "signature_required", "denied"]);
    gateway.post("/v1/sessions", json!({ "cluster": "depot" })).problem(403, "forbidden");
    assert_eq!(replica.metric("tagward_generation", &["depot"]), 1.0);
}
