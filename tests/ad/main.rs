//! The real binary against Samba domain controllers. `make test-ad` runs it.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a test fails by panicking")]

mod domains;

use serde_json::{Value, json};
use tagward_testbed::{PASSWORD, Samba, Site, eventually};

fn policy(grants: Value) -> String {
    let nodes = json!([{ "at": "uns/batch", "classification": "VerifiedWrite" }]);
    json!({ "cluster": "plant", "namespaces": [{ "name": "uns", "kind": "equipment" }], "grants": grants, "nodes": nodes }).to_string()
}

#[test]
fn every_form_of_a_name_is_one_account_and_a_deny_by_sid_holds() {
    let site = Site::embedded(&Samba::shared().settings());
    let replica = site.start();
    let (admin, gateway) = (&replica.admin, &replica.gateway);
    let opened = gateway.try_sign_in("CORP\\jdoe", PASSWORD).expect(201);
    let operators = opened["group_names"].as_array().unwrap().iter().find(|names| names[0] == "operators").unwrap();
    let deny = |group: &str| json!({ "to": format!("group:{group}"), "at": "uns/kettle", "deny": ["Write"] });
    admin.install(&policy(json!([{ "to": "group:plant", "at": "uns", "allow": ["Write", "VerifyWrite"] }, deny(operators[2].as_str().unwrap())])));
    for name in ["jdoe", "JDOE@corp.example.test", "corp\\jdoe"] {
        let session = gateway.sign_in(name);
        assert_eq!(
            ["uns/mash", "uns/kettle"].map(|scope| gateway.reason(&session, "Write", scope)),
            ["granted", "denied"]
        );
    }
    for name in ["OTHER\\jdoe", "jdoe@other.test", "disabled", "expired"] {
        gateway.try_sign_in(name, PASSWORD).problem(403, "invalid_credentials");
    }
    for (verifier, reason) in [("jdoe@corp.example.test", "invalid_signature"), ("alice", "granted")] {
        let [signature, verifier] = ["CORP\\jdoe", verifier].map(|user| json!({ "user": user, "password": PASSWORD }));
        let body = json!({ "session": opened["id"], "operation": "Write", "scope": "uns/batch", "signature": signature, "verifier": verifier });
        assert_eq!(gateway.post("/v1/authorize", body).expect(200)["reason"], reason);
    }
    let signed = admin.get("/v1/audit?scope=uns/batch&verdict=Allow").expect(200)["records"][0].clone();
    assert_eq!(json!([signed["signer_full_name"], signed["verifier_full_name"]]), json!(["Doe, John (Ops)", null]));
    let list = admin.try_install(&policy(json!([deny("newsletter")]))).problem(422, "invalid_policy");
    assert!(list.ends_with("it is a distribution list, not a security group"), "{list}");
}

#[test]
fn spellings_share_one_throttle_and_only_an_administrator_ends_a_session() {
    let domain = Samba::shared();
    domain.add_user("hounded");
    let site = Site::embedded(&domain.settings());
    let replica = site.start();
    replica.admin.install(&policy(json!([{ "to": "user:hounded", "at": "uns", "allow": ["Read"] }])));
    let (gateway, session) = (&replica.gateway, replica.gateway.sign_in("hounded"));
    let refreshed = || {
        gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
        gateway.reason(&session, "Read", "uns")
    };
    let spellings = ["hounded", "HOUNDED", "CORP\\hounded", "hounded@corp.example.test", "corp\\Hounded", "Hounded"];
    assert_eq!(spellings.map(|name| gateway.try_sign_in(name, "wrong").status), [403, 403, 403, 403, 403, 429]);
    assert_eq!(refreshed(), "granted");
    domain.lock_user("hounded");
    assert_eq!(refreshed(), "account_disabled");
    domain.delete_user("hounded");
    domain.add_user("hounded");
    assert_eq!(refreshed(), "account_disabled");
}

#[test]
fn a_deny_to_another_spelling_is_refused_and_one_to_a_hidden_group_holds() {
    let domain = Samba::shared();
    domain.add_user("barred");
    ["unseen", "short-lived"].into_iter().for_each(|group| domain.add_group(group, &["barred"]));
    let [hidden, deleted] =
        ["unseen", "short-lived"].map(|group| format!("group:{}", domain.sid(&Samba::group_dn(group))));
    domain.hide(&Samba::group_dn("unseen"));
    let site = Site::embedded(&format!("policy.deny_check_interval = '200ms'\n{}timeout = '30s'", domain.settings()));
    let replica = site.start();
    let denying = |subjects: &[&str]| {
        let denies = subjects.iter().map(|to| json!({ "to": to, "at": "uns", "deny": ["Write"] }));
        replica.admin.try_install(&policy(
            denies.chain([json!({ "to": "role:Anonymous", "at": "uns", "allow": ["Write"] })]).collect(),
        ))
    };
    for written in ["user:CORP\\alice", "user:alice@corp.example.test", "user:alcie"] {
        assert_eq!(denying(&[written]).expect(422)["faults"][0]["suggestion"], "user:alice");
    }
    assert_eq!(denying(&["group:CORP\\operators"]).expect(422)["faults"][0]["suggestion"], "group:operators");

    let warnings = denying(&[&hidden]).expect(201)["warnings"].clone();
    assert!(warnings[0]["message"].as_str().unwrap().contains("unless that group is only hidden"), "{warnings}");
    let reason = |user| replica.gateway.reason(&replica.gateway.sign_in(user), "Write", "uns");
    assert_eq!(["barred", "bob"].map(reason), ["denied", "granted"]);

    // Only a group that was there raises the alert.
    denying(&[&hidden, &deleted]).expect(201);
    let checks = || replica.metric("tagward_directory_duration_seconds_count", &["check_group"]);
    let (before, unmatched) = (checks(), || replica.metric("tagward_unmatched_deny_groups", &["plant"]));
    eventually("the denies are checked again", || checks() > before + 4.0);
    assert_eq!(unmatched(), 0.0);
    domain.apply(&format!("dn: {}\nchangetype: delete\n", Samba::group_dn("short-lived")));
    eventually("the deleted group is noticed", || unmatched() == 1.0);
}
