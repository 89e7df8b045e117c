//! What the audit trail records, and that it keeps it through faults.

use std::time::Instant;

use serde_json::{Value, json};
use tagward_testbed::{PASSWORD, eventually};

use crate::rig::{
    LEVEL, Rig, SECURED, VERIFIED, await_database, await_log, await_records, plant, records, sign, signed,
};

/// These fields of each record, with `-` for one that it lacks.
fn columns(records: &[Value], fields: &[&str]) -> Vec<String> {
    let row =
        |record: &Value| fields.iter().map(|field| record[field].as_str().unwrap_or("-")).collect::<Vec<_>>().join(" ");
    records.iter().map(row).collect()
}

#[test]
fn sign_ins_refusals_writes_and_changes_are_recorded_but_reads_only_if_asked() {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    let (admin, gateway) = (&replica.admin, &replica.gateway);
    admin.install(&plant("brewing"));
    admin.install(&plant("packing"));
    admin.post("/v1/clusters/plant/rollback", json!({ "to": 1 })).expect(201);
    rig.site.run(&["keys", "rotate", "gateway"]).ok();
    let changes = records(admin, "kind=admin");
    assert_eq!(
        columns(&changes, &["operation"]),
        ["create_key", "create_key", "install", "install", "rollback", "rotate_key"]
    );
    assert_eq!(columns(&changes[4..5], &["gateway", "cluster", "detail"]), ["admin plant rollback to generation 1"]);
    assert!(changes[5]["gateway"].as_str().unwrap().starts_with("command line ("));

    gateway.try_sign_in("Bob", "a wrong guess").problem(403, "invalid_credentials");
    let session = gateway.sign_in("ALICE");
    assert_eq!(gateway.reason(&session, "Read", LEVEL), "granted");
    let stamp = gateway.authorize(&session, "Write", LEVEL)["stamp"].clone();
    gateway.authorize(&session, "Write", "uns/packing");
    gateway.authorize("nobody's", "Call", LEVEL);
    let fields = ["gateway", "user", "operation", "scope", "verdict", "reason"];
    let decisions = await_records(admin, "kind=decision", 3);
    assert_eq!(
        columns(&decisions, &fields),
        [
            format!("gateway alice Write {LEVEL} Allow granted"),
            "gateway alice Write uns/packing NotGranted no_grant".into(),
            format!("gateway - Call {LEVEL} NotGranted unknown_session"),
        ]
    );
    assert_eq!((&decisions[0]["stamp"], &decisions[0]["session"]), (&stamp, &json!(session)));
    assert_eq!(rig.count("audit WHERE at NOT BETWEEN now() - interval '1 hour' AND now()"), 0);
    assert_eq!(columns(&records(admin, "kind=sign_in"), &fields), ["gateway alice - - - -"]);
    assert_eq!(columns(&records(admin, "kind=sign_in_failed"), &fields), ["gateway Bob - - - invalid_credentials"]);

    let mut write = signed(&session, "draining");
    (write["scope"], write["verifier"]) =
        (json!(VERIFIED), json!({ "user": "BOB", "password": PASSWORD, "comment": "seen" }));
    assert_eq!(gateway.post("/v1/authorize", write).expect(200)["verdict"], "Allow");
    let record = &await_records(admin, &format!("scope={VERIFIED}"), 1)[0];
    assert_eq!(
        json!([record["signer"], record["verifier"]]),
        json!([{ "user": "alice", "comment": "draining" }, { "user": "bob", "comment": "seen" }])
    );
    let all = rig.database.sql("SELECT audit::text FROM audit");
    assert!(!all.contains(PASSWORD) && !all.contains("a wrong guess"));

    let thorough = rig.start("b", &[("AUDIT__ALLOWED_READS", "true")]);
    thorough.gateway.authorize(&session, "Read", "uns/brewing/line-2");
    assert_eq!(
        columns(&await_records(admin, "scope=uns/brewing/line-2", 1), &["operation", "verdict"]),
        ["Read Allow"]
    );
}

#[test]
fn refused_reads_are_merged_and_refused_writes_never() {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let (session, began) = (replica.gateway.sign_in("alice"), Instant::now());
    for (operation, count) in [("Read", 100), ("Write", 10)] {
        (0..count).for_each(|n| _ = replica.gateway.authorize(&session, operation, &format!("uns/{operation}/{n}")));
    }
    let seconds = began.elapsed().as_secs() as usize + 1;
    await_records(&replica.admin, "scope=uns/Write", 10);
    let reads = || records(&replica.admin, "scope=uns/Read");
    eventually("all are counted", || reads().iter().map(|it| it["count"].as_u64().unwrap()).sum::<u64>() == 100);
    let reads = reads();
    assert!(reads.len() <= seconds + 1, "{} records in {seconds} s", reads.len());
    let merged = reads.iter().find(|record| record["count"].as_u64() > Some(5)).unwrap();
    assert_eq!((merged["scopes"].as_array().unwrap().len(), &merged["scopes"][0]), (5, &merged["scope"]));
}

#[test]
fn a_signed_write_outlives_kill_9_while_the_database_is_away() {
    let rig = Rig::new("");
    let first = rig.start("a", &[]);
    first.admin.install(&plant("brewing"));
    let session = first.gateway.sign_in("alice");
    rig.cut_database(&first);
    first.gateway.authorize(&session, "Write", LEVEL);
    eventually("it waits on disk", || first.metric("tagward_audit_spool_bytes", &[]) > 0.0);
    assert!(first.metric("tagward_audit_backlog", &[]) > 0.0);
    assert_eq!(sign(&first.gateway, &session, "last words").expect(200)["verdict"], "Allow");
    drop(first);
    assert_eq!(rig.count("audit WHERE signer IS NOT NULL"), 0);

    rig.to_database.restore();
    let second = rig.start("a", &[]);
    assert_eq!(await_records(&second.admin, &format!("scope={SECURED}"), 1)[0]["signer"]["comment"], "last words");
    let gaps = await_records(&second.admin, "kind=gap", 1);
    assert_eq!(
        gaps[0]["detail"],
        "the replica did not stop cleanly, so records that were still in its memory are lost"
    );
    eventually("the spool is empty", || second.metric("tagward_audit_spool_bytes", &[]) == 0.0);

    // A clean stop loses nothing, and says nothing.
    second.gateway.authorize(&session, "Read", "uns/last");
    second.stop();
    let third = rig.start("a", &[]);
    rig.site.run_at(&third, &["audit", "verify"]).ok();
    third.stop();
    assert_eq!(["scope = 'uns/last'", "kind = 'gap'"].map(|it| rig.count(&format!("audit WHERE {it}"))), [1, 1]);
}

#[test]
fn a_full_spool_drops_with_a_gap_record_and_then_refuses_signed_writes() {
    let rig = Rig::new("audit.spool_bytes = 10000");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    await_records(&replica.admin, "kind=sign_in", 1);
    rig.cut_database(&replica);
    let mut events = 0;
    eventually("records are dropped", || {
        (0..10).for_each(|_| assert_eq!(replica.gateway.reason(&session, "Write", LEVEL), "granted"));
        events += 10;
        replica.metric("tagward_audit_dropped_total", &[]) > 0.0
    });
    await_log(&replica, "without the database, audit records are dropped and signed writes refused");
    let replies = (0..50).map(|_| sign(&replica.gateway, &session, "room is kept for this"));
    let (allowed, refused) = replies.enumerate().find(|(_, reply)| reply.status != 200).unwrap();
    let detail = refused.problem(503, "audit_unavailable");
    assert_eq!(detail, "the write is not allowed: the audit spool is full (10000 bytes)");
    assert!(allowed > 0);

    rig.to_database.restore();
    await_database(&replica, true);
    await_records(&replica.admin, &format!("verdict=Allow&scope={SECURED}"), allowed);
    let sum = |kinds| rig.database.sql(&format!("SELECT sum(count) FROM audit WHERE kind IN ({kinds})"));
    eventually("every event is accounted for", || sum("'decision', 'gap'") == (events + allowed + 1).to_string());
    assert_eq!(sum("'gap'"), replica.metric("tagward_audit_dropped_total", &[]).to_string());
}

#[test]
fn a_record_that_is_larger_than_the_queue_is_kept() {
    let rig = Rig::new("audit.queue_bytes = 2000");
    let (replica, session) = (rig.start("a", &[]), "s".repeat(3000));
    assert_eq!(replica.gateway.reason(&session, "Write", LEVEL), "unknown_session");
    assert_eq!(await_records(&replica.admin, "kind=decision", 1)[0]["session"], session);
    assert_eq!(replica.metric("tagward_audit_dropped_total", &[]), 0.0);
}

#[test]
fn a_write_that_comes_to_need_no_signature_does_not_name_an_unproven_signer() {
    let rig = Rig::new("");
    let first = rig.start("a", &[]);
    first.admin.install(&plant("brewing"));
    let session = first.gateway.sign_in("alice");
    // It has no connection to the directory yet, so the first shows that the signature is being checked.
    let (replica, before) = (rig.start("b", &[]), rig.to_ldap.connections());
    let mut write = signed(&session, "not Bob's words");
    (write["signature"]["user"], write["signature"]["password"]) = (json!("bob"), json!("wrong"));
    rig.to_ldap.freeze();
    std::thread::scope(|threads| {
        let answer = threads.spawn(|| replica.gateway.post("/v1/authorize", write).expect(200));
        eventually("the directory is asked", || rig.to_ldap.connections() > before);
        replica.admin.install(&plant("brewing").replace("SecuredWrite", "Operate"));
        rig.to_ldap.restore();
        assert_eq!(answer.join().unwrap()["verdict"], "Allow");
    });
    let record = &await_records(&replica.admin, "verdict=Allow", 1)[0];
    assert_eq!((&record["user"], record.get("signer")), (&json!("alice"), None));
}
