//! Signed and verified writes, against a real directory.

use serde_json::{Value, json};
use tagward_testbed::{PASSWORD, Proxy, Replica, Reply, Site, Slapd};

use crate::policy;

/// `operators` (alice) may write, and `admins` (bob) may verify. The session is anonymous.
fn plant(settings: &str) -> (Site, Replica, String) {
    let site = Site::embedded(settings);
    let replica = site.start();
    let grants = [
        "to: 'group:operators', at: uns, allow: [Write, VerifyWrite]",
        "to: 'group:admins', at: uns, allow: [VerifyWrite]",
    ];
    let nodes =
        "nodes: [{at: uns/valve, classification: SecuredWrite}, {at: uns/batch, classification: VerifiedWrite}]";
    replica.admin.install(&(policy(&grants) + nodes));
    let session = replica.gateway.open(json!({ "cluster": "plant" }));
    (site, replica, session)
}

fn write(replica: &Replica, session: &str, scope: &str, signers: &[(&str, &str)]) -> Reply {
    let mut body = json!({ "session": session, "operation": "Write", "scope": scope });
    for (key, (user, password)) in ["signature", "verifier"].into_iter().zip(signers) {
        body[key] = json!({ "user": user, "password": password, "comment": format!("as {key}") });
    }
    replica.gateway.post("/v1/authorize", body)
}

#[test]
fn the_signer_and_the_verifier_are_judged_and_the_session_is_left_as_it_was() {
    let ldap = Slapd::start();
    let (_site, replica, session) = plant(&ldap.settings());
    let (alice, bob, mallory) = (("alice", PASSWORD), ("bob", PASSWORD), ("mallory", PASSWORD));
    let cases: [(&str, &[_], &str); _] = [
        ("uns/valve", &[alice], "granted"),
        ("uns/valve", &[], "signature_required"),
        ("uns/valve", &[("alice", "wrong")], "invalid_signature"),
        ("uns/valve", &[("alice", "")], "invalid_signature"),
        ("uns/valve", &[("locked", PASSWORD)], "invalid_signature"),
        ("uns/valve", &[bob], "no_grant"),
        ("uns/valve", &[alice, ("nobody", "ignored")], "granted"),
        ("uns/other", &[alice], "no_grant"),
        ("uns/batch", &[alice], "verifier_required"),
        ("uns/batch", &[alice, ("bob", "wrong")], "invalid_signature"),
        ("uns/batch", &[alice, ("ALICE", PASSWORD)], "invalid_signature"),
        ("uns/batch", &[alice, ("ａlice", PASSWORD)], "invalid_signature"),
        ("uns/batch", &[alice, mallory], "no_grant"),
        ("uns/batch", &[bob, alice], "no_grant"),
        ("uns/batch", &[("ALICE", PASSWORD), bob], "granted"),
    ];
    for (scope, signers, reason) in cases {
        assert_eq!(write(&replica, &session, scope, signers).expect(200)["reason"], reason, "{scope} by {signers:?}");
    }
    assert_eq!(replica.gateway.get(&format!("/v1/sessions/{session}")).expect(200)["user"], Value::Null);
    let record = &replica.admin.get("/v1/audit?scope=uns/batch&verdict=Allow").expect(200)["records"][0];
    let names = json!([{ "user": "alice", "comment": "as signature" }, { "user": "bob", "comment": "as verifier" }]);
    assert_eq!(json!([record["signer"], record["verifier"]]), names);
}

#[test]
fn a_signature_is_checked_at_that_moment_and_guessing_by_it_is_throttled() {
    let ldap = Slapd::start();
    let proxy = Proxy::start(ldap.port());
    let (_site, replica, session) = plant(&ldap.settings_through(&[proxy.port()]));
    let sign = |user, password| write(&replica, &session, "uns/valve", &[(user, password)]);
    replica.gateway.sign_in("alice");
    assert_eq!(sign("alice", PASSWORD).expect(200)["reason"], "granted");
    ldap.remove_member("operators", "alice");
    assert_eq!(sign("alice", PASSWORD).expect(200)["reason"], "no_grant");

    for _ in 0..5 {
        assert_eq!(sign("bob", "wrong").expect(200)["reason"], "invalid_signature");
    }
    sign("Bob", PASSWORD).problem(429, "throttled");
    replica.gateway.try_sign_in("bob", PASSWORD).problem(429, "throttled");

    proxy.cut();
    sign("alice", PASSWORD).problem(503, "directory_unavailable");
}
