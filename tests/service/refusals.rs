//! The cause of a refused sign-in: hidden from the caller, and given to the administrator.

use serde_json::json;
use tagward_testbed::{PASSWORD, Site, Slapd, eventually};

const POLICY: &str = "cluster: plant\nnamespaces: [{name: uns, kind: equipment}]\n\
                      nodes: [{at: uns/valve, classification: SecuredWrite}]\n\
                      grants: [{to: 'role:AuthenticatedUser', at: uns, allow: [Write]}]";

#[test]
fn a_temporary_password_signs_nothing_is_no_guess_and_its_cause_is_recorded() {
    let ldap = Slapd::start();
    let site = Site::embedded(&ldap.settings());
    let replica = site.start();
    replica.admin.install(POLICY);
    let (gateway, session) = (&replica.gateway, replica.gateway.sign_in("alice"));
    let sign = || {
        let signature = json!({ "user": "alice", "password": PASSWORD });
        let body = json!({ "session": session, "operation": "Write", "scope": "uns/valve", "signature": signature });
        gateway.post("/v1/authorize", body).expect(200)
    };
    assert_eq!(sign()["reason"], "granted");

    ldap.set("alice", "pwdReset", "TRUE");
    let wrong = gateway.try_sign_in("bob", "wrong");
    wrong.problem(403, "invalid_credentials");
    for user in ["nobody", "locked"].into_iter().chain(["alice"; 7]) {
        assert_eq!(gateway.try_sign_in(user, PASSWORD).text, wrong.text);
    }
    let refused = sign();
    assert!(refused["reason"] == "invalid_signature" && !refused.to_string().contains("changed"), "{refused}");
    gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
    assert_eq!(gateway.reason(&session, "Write", "uns/other"), "granted");

    for (user, cause) in [
        ("bob", "the password is wrong"),
        ("nobody", "there is no such user"),
        ("locked", "the account is disabled or expired"),
        ("alice", "the password must be changed"),
        ("alice", "signer: the password must be changed"),
    ] {
        eventually(cause, || {
            let trail = replica.admin.get("/v1/audit").expect(200);
            trail["records"].as_array().unwrap().iter().any(|it| it["user"] == user && it["detail"] == cause)
        });
        assert!(replica.log().contains(cause.trim_start_matches("signer: ")), "{cause}");
    }
    let report = site.run(&["doctor", "--user", "alice"]);
    assert!(report.code == 1 && report.out.contains("But the password must be changed"), "{report:?}");

    ldap.set("alice", "pwdReset", "FALSE");
    assert_eq!(sign()["reason"], "granted");
}
