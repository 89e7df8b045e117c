//! The real binary against 389 Directory Server. `make test-389` runs it.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a test fails by panicking")]

use serde_json::json;
use tagward_testbed::{Api, PASSWORD, Replica, Site, Slapd, eventually};

const BASE: &str = Slapd::BASE;
const POLICY: &str = "cluster: plant\nnamespaces: [{name: uns, kind: equipment}]\n\
                      grants: [{to: 'role:AuthenticatedUser', at: uns, allow: [Read]},\n  \
                      {to: 'group:plant', at: uns/vault, deny: [Read]}]";

/// A replica with the policy, and a gateway that may vouch for users.
fn start(server: &Slapd) -> (Site, Replica, Api) {
    let site = Site::embedded(&(server.settings() + "id_attribute = 'nsUniqueId'\ntimeout = '30s'"));
    let key = site.key("vouching", "--role gateway --assert-identity");
    let replica = site.start();
    replica.admin.install(POLICY);
    let gateway = replica.with_key(&key);
    (site, replica, gateway)
}

fn refreshed(gateway: &Api, session: &str) -> String {
    gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
    gateway.reason(session, "Read", "uns")
}

fn vouch(gateway: &Api, user: &str) -> u16 {
    gateway.post("/v1/sessions", json!({ "cluster": "plant", "user": user })).status
}

/// The LDIF with which `dsidm role lock` makes the members of the role `leavers` inactive.
fn inactive_role() -> String {
    let role = "objectClass: ldapSubEntry\nobjectClass: nsRoleDefinition";
    format!(
        "dn: cn=leavers,{BASE}\n{role}\nobjectClass: nsSimpleRoleDefinition\nobjectClass: nsManagedRoleDefinition\n\n\
         dn: cn=nsDisabledRole,{BASE}\n{role}\nobjectClass: nsComplexRoleDefinition\n\
         objectClass: nsNestedRoleDefinition\nnsRoleDN: cn=leavers,{BASE}\n\n\
         dn: cn=nsAccountInactivationTmp,{BASE}\nobjectClass: nsContainer\n\n\
         dn: cn=\"cn=nsDisabledRole,{BASE}\",cn=nsAccountInactivationTmp,{BASE}\nobjectClass: extensibleObject\n\
         objectClass: cosTemplate\nobjectClass: ldapSubEntry\ncosPriority: 1\nnsAccountLock: true\n\n\
         dn: cn=nsAccountInactivation_cos,{BASE}\nobjectClass: ldapSubEntry\nobjectClass: cosSuperDefinition\n\
         objectClass: cosClassicDefinition\ncosTemplateDn: cn=nsAccountInactivationTmp,{BASE}\ncosSpecifier: nsRole\n\
         cosAttribute: nsAccountLock operational\n"
    )
}

#[test]
fn an_inactive_account_loses_its_sessions_and_cannot_be_vouched_for() {
    let server = Slapd::start_389();
    let (site, replica, gateway) = start(&server);
    let report = site.run(&["doctor", "--user", "alice"]).ok();
    assert!(report.contains("operators") && report.contains("plant"), "{report}");
    let [alice, bob, mallory] = ["alice", "bob", "mallory"].map(|user| gateway.sign_in(user));
    assert_eq!([&alice, &bob].map(|session| gateway.reason(session, "Read", "uns/vault")), ["denied", "granted"]);

    server.set("alice", "nsAccountLock", "true");
    server.apply(&inactive_role());
    server.set("bob", "nsRoleDN", &format!("cn=leavers,{BASE}"));
    for (user, session) in [("alice", &alice), ("bob", &bob)] {
        eventually("the session is refused", || refreshed(&gateway, session) == "account_disabled");
        assert_eq!([vouch(&gateway, user), gateway.try_sign_in(user, PASSWORD).status], [403, 403]);
    }
    server.set("alice", "nsAccountLock", "false");
    assert_eq!(vouch(&gateway, "alice"), 201);

    assert_eq!(refreshed(&gateway, &mallory), "granted");
    server.delete_user("mallory");
    server.add_user("mallory");
    assert_eq!(refreshed(&gateway, &mallory), "account_disabled");

    replica.admin.install(&POLICY.replace("role:AuthenticatedUser", "group:plant"));
    let people = site.run_at(&replica, &["who-can", "Read", "uns", "--people"]).ok();
    assert!(people.contains("alice") && !people.contains("bob"), "{people}");
}

#[test]
fn temporary_and_expired_passwords_are_refused_and_a_lock_out_ends_no_session() {
    let server = Slapd::start_389();
    let (_site, replica, gateway) = start(&server);
    let refused_as = |user, password, cause| {
        gateway.try_sign_in(user, password).problem(403, "invalid_credentials");
        let log = replica.log();
        let line = log.lines().rfind(|line| line.contains("credentials were refused")).unwrap();
        assert!(line.contains(user) && line.ends_with(cause), "{line}");
    };
    let session = gateway.sign_in("mallory");
    server.set("cn=config", "passwordLockout", "on");
    (0..3).for_each(|_| _ = gateway.try_sign_in("mallory", "wrong"));
    refused_as("mallory", PASSWORD, "the account is locked out after wrong passwords");
    assert_eq!((refreshed(&gateway, &session).as_str(), vouch(&gateway, "mallory")), ("granted", 403));

    // FreeIPA leaves this attribute to its clients.
    server.set("cn=config", "nsslapd-schemacheck", "off");
    server.set("locked", "krbPasswordExpiration", "20200101000000Z");
    refused_as("locked", PASSWORD, "the password has expired");

    server.set("cn=config", "passwordMustChange", "on");
    server.set("alice", "userPassword", "temporary");
    (0..6).for_each(|_| refused_as("alice", "temporary", "the password must be changed"));
    refused_as("alice", "wrong", "the password is wrong");

    server.set("cn=config", "passwordExp", "on");
    server.set("bob", "passwordExpirationTime", "20200101000000Z");
    refused_as("bob", PASSWORD, "the password has expired");
    server.set("cn=config", "passwordGraceLimit", "5");
    refused_as("bob", PASSWORD, "the password has expired");
    refused_as("bob", "wrong", "the password is wrong");
}
