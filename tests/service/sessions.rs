//! A session's life: its id, its roles, refresh, closing and idle expiry.

use serde_json::json;
use tagward_testbed::{PASSWORD, Site, Slapd, eventually};

use crate::policy;

#[test]
fn the_built_in_directory_serves_through_the_same_routes() {
    let site = Site::embedded("");
    site.add_user("Olga", &["operators"]);
    let replica = site.start();
    let gateway = &replica.gateway;
    let session = gateway.sign_in("OLGA");
    let answer = gateway.authorize(&session, "Read", "uns");
    assert_eq!((&answer["reason"], answer.get("stamp")), (&json!("no_policy"), None));

    replica.admin.install(&policy(&["to: 'group:operators', at: uns, allow: [Read]"]));
    assert_eq!(gateway.reason(&session, "Read", "uns"), "granted");
    let elsewhere =
        json!({ "session": session, "operation": "Read", "scope": { "cluster": "other", "namespace": "uns" } });
    assert_eq!(gateway.post("/v1/authorize", elsewhere).expect(200)["reason"], "wrong_cluster");
    let path = format!("/v1/sessions/{session}");
    let before = gateway.get(&path).expect(200);
    assert_eq!(json!([before["user"], before["groups"]]), json!(["Olga", ["operators"]]));

    site.run(&["users", "remove", "olga"]).ok();
    site.add_user("olga", &["operators"]);
    let after = gateway.post(&format!("{path}/refresh"), json!({})).expect(200);
    assert!(after["stamp"]["membership"].as_u64() > before["stamp"]["membership"].as_u64());
    assert_eq!(gateway.reason(&session, "Read", "uns"), "account_disabled");

    assert_eq!(gateway.delete(&path).status, 204);
    assert_eq!(gateway.reason(&session, "Read", "uns"), "unknown_session");
    gateway.get(&path).problem(404, "unknown_session");
}

#[test]
fn a_gateways_own_id_is_used_once_and_belongs_to_that_gateway() {
    let site = Site::embedded("");
    let second = site.key("second", "--role gateway");
    let replica = site.start();
    let body = || json!({ "cluster": "plant", "id": "ns=1;s=a/b ü" });
    let path = "/v1/sessions/ns=1;s=a%2Fb%20%C3%BC";
    replica.gateway.open(body());
    replica.gateway.post("/v1/sessions", body()).problem(409, "session_exists");
    replica.with_key(&second).open(body());
    assert_eq!(replica.gateway.delete(path).status, 204);
    replica.gateway.post("/v1/sessions", body()).problem(409, "session_exists");
    assert_eq!(replica.with_key(&second).get(path).expect(200)["user"], json!(null));
}

#[test]
fn an_idle_session_expires_and_frees_its_place_while_a_busy_one_lives_on() {
    let site = Site::embedded("sessions.idle_expiry = '5s'\nlimits.sessions = 2");
    let replica = site.start();
    let anonymous = || replica.gateway.post("/v1/sessions", json!({ "cluster": "plant" }));
    let [busy, idle] = [(); 2].map(|()| anonymous().expect(201)["id"].as_str().unwrap().to_owned());
    assert_eq!(anonymous().problem(429, "too_many_sessions"), "2 sessions are open (limits.sessions)");
    eventually("there is room again", || {
        assert_eq!(replica.gateway.reason(&busy, "Read", "uns"), "no_policy");
        anonymous().status == 201
    });
    assert_eq!(replica.gateway.reason(&idle, "Read", "uns"), "unknown_session");
}

#[test]
fn roles_follow_the_generation_and_the_channel() {
    let site = Site::embedded("");
    site.add_user("olga", &["operators"]);
    let replica = site.start();
    let with_role = |zone: &str| {
        let role = format!("roles: [{{name: Panel, members: ['group:operators'], zones: [{zone}]}}]");
        replica.admin.install(&(policy(&["to: 'role:Panel', at: uns, allow: [Write]"]) + &role));
    };
    with_role("ControlRoom");
    let body =
        json!({ "cluster": "plant", "user": "olga", "password": PASSWORD, "channel": { "zones": ["controlroom"] } });
    let session = replica.gateway.open(body);
    let state = || {
        json!([
            replica.gateway.get(&format!("/v1/sessions/{session}")).json["roles"],
            replica.gateway.reason(&session, "Write", "uns")
        ])
    };
    assert_eq!(state(), json!([["Anonymous", "AuthenticatedUser", "Panel"], "granted"]));
    with_role("Office");
    assert_eq!(state(), json!([["Anonymous", "AuthenticatedUser"], "no_grant"]));
}

#[test]
fn groups_that_are_due_are_answered_from_memory_and_refreshed_once_for_each_user() {
    let ldap = Slapd::start();
    let proxy = tagward_testbed::Proxy::start(ldap.port());
    let settings =
        format!("sessions.membership_freshness = '1ms'\n{}timeout = '60s'", ldap.settings_through(&[proxy.port()]));
    let site = Site::embedded(&settings);
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'group:operators', at: uns, allow: [Read]"]));
    let sessions = [(); 3].map(|()| replica.gateway.sign_in("alice"));
    let refreshes = || replica.metric("tagward_directory_duration_seconds_count", &["refresh"]);

    proxy.freeze();
    ldap.remove_member("operators", "alice");
    for session in sessions.iter().cycle().take(30) {
        assert_eq!(replica.gateway.reason(session, "Read", "uns"), "granted");
    }
    assert_eq!(refreshes(), 0.0);
    proxy.restore();
    eventually("the refresh ends", || refreshes() > 0.0);
    assert_eq!(refreshes(), 1.0);
    eventually("every session follows", || {
        sessions.iter().all(|session| replica.gateway.reason(session, "Read", "uns") == "no_grant")
    });
}
