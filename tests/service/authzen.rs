//! OpenID AuthZEN 1.0, to the Core levels of its certification scenario.

use serde_json::{Value, json};
use tagward_testbed::{Api, Replica, Reply, Site};

use crate::rig::{Rig, await_records, plant};

const RECORDS: &str = "cluster: plant
namespaces: [{name: record, kind: folders}]
grants:
  - {to: 'role:AuthenticatedUser', at: record, allow: [Read]}
  - {to: 'group:editors', at: record/record-1, allow: [Write]}
nodes: [{at: record/record-2}, {at: 'record/x/a\\/b', restrictions: [encryption]}]
";

fn started() -> (Site, Replica, Api) {
    let site = Site::embedded("");
    site.add_user("alice", &["editors"]);
    site.add_user("bob", &[]);
    let (key, replica) = (site.key("pep", "--role gateway --assert-identity"), site.start());
    replica.admin.install(RECORDS);
    let pep = replica.with_key(&key);
    (site, replica, pep)
}

fn question(user: &str, action: &str, record: &str) -> Value {
    json!({ "subject": { "type": "user", "id": user }, "action": { "name": action }, "resource": { "type": "record", "id": record } })
}

/// `base` with the value at each dotted place replaced, or removed by a null.
fn changed(mut base: Value, changes: Value) -> Value {
    for (place, value) in changes.as_object().unwrap() {
        let (parent, key) = place.split_once('.').map_or((None, &**place), |(parent, key)| (Some(parent), key));
        let object = match parent {
            Some(parent) => base[parent].as_object_mut().unwrap(),
            None => base.as_object_mut().unwrap(),
        };
        _ = if value.is_null() { object.remove(key) } else { object.insert(key.into(), value.clone()) };
    }
    base
}

/// Alice's reading of the first record, with changes.
fn ask(pep: &Api, route: &str, changes: Value) -> Reply {
    pep.post(&format!("/access/v1/{route}"), changed(question("alice", "read", "record-1"), changes))
}

#[test]
fn an_evaluation_gives_a_decision_and_ignores_what_it_does_not_know() {
    let (_site, replica, pep) = started();
    let session = replica.gateway.sign_in("alice");
    let (ours, encrypted) = (pep.sign_in("bob"), json!({ "channel": { "security_mode": "SignAndEncrypt" } }));
    for (changes, reason) in [
        (json!({}), "granted"),
        (json!({ "action.name": "write" }), "granted"),
        (json!({ "subject.id": "bob" }), "granted"),
        (json!({ "subject.id": "bob", "action.name": "write" }), "no_grant"),
        (
            json!({ "context": { "shift": 2 }, "later": [1], "subject.properties": { "a": 1 }, "action.x": 1 }),
            "granted",
        ),
        (json!({ "resource.id": r"x/a\/b" }), "insecure_channel"),
        (json!({ "resource.id": r"x/a\/b", "context": encrypted }), "granted"),
        (json!({ "resource.id": "/" }), "granted"),
        (json!({ "resource.id": "" }), "invalid_scope"),
        (json!({ "resource.id": "a/../b" }), "invalid_scope"),
        (json!({ "resource.type": "record/x" }), "unknown_scope"),
        (json!({ "action.name": "fly" }), "unknown_action"),
        (json!({ "subject.id": "nobody" }), "unknown_subject"),
        (json!({ "subject.id": "" }), "unknown_subject"),
        (json!({ "subject.type": "robot" }), "unknown_subject"),
        (json!({ "context": { "cluster": "other" } }), "no_policy"),
        (json!({ "subject": { "type": "session", "id": ours } }), "granted"),
        (json!({ "subject": { "type": "session", "id": ours }, "context": { "cluster": "other" } }), "wrong_cluster"),
        (
            json!({ "subject": { "type": "session", "id": ours }, "resource.id": r"x/a\/b", "context": encrypted }),
            "insecure_channel",
        ),
        (json!({ "subject": { "type": "session", "id": session } }), "unknown_session"),
    ] {
        let answer = ask(&pep, "evaluation", changes.clone()).expect(200);
        assert_eq!(
            json!([answer["decision"], answer["context"]["reason"]]),
            json!([reason == "granted", reason]),
            "{changes}"
        );
    }
    let write = await_records(&replica.admin, "kind=decision&verdict=Allow", 1).remove(0);
    assert_eq!(json!([write["user"], write["scope"], write["gateway"]]), json!(["alice", "record/record-1", "pep"]));
    let detail = ask(&replica.gateway, "evaluation", json!({})).problem(403, "forbidden");
    assert_eq!(detail, "a subject of the type `user` needs a key created with --assert-identity");

    replica.admin.post("/v1/clusters/second/generations", json!({ "cluster": "second", "namespaces": [] })).expect(201);
    let detail = ask(&pep, "evaluation", json!({})).problem(400, "malformed_request");
    assert_eq!(detail, "context.cluster: it is needed unless the key sees exactly one cluster");
}

#[test]
fn a_malformed_request_is_400_and_the_request_id_comes_back() {
    let (_site, _replica, pep) = started();
    let all =
        ["subject", "subject.type", "subject.id", "action", "action.name", "resource", "resource.type", "resource.id"];
    for (route, optional) in [
        ("evaluation", "-"),
        ("evaluations", "-"),
        ("search/subject", "subject.id"),
        ("search/resource", "resource.id"),
        ("search/action", "action"),
    ] {
        for place in all.into_iter().filter(|place| !place.starts_with(optional)) {
            for value in [Value::Null, json!(7), json!(["user", "alice"])] {
                let detail = ask(&pep, route, json!({ place: value })).problem(400, "malformed_request");
                assert!(detail.starts_with(place.split('.').next().unwrap()), "{route} {place}: {detail}");
            }
        }
        let good = question("alice", "read", "record-1").to_string();
        for (kind, body, status) in [
            ("text/plain", &*good, 400),
            ("application/json", "{", 400),
            ("application/json", "", 400),
            ("application/json; charset=utf-8", &good, 200),
        ] {
            let request = pep.request("POST", &format!("/access/v1/{route}")).header("content-type", kind);
            let reply = Reply::of(request.header("x-request-id", "r-17").body(body.to_owned()));
            assert_eq!(
                (reply.status, reply.headers["x-request-id"].to_str().unwrap()),
                (status, "r-17"),
                "{route} {kind}"
            );
        }
    }
}

#[test]
fn a_batch_takes_defaults_survives_faulty_items_and_stops_as_asked() {
    let (_site, _replica, pep) = started();
    let write = json!({ "name": "write" });
    let items = json!([
        {}, { "action": write, "resource": { "id": "record-2" } }, { "action": 5 }, "item", question("bob", "write", "record-1"),
        { "action": write, "context": { "note": "x" } },
    ]);
    let decisions = |changes: Value| -> Value {
        let answer = ask(&pep, "evaluations", changes).expect(200);
        assert!(answer.get("decision").is_none());
        answer["evaluations"].as_array().unwrap().iter().map(|it| it["decision"].clone()).collect()
    };
    let with =
        |semantic: &str| json!({ "evaluations": items, "options": { "evaluations_semantic": semantic, "x": 1 } });
    assert_eq!(decisions(json!({ "evaluations": items })), json!([true, false, false, false, false, true]));
    assert_eq!(decisions(with("deny_on_first_deny")), json!([true, false]));
    assert_eq!(decisions(with("permit_on_first_permit")), json!([true]));
    ask(&pep, "evaluations", with("whatever")).problem(400, "malformed_request");
    let lacking = ask(&pep, "evaluations", json!({ "resource": null, "evaluations": [{}] })).expect(200);
    assert_eq!(
        lacking["evaluations"][0]["context"]["error"],
        json!({ "status": 400, "message": "resource: it is missing" })
    );
    for changes in [json!({}), json!({ "evaluations": [] })] {
        assert_eq!(ask(&pep, "evaluations", changes).expect(200)["decision"], true);
    }
    ask(&pep, "evaluations", json!({ "evaluations": vec![json!({}); 10_001] })).problem(413, "too_large");
}

/// The ids or names that a search finds. Paging one by one must find the same.
fn search(pep: &Api, kind: &str, changes: Value) -> Vec<String> {
    let page = |page: Value| {
        ask(pep, &format!("search/{kind}"), changed(changes.clone(), json!({ "page": page }))).expect(200)
    };
    let (whole, mut paged, mut token) = (page(Value::Null), Vec::new(), json!(""));
    loop {
        let next = page(json!({ "limit": 1, "token": token }));
        assert!(next["results"].as_array().unwrap().len() <= 1);
        paged.extend(next["results"].as_array().unwrap().clone());
        token = next["page"]["next_token"].clone();
        if token.as_str().unwrap().is_empty() {
            assert_eq!(whole, json!({ "results": paged }));
            return paged.iter().map(|it| it.get("id").unwrap_or(&it["name"]).as_str().unwrap().to_owned()).collect();
        }
    }
}

#[test]
fn the_searches_find_what_an_evaluation_allows_and_unknown_things_find_nothing() {
    let (_site, _replica, pep) = started();
    assert_eq!(search(&pep, "subject", json!({ "subject.id": null })), ["alice", "bob"]);
    assert_eq!(search(&pep, "subject", json!({ "action.name": "write" })), ["alice"]);
    assert_eq!(search(&pep, "resource", json!({ "resource.id": null })), ["record-1", "record-2", "x"]);
    let encrypted = json!({ "context": { "channel": { "security_mode": "SignAndEncrypt" } } });
    assert_eq!(search(&pep, "resource", encrypted).last().unwrap(), r"x/a\/b");
    let actions = ["createmonitoreditems", "read", "transfersubscriptions", "write", "writeoperate"];
    assert_eq!(search(&pep, "action", json!({ "action": null })), actions);
    let [alice, _] = ["alice", "bob"].map(|user| pep.sign_in(user));
    assert_eq!(search(&pep, "subject", json!({ "subject.type": "session", "action.name": "write" })), [alice]);
    for kind in ["subject", "resource", "action"] {
        for changes in [json!({ "subject.type": "robot" }), json!({ "resource.type": "ship" })] {
            assert_eq!(search(&pep, kind, changes), [""; 0]);
        }
    }
    assert_eq!(search(&pep, "action", json!({ "subject.id": "nobody" })), [""; 0]);
    ask(&pep, "search/action", json!({ "page": { "token": "?" } })).problem(400, "malformed_request");
}

#[test]
fn a_subject_search_goes_through_nested_groups_and_an_outage_is_an_error() {
    let rig = Rig::new("");
    let (key, replica) = (rig.site.key("pep", "--role gateway --assert-identity"), rig.start("a", &[]));
    replica.admin.install(&plant("brewing").replace("group:operators", "group:plant"));
    let (pep, resource) = (replica.with_key(&key), json!({ "resource": { "type": "uns", "id": "brewing" } }));
    assert_eq!(search(&pep, "subject", resource.clone()), ["alice"]);
    let locked =
        ask(&pep, "evaluation", changed(resource.clone(), json!({ "subject": { "type": "user", "id": "locked" } })));
    assert_eq!(locked.expect(200)["context"]["reason"], "account_disabled");
    rig.to_ldap.cut();
    for route in ["evaluation", "search/subject"] {
        ask(&pep, route, resource.clone()).problem(503, "directory_unavailable");
    }
}

#[test]
fn discovery_names_each_endpoint_under_the_address_that_was_asked() {
    let (_site, replica, pep) = started();
    let discover = || replica.with_key("").request("GET", "/.well-known/authzen-configuration");
    let mut found = Reply::of(discover()).expect(200).as_object().unwrap().clone();
    assert_eq!((found.remove("policy_decision_point").unwrap(), found.len()), (json!(replica.url()), 5));
    for url in found.values() {
        pep.post(url.as_str().unwrap().strip_prefix(replica.url()).unwrap(), question("bob", "read", "a")).expect(200);
    }
    let proxied = Reply::of(discover().header("x-forwarded-proto", "https")).expect(200);
    assert_eq!(proxied["policy_decision_point"], replica.url().replace("http:", "https:"));
}
