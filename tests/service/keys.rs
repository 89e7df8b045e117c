//! Which key may call which route, and how keys end.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tagward_testbed::{PASSWORD, Postgres, Reply, Site, eventually};

use crate::policy;

/// Who may call a route.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Open {
    Anyone,
    /// A key of that role that covers the cluster `plant`.
    InCluster(&'static str),
    /// Any key of that role. It is shown only what is its own.
    Role(&'static str),
    /// A key of that role for all clusters.
    Everywhere(&'static str),
    /// A gateway's key, created with `--mirror`, that covers the cluster `plant`.
    Mirror,
}

use Open::{Anyone, Everywhere, InCluster, Mirror, Role};

/// Every route: who may call it, and a request that is about the cluster `plant`.
fn routes() -> Vec<(&'static str, Open, Value)> {
    let none = || Value::Null;
    let (subject, resource) = (json!({ "type": "session", "id": "s" }), json!({ "type": "uns", "id": "a" }));
    let authzen = || json!({ "subject": subject, "action": { "name": "read" }, "resource": resource, "context": { "cluster": "plant" } });
    vec![
        ("get /healthz", Anyone, none()),
        ("get /readyz", Anyone, none()),
        ("get /metrics", Anyone, none()),
        ("get /openapi.json", Anyone, none()),
        ("post /v1/sessions", InCluster("gateway"), json!({ "cluster": "plant" })),
        ("get /v1/sessions/{id}", Role("gateway"), none()),
        ("post /v1/sessions/{id}/refresh", Role("gateway"), none()),
        ("delete /v1/sessions/{id}", Role("gateway"), none()),
        ("post /v1/authorize", Role("gateway"), json!({ "session": "s", "operation": "Read", "scope": "uns" })),
        ("post /v1/authorize/batch", Role("gateway"), json!({ "session": "s", "operation": "Read", "scopes": [] })),
        ("post /v1/permissions", Role("gateway"), json!({ "session": "s", "scopes": [] })),
        ("get /.well-known/authzen-configuration", Anyone, none()),
        ("post /access/v1/evaluation", Role("gateway"), authzen()),
        ("post /access/v1/evaluations", Role("gateway"), authzen()),
        ("post /access/v1/search/subject", InCluster("gateway"), authzen()),
        ("post /access/v1/search/resource", Role("gateway"), authzen()),
        ("post /access/v1/search/action", Role("gateway"), authzen()),
        ("get /v1/sessions", Role("gateway"), none()),
        ("get /v1/clusters/{cluster}/events", InCluster("gateway"), none()),
        ("get /v1/clusters/{cluster}/policy", Mirror, none()),
        ("post /v1/clusters/{cluster}/reports", Mirror, json!({ "decisions": [] })),
        ("get /v1/clusters", Role("admin"), none()),
        (
            "post /v1/clusters/{cluster}/generations",
            InCluster("admin"),
            json!({ "cluster": "plant", "namespaces": [] }),
        ),
        ("get /v1/clusters/{cluster}/generations", InCluster("admin"), none()),
        ("get /v1/clusters/{cluster}/generations/{generation}", InCluster("admin"), none()),
        ("post /v1/clusters/{cluster}/rollback", InCluster("admin"), json!({ "to": 1 })),
        ("post /v1/clusters/{cluster}/simulate", InCluster("admin"), json!({ "checks": [] })),
        ("post /v1/clusters/{cluster}/plan", InCluster("admin"), json!({ "cluster": "plant", "namespaces": [] })),
        ("get /v1/clusters/{cluster}/generations/{generation}/plan", InCluster("admin"), none()),
        ("post /v1/clusters/{cluster}/who-can", InCluster("admin"), json!({ "operation": "Read", "scope": "uns" })),
        ("post /v1/clusters/{cluster}/what-can", InCluster("admin"), json!({})),
        ("get /v1/clusters/{cluster}/sessions", InCluster("admin"), none()),
        ("delete /v1/clusters/{cluster}/sessions/{gateway}/{id}", InCluster("admin"), none()),
        ("get /v1/doctor", Everywhere("admin"), none()),
        ("get /v1/audit", Role("admin"), none()),
        ("post /v1/audit/verify", Everywhere("admin"), json!({})),
    ]
}

#[test]
fn every_route_is_held_against_every_kind_of_key() {
    let site = Site::embedded("");
    let mut keys = Vec::new();
    for (role, options) in [("admin", ""), ("gateway", ""), ("gateway", " --assert-identity --mirror")] {
        for reach in ["", "PLANT", "other"] {
            let limit = if reach.is_empty() { String::new() } else { format!(" --cluster {reach}") };
            let options = format!("--role {role}{options}{limit}");
            keys.push((site.key(&format!("key-{}", keys.len()), &options), role, reach, options));
        }
    }
    let (revoked, expired) =
        (site.key("revoked", "--role admin"), site.key("expired", "--role admin --expires-in 1ms"));
    site.run(&["keys", "revoke", "revoked"]).ok();
    let replica = site.start();
    replica.admin.install(&policy(&[]));

    let described = replica.admin.get("/openapi.json").expect(200);
    let methods = |(path, item): (&String, &Value)| {
        item.as_object().unwrap().keys().map(|method| format!("{method} {path}")).collect::<Vec<_>>()
    };
    let served: BTreeSet<String> = described["paths"].as_object().unwrap().iter().flat_map(methods).collect();
    assert_eq!(served, routes().iter().map(|(route, ..)| route.to_string()).collect(), "each route needs a row here");

    for (route, open, body) in routes() {
        let (method, path) = route.split_once(' ').unwrap();
        let path = path.replace("{cluster}", "plant").replace("{generation}", "1").replace("{id}", "s");
        // Only the head is read, since a stream has no end.
        let status = |key: &str| {
            let request = replica.with_key(key).request(method, &path);
            (if body.is_null() { request } else { request.json(&body) }).send().unwrap().status().as_u16()
        };
        for key in ["", "nonsense", &format!("{}0", site.admin), &revoked, &expired] {
            assert_eq!(status(key), if open == Anyone { 200 } else { 401 }, "{route} with the key {key:?}");
        }
        for (key, role, reach, options) in &keys {
            let may = match open {
                Anyone => true,
                Mirror => options.contains("--mirror") && *reach != "other",
                Role(needed) => *role == needed,
                InCluster(needed) => *role == needed && *reach != "other",
                Everywhere(needed) => *role == needed && reach.is_empty(),
            };
            let expected: &[u16] = if may { &[200, 201, 204, 404] } else { &[403] };
            let status = status(key);
            assert!(expected.contains(&status), "{route} gave {status} to a key with {options}");
        }
    }
}

#[test]
fn a_limited_key_sees_only_its_clusters_and_a_session_only_answers_its_own_key() {
    let site = Site::embedded("");
    let (elsewhere, second) =
        (site.key("elsewhere", "--role admin --cluster other"), site.key("second", "--role gateway"));
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'role:Anonymous', at: /, allow: [Read]"]));
    let elsewhere = replica.with_key(&elsewhere);
    assert_eq!(elsewhere.get("/v1/clusters").expect(200), json!({ "clusters": [] }));
    assert_eq!(elsewhere.get("/v1/audit").expect(200), json!({ "records": [] }));
    elsewhere.get("/v1/audit?cluster=plant").problem(403, "forbidden");

    let (session, second) = (replica.gateway.open(json!({ "cluster": "plant" })), replica.with_key(&second));
    let answer = second.authorize(&session, "Read", "uns");
    assert_eq!(json!([answer["reason"], answer["status_code"]]), json!(["unknown_session", 0x8025_0000_u32]));
    second.get(&format!("/v1/sessions/{session}")).problem(404, "unknown_session");
    second.delete(&format!("/v1/sessions/{session}")).problem(404, "unknown_session");
    assert_eq!(replica.gateway.reason(&session, "Read", "uns"), "granted");
}

#[test]
fn a_key_is_stored_as_a_hash_rotates_with_its_sessions_and_ends_when_revoked() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    site.add_user("alice", &[]);
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'user:alice', at: /, allow: [Read]"]));
    let session = replica.gateway.sign_in("alice");

    let second = site.run(&["keys", "rotate", "gateway"]).ok().trim().to_owned();
    for key in [&second, &site.gateway] {
        eventually("both secrets work", || replica.with_key(key).get(&format!("/v1/sessions/{session}")).status == 200);
    }
    let third = site.run(&["keys", "rotate", "gateway", "--grace", "0s"]).ok().trim().to_owned();
    eventually("the older ones end", || {
        [&second, &site.gateway].iter().all(|key| replica.with_key(key).get("/v1/sessions/x").status == 401)
    });
    assert_eq!(replica.with_key(&third).reason(&session, "Read", "uns"), "granted");
    let (dump, listed) = (database.dump(), site.run(&["keys", "list"]).ok());
    assert!(
        [&site.admin, &second, &third, PASSWORD]
            .iter()
            .all(|secret| !dump.contains(*secret) && !listed.contains(*secret))
    );

    assert_eq!(site.run(&["keys", "revoke", "GATEWAY"]).ok(), "Revoked GATEWAY, and closed 1 session.\n");
    eventually("it ends", || replica.with_key(&third).get("/v1/sessions/x").status == 401);
    let namesake = replica.with_key(&site.key("gateway", "--role gateway"));
    eventually("a namesake works", || namesake.get("/v1/sessions/x").status == 404);
    assert_eq!(namesake.reason(&session, "Read", "uns"), "unknown_session");
}

#[test]
fn a_key_must_come_as_one_bearer_header() {
    let site = Site::embedded("");
    let replica = site.start();
    let with = |values: &[String]| {
        let request = replica.with_key("").request("GET", "/v1/clusters");
        Reply::of(values.iter().fold(request, |request, value| request.header("authorization", value)))
    };
    assert_eq!(with(&[format!("bearer {}", site.admin)]).status, 200);
    for values in
        [vec![site.admin.clone()], vec![format!("Basic {}", site.admin)], vec![format!("Bearer {}", site.admin); 2]]
    {
        let reply = with(&values);
        assert_eq!(reply.problem(401, "invalid_key"), "send the header `Authorization: Bearer KEY`");
        assert_eq!(reply.headers["www-authenticate"], "Bearer");
    }
}
