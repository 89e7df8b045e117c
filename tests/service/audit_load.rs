//! The audit trail behind a slow link, and under a burst of writes.

use serde_json::{Value, json};
use tagward_testbed::{Api, eventually};

use crate::rig::{LEVEL, Rig, await_database, plant, sign, soak};

/// Has `count` writes allowed in one batch.
fn write_batch(gateway: &Api, session: &str, count: usize) {
    let scopes: Vec<_> = (0..count).map(|n| format!("uns/brewing/line-1/kettle-{n}/setpoint")).collect();
    let request = json!({ "session": session, "operation": "Write", "scopes": scopes });
    let answer = gateway.post("/v1/authorize/batch", request).expect(200);
    assert!(answer["results"].as_array().unwrap().iter().all(|result| result["verdict"] == "Allow"));
}

#[test]
fn a_backlog_drains_through_a_slow_link_and_a_signed_write_goes_before_it() {
    let rig = Rig::new("database.timeout = '3s'");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    let writes = || rig.count("audit WHERE verdict = 'Allow' AND signer IS NULL");
    rig.to_database.set_delay(std::time::Duration::from_millis(10));
    rig.to_database.set_bandwidth(Some(4_000_000));
    write_batch(&replica.gateway, &session, 6000);
    eventually("the writes are in the trail", || writes() >= 6000);

    // This backlog would take minutes.
    rig.cut_database(&replica);
    write_batch(&replica.gateway, &session, 6000);
    eventually("it is in the spool", || replica.metric("tagward_audit_spool_bytes", &[]) > 1e6);
    rig.to_database.set_bandwidth(Some(100_000));
    rig.to_database.restore();
    await_database(&replica, true);
    eventually("it begins to drain", || writes() > 6000);
    assert_eq!(sign(&replica.gateway, &session, "urgent").expect(200)["verdict"], "Allow");
    rig.site.key("leaver", "--role gateway");
    rig.site.run(&["keys", "revoke", "leaver"]).ok();
    eventually("the signed write is in the trail", || rig.count("audit WHERE signer IS NOT NULL") > 0);
    assert!(writes() < 12_000, "it waited for the backlog");

    rig.to_database.set_bandwidth(None);
    eventually("the spool is empty", || replica.metric("tagward_audit_spool_bytes", &[]) == 0.0);
    assert_eq!((writes(), rig.count("audit WHERE signer IS NOT NULL OR kind = 'gap'")), (12_000, 1));
    rig.site.run_at(&replica, &["audit", "verify"]).ok();
}

#[test]
fn a_burst_by_any_way_in_goes_to_the_spool_while_the_database_is_silent() {
    let rig = Rig::new("audit.queue_bytes = 20000");
    let key = rig.site.key("mirror", "--role gateway --mirror");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let gateway = replica.with_key(&key);
    let session = gateway.sign_in("alice");
    let (rounds, session) = (2 * soak(), &session);
    let report = json!({ "decisions": vec![json!({
        "session": session, "opening": "0", "operation": "Write", "scopes": [LEVEL], "reason": "granted", "count": 1,
        "ms_ago": 0,
    }); 1000] });
    let evaluations = json!({
        "subject": { "type": "session", "id": session },
        "action": { "name": "write" },
        "evaluations": vec![json!({ "resource": { "type": "uns", "id": "brewing/line-1" } }); 1000],
    });
    let post = |path, body: &Value, status| _ = gateway.post(path, body.clone()).expect(status);
    let ways: [&(dyn Fn() + Sync); 5] = [
        &|| (0..100).for_each(|_| assert_eq!(gateway.reason(session, "Write", LEVEL), "granted")),
        // A small batch is decided on the request's thread, and a large one on a worker.
        &|| write_batch(&gateway, session, 200),
        &|| write_batch(&gateway, session, 2700),
        &|| post("/v1/clusters/plant/reports", &report, 204),
        &|| post("/access/v1/evaluations", &evaluations, 200),
    ];
    rig.to_database.freeze();
    std::thread::scope(|threads| {
        for way in ways {
            threads.spawn(move || (0..rounds).for_each(|_| way()));
        }
    });
    assert_eq!(replica.metric("tagward_audit_dropped_total", &[]), 0.0);

    rig.to_database.restore();
    let writes = || rig.count("audit WHERE verdict = 'Allow'");
    eventually("all are in the trail", || writes() >= rounds as u64 * 5000);
    eventually("the spool is empty", || replica.metric("tagward_audit_spool_bytes", &[]) == 0.0);
    assert_eq!((writes(), rig.count("audit WHERE kind = 'gap'")), (rounds as u64 * 5000, 0));
}
