//! Many scopes in one request, and a gateway's list of its sessions.

use serde_json::{Value, json};
use tagward_testbed::{Replica, Reply, Site};

use crate::rig::{LEVEL, LOBBY, SECURED, anonymous, await_records, plant};

fn started(settings: &str) -> (Site, Replica, String) {
    let site = Site::embedded(settings);
    site.add_user("alice", &["operators"]);
    let replica = site.start();
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    (site, replica, session)
}

fn batch(replica: &Replica, session: &str, operation: &str, scopes: Value) -> Reply {
    replica.gateway.post("/v1/authorize/batch", json!({ "session": session, "operation": operation, "scopes": scopes }))
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

#[test]
fn a_malformed_item_spoils_only_itself() {
    let (_site, replica, session) = started("");
    let (deep, long) = (["a"; 65].join("/"), format!("uns/{}", "a".repeat(1025)));
    let bad =
        json!(["uns//a", "uns/../a", null, 7, [], {}, { "namespace": "uns", "area": "a", "tag": "t" }, deep, long]);
    let good = json!([LEVEL, "uns/packing", { "namespace": "uns", "area": "brewing" }, r"uns/brewing/a\/b", "nowhere"]);
    let scopes: Vec<Value> = [bad, good].iter().flat_map(|list| list.as_array().unwrap().clone()).collect();
    let answer = batch(&replica, &session, "Read", json!(scopes)).expect(200);
    let reasons = [&["invalid_scope"; 9][..], &["granted", "no_grant", "granted", "granted", "unknown_scope"]].concat();
    assert_eq!(column(&answer["results"], "reason"), json!(reasons));
    assert_eq!(
        answer["results"][0],
        json!({ "verdict": "NotGranted", "reason": "invalid_scope", "status_code": 0x8034_0000_u32 })
    );
    assert_eq!(answer["stamp"], replica.gateway.authorize(&session, "Read", LEVEL)["stamp"]);
    assert!(answer["valid_for_ms"].as_u64().unwrap() > 0);

    assert_eq!(batch(&replica, &session, "Read", json!([])).expect(200)["results"], json!([]));
    let unknown = batch(&replica, "nobody", "Read", json!([LEVEL])).expect(200);
    assert_eq!((&unknown["results"][0]["reason"], unknown.get("stamp")), (&json!("unknown_session"), None));
    assert!(batch(&replica, &session, "Reed", json!([])).problem(400, "malformed_request").starts_with("operation: "));
    assert!(batch(&replica, &session, "Read", json!(LEVEL)).problem(400, "malformed_request").starts_with("scopes: "));
}

#[test]
fn the_largest_batch_is_answered_in_order_and_one_more_is_refused() {
    let (_site, replica, session) = started("");
    let mut scopes: Vec<&str> = [LEVEL, "uns/packing"].repeat(5000);
    let answer = batch(&replica, &session, "Read", json!(scopes)).expect(200);
    assert_eq!(column(&answer["results"], "reason"), json!(["granted", "no_grant"].repeat(5000)));
    assert_eq!(replica.metric("tagward_decisions_total", &["no_grant"]), 5000.0);
    let shown = replica.gateway.post("/v1/permissions", json!({ "session": session, "scopes": scopes })).expect(200);
    assert_eq!(column(&shown["results"], "user_access_level"), json!([3, 0].repeat(5000)));
    scopes.push(LEVEL);
    for scopes in [scopes, vec!["a"; 10_001]] {
        let detail = batch(&replica, &session, "Read", json!(scopes)).problem(413, "too_large");
        assert_eq!(detail, "the request has 10001 scopes, over the limit of 10000 (limits.scopes)");
    }
}

#[test]
fn refused_reads_make_one_record_and_each_write_its_own() {
    let (_site, replica, session) = started("");
    let refused: Vec<String> = (0..100).map(|number| format!("uns/packing/{number}")).collect();
    batch(&replica, &session, "Browse", json!(refused)).expect(200);
    let record = await_records(&replica.admin, "kind=decision", 1).remove(0);
    assert_eq!(json!([record["count"], record["user"], record["scopes"]]), json!([100, "alice", refused[..5]]));

    batch(&replica, &session, "Read", json!([LEVEL])).expect(200);
    batch(&replica, &session, "Write", json!([LEVEL, "uns/brewing", LOBBY, SECURED])).expect(200);
    let records = await_records(&replica.admin, "kind=decision", 5);
    let mut writes: Vec<String> = records[1..].iter().map(|it| format!("{} {}", it["reason"], it["scope"])).collect();
    writes.sort();
    let expected =
        [("granted", "uns/brewing"), ("granted", LEVEL), ("no_grant", LOBBY), ("signature_required", SECURED)];
    assert_eq!(writes, expected.map(|(reason, scope)| format!("{reason:?} {scope:?}")));
}

#[test]
fn permissions_show_a_signed_node_as_read_only() {
    let (_site, replica, session) = started("");
    let ask = |session: &str| {
        replica
            .gateway
            .post("/v1/permissions", json!({ "session": session, "scopes": [LEVEL, SECURED, "//"] }))
            .expect(200)
    };
    let reads = ["Read", "CreateMonitoredItems", "TransferSubscriptions"];
    let shown = |operations: &[&str], mask: u32, level: u8| json!({ "operations": operations, "mask": mask, "user_access_level": level, "user_executable": false });
    let (writes, nothing) = ([&reads[..], &["Write", "WriteOperate"]].concat(), shown(&[], 0, 0));
    assert_eq!(ask(&session)["results"], json!([shown(&writes, 96, 3), shown(&reads, 32, 1), nothing]));
    assert_eq!(ask("nobody"), json!({ "refusal": "unknown_session", "results": [nothing, nothing, nothing] }));
}

#[test]
fn a_gateway_lists_its_own_open_sessions_page_by_page() {
    let (site, replica, session) = started("");
    anonymous(&replica.with_key(&site.key("another", "--role gateway")));
    let list = |query: &str| replica.gateway.get(&format!("/v1/sessions?{query}"));
    assert_eq!(column(&list("").expect(200)["sessions"], "user"), json!(["alice"]));
    replica.gateway.delete(&format!("/v1/sessions/{session}")).expect(204);
    for (id, cluster) in [("c", "plant"), ("a", "plant"), ("b", "other")] {
        replica.gateway.open(json!({ "cluster": cluster, "id": id }));
    }
    let page = |query| {
        let page = list(query).expect(200);
        json!([column(&page["sessions"], "id"), page["next"]])
    };
    assert_eq!(page("limit=2"), json!([["a", "b"], "b"]));
    assert_eq!(page("limit=2&after=b"), json!([["c"], null]));
    assert_eq!(page("limit=2&cluster=PLANT"), json!([["a", "c"], null]));
    assert_eq!(list("limit=0").problem(400, "malformed_request"), "limit: it must be from 1 to 10000");
    list("after=%00").problem(400, "malformed_request");
}
