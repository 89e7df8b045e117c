//! The value, the outcome and the signatures' meaning in the audit record of a write or a call.

use serde_json::{Value, json};
use tagward_client::{
    Mirror,
    Operation::{Call, Read, Write},
    Reason, Session, SignedBy, WriteRequest,
};
use tagward_testbed::{PASSWORD, Replica, Site, Slapd};

use crate::{
    client::{as_user, at, client, cluster, wait},
    console::Browser,
    rig::{LEVEL, Rig, SECURED, VERIFIED, await_database, await_records, plant, records, signed},
};

const BAD_OUT_OF_RANGE: u32 = 0x803C_0000;
const REPORTED: &str = "reported by the gateway's mirror";

/// A service with Alice's session on a mirror.
fn with_mirror() -> (Site, Replica, Mirror, Session) {
    let site = Site::embedded("");
    site.add_user("alice", &["operators"]);
    let (key, replica) = (site.key("mirror", "--role gateway --mirror"), site.start());
    replica.admin.install(&plant("brewing"));
    let mirror = wait(Mirror::connect(client(&[replica.port()], &key), cluster())).unwrap();
    let alice = wait(mirror.open(as_user("alice"))).unwrap();
    (site, replica, mirror, alice)
}

fn keys(record: &Value, names: &str) -> Value {
    names.split(' ').map(|name| record[name].clone()).collect()
}

#[test]
fn a_mirror_records_the_value_of_allowed_and_refused_writes_and_a_prompt_outcome() {
    let (site, replica, mirror, alice) = with_mirror();
    let (level, kettle) = (at(LEVEL), at("uns/brewing/line-1/kettle"));
    alice.authorize_write(WriteRequest::new(Write, &level, 72.5)).unwrap().finish(BAD_OUT_OF_RANGE);
    let call = WriteRequest::new(Call, &level, "[1, \"two\"]").with(&kettle);
    assert_eq!(alice.authorize_write(call).unwrap_err(), Reason::NoGrant);
    let denied_elsewhere = WriteRequest::new(Write, &level, "x".repeat(100_000)).checked(Reason::Denied);
    assert_eq!(alice.authorize_write(denied_elsewhere).unwrap_err(), Reason::Denied);
    alice.authorize_write(WriteRequest::new(Read, &level, "not a write")).unwrap().finish(0);
    wait(mirror.flush()).unwrap();

    let mut found = await_records(&replica.admin, "kind=decision&user=alice", 3);
    found.sort_by_key(|record| record["reason"].to_string());
    let found: Value = found.iter().map(|it| keys(it, "reason value with upstream_status write_id detail")).collect();
    let expected = json!([
        ["denied", "x".repeat(4093) + "…", null, null, null, REPORTED],
        ["granted", "72.5", null, BAD_OUT_OF_RANGE, null, REPORTED],
        ["no_grant", "[1, \"two\"]", "uns/brewing/line-1/kettle", null, null, REPORTED],
    ]);
    assert_eq!(found, expected);
    let table = site.run_at(&replica, &["audit"]).ok();
    assert!(table.contains("value \"72.5\"; upstream status Bad (0x803C0000)") && table.len() < 4000, "{table}");
    let csv = site.run_at(&replica, &["audit", "--format", "csv"]).ok();
    assert!(csv.contains(",detail,value,upstream_status,") && csv.contains(",72.5,0x803C0000,"), "{csv}");
}

#[test]
fn a_write_is_recorded_though_its_outcome_comes_late_or_never() {
    let (_site, replica, mirror, alice) = with_mirror();
    let level = at(LEVEL);
    let write = |value: &str| alice.authorize_write(WriteRequest::new(Write, &level, value)).unwrap();
    let (late, never) = (write("late"), write("never"));
    drop(write("dropped"));
    // Nothing is flushed: the records go by themselves.
    let found = await_records(&replica.admin, "verdict=Allow", 3);
    assert!(found.iter().all(|record| record["write_id"].is_string() && record["upstream_status"].is_null()));
    let id = |value: &str| &found.iter().find(|record| record["value"] == value).unwrap()["write_id"];
    assert!(id("late") != id("never") && id("never") != id("dropped"));

    late.finish(0);
    drop(never);
    wait(mirror.flush()).unwrap();
    let all = await_records(&replica.admin, "kind=decision", 4);
    let outcome = all.iter().find(|record| record["reason"] == "outcome").unwrap();
    let expected = json!([null, "alice", "Write", LEVEL, id("late"), 0, null]);
    assert_eq!(keys(outcome, "verdict user operation scope write_id upstream_status value"), expected);

    // The record reaches the service before the session's close, so it still has its user.
    let _pending = write("at the close");
    wait(alice.close()).unwrap();
    await_records(&replica.admin, "verdict=Allow&user=alice", 4);
    assert_eq!(mirror.status().unreported, 0);
}

#[test]
fn a_mirrors_signed_write_is_stored_before_it_is_sent_and_its_outcome_follows() {
    let (_site, replica, mirror, alice) = with_mirror();
    let (secured, level, mut signature) = (at(SECURED), at(LEVEL), SignedBy::new("alice", PASSWORD));
    signature.meaning = Some("Performed".into());
    let sign = |write| wait(alice.authorize_signed_write(write, signature.clone(), None));
    let pending = sign(WriteRequest::new(Write, &secured, true).checked(Reason::SignatureRequired)).unwrap();
    let first = records(&replica.admin, "kind=decision").remove(0);
    let expected = json!(["Allow", "true", "Performed", null]);
    assert_eq!(keys(&first, "verdict value signer_meaning signer_full_name"), expected);
    pending.finish(0);
    wait(mirror.flush()).unwrap();
    let all = await_records(&replica.admin, "kind=decision", 2);
    let outcome = all.iter().find(|record| record["reason"] == "outcome").unwrap();
    assert_eq!(keys(outcome, "write_id upstream_status"), json!([first["write_id"].as_str().unwrap(), 0]));

    // The service would check no password for `level`, so that cannot stand in for a path that needs a signature.
    for (scope, checked) in [(&level, Reason::SignatureRequired), (&secured, Reason::Denied)] {
        assert_eq!(sign(WriteRequest::new(Write, scope, 1).checked(checked)).unwrap_err().reason(), Some(checked));
    }
}

#[test]
fn a_signed_record_says_what_was_signed_why_and_by_whom_even_through_the_spool() {
    let rig = Rig::new("");
    let modify = |user, change| {
        rig.ldap.apply(&format!("dn: uid={user},ou=people,{}\nchangetype: modify\n{change}\n", Slapd::BASE))
    };
    modify("alice", "add: displayName\ndisplayName: Alice <Liddell>");
    modify("bob", "replace: cn\ncn: Bob Cratchit");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let mut request = signed(&replica.gateway.sign_in("alice"), "end of batch");
    (request["scope"], request["value"]) = (json!(VERIFIED), json!("<b>\0\n=1"));
    request["signature"]["meaning"] = json!("Performed");
    request["verifier"] = json!({ "user": "bob", "password": PASSWORD, "meaning": "Approved" });
    rig.cut_database(&replica);
    assert_eq!(replica.gateway.post("/v1/authorize", request.clone()).expect(200)["reason"], "granted");
    rig.to_database.restore();
    await_database(&replica, true);
    request["verifier"]["password"] = json!("wrong");
    assert_eq!(replica.gateway.post("/v1/authorize", request).expect(200)["reason"], "invalid_signature");

    let found = await_records(&replica.admin, "kind=decision", 2);
    let names = "value signer_full_name signer_meaning verifier_full_name verifier_meaning detail";
    let expected =
        |verifier, detail| json!(["<b>\u{fffd}\n=1", "Alice <Liddell>", "Performed", verifier, "Approved", detail]);
    assert_eq!(
        [keys(&found[0], names), keys(&found[1], names)],
        [expected(Some("Bob Cratchit"), None), expected(None, Some("verifier: the password is wrong"))]
    );
    let table = rig.site.run_at(&replica, &["audit"]).ok();
    assert!(table.contains("signed by alice, Alice <Liddell>, as Performed (end of batch)"), "{table}");
    let page = Browser::signed_in(&replica, &[("key", &rig.site.admin)]).get("/audit").text;
    for shown in ["&lt;b&gt;", "Alice &lt;Liddell&gt;", "Bob Cratchit", "Approved"] {
        assert!(page.contains(shown) && !page.contains("signer_meaning"), "{shown} is not in {page}");
    }

    rig.site.run_at(&replica, &["audit", "verify"]).ok();
    rig.database.sql("SET session_replication_role = replica; UPDATE audit SET detail = replace(detail, '=1', '=2')");
    assert_eq!(rig.site.run_at(&replica, &["audit", "verify"]).code, 1);
}

#[test]
fn a_value_is_bounded_recorded_only_for_a_write_and_never_a_password() {
    let (_site, replica, _mirror, _alice) = with_mirror();
    let session = replica.gateway.sign_in("alice");
    let ask = |operation: &str, scope: &str, value: Value| {
        let request = json!({ "session": session, "operation": operation, "scope": scope, "value": value });
        replica.gateway.post("/v1/authorize", request)
    };
    assert_eq!(ask("Write", LEVEL, json!("\u{1}".repeat(70_000))).expect(200)["reason"], "granted");
    assert_eq!(ask("Read", "uns/packing", json!("5")).expect(200)["reason"], "no_grant");
    for value in [json!(5), json!(null), json!(["5"])] {
        assert!(ask("Write", LEVEL, value).problem(400, "malformed_request").starts_with("value: "));
    }
    let refusal = |change: &dyn Fn(&mut Value)| {
        let mut request = signed(&session, "");
        change(&mut request);
        replica.gateway.post("/v1/authorize", request).problem(400, "malformed_request")
    };
    let arguments = json!(format!("[\"valve\", true, \"alice\", \"{PASSWORD}\"]"));
    assert_eq!(refusal(&|it| it["value"] = arguments.clone()), "value: it contains a signer's password");
    let detail = refusal(&|it| it["signature"]["meaning"] = json!(PASSWORD));
    assert_eq!(detail, "signature.meaning: it contains a signer's password");
    let detail = refusal(&|it| it["signature"]["meaning"] = json!("x".repeat(257)));
    assert!(detail.starts_with("signature.meaning: it is over 256 bytes"), "{detail}");

    let values: Vec<_> =
        await_records(&replica.admin, "kind=decision", 2).iter().map(|it| it["value"].clone()).collect();
    assert!(values.contains(&json!("\u{1}".repeat(4093) + "…")) && values.contains(&json!(null)));
}

#[test]
fn a_report_with_a_faulty_write_or_outcome_is_refused_whole() {
    let site = Site::embedded("");
    let (key, replica) = (site.key("mirror", "--role gateway --mirror"), site.start());
    let decision = |operation: &str, reason: &str| {
        json!({
            "session": "s", "opening": "1", "operation": operation, "scopes": [LEVEL], "reason": reason, "count": 1,
            "ms_ago": 0,
        })
    };
    let (allowed, refused) = (decision("Write", "granted"), decision("Write", "denied"));
    let report = |list: &str, items: Value| {
        replica.with_key(&key).post("/v1/clusters/plant/reports", json!({ "decisions": [allowed], list: items }))
    };
    let cases = [
        ("writes", json!({ "decision": decision("Read", "granted") }), "its operation is not of class write"),
        ("writes", json!({ "decision": refused, "upstream_status": 0 }), "a refused write has no upstream_status"),
        ("outcomes", json!({ "decision": allowed, "write_id": "1" }), "it needs write_id and upstream_status"),
        ("outcomes", json!({ "decision": allowed, "upstream_status": 0 }), "it needs write_id and upstream_status"),
    ];
    for (list, item, fault) in cases {
        assert_eq!(report(list, json!([item])).problem(400, "malformed_request"), format!("{list}[0]: {fault}"));
    }
    report("writes", json!(vec![json!({ "decision": allowed }); 1000])).problem(413, "too_large");
    assert_eq!(records(&replica.admin, "kind=decision"), [] as [Value; 0]);
}
