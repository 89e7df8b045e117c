//! Passwords, asserted identities, throttling, and what becomes of sessions when an account changes.

use serde_json::json;
use tagward_testbed::{Api, PASSWORD, Proxy, Site, Slapd, eventually};

use crate::policy;

const EVERYONE_READS: &str = "to: 'role:AuthenticatedUser', at: uns, allow: [Read]";

fn refreshed(gateway: &Api, session: &str) -> String {
    gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
    gateway.reason(session, "Read", "uns")
}

#[test]
fn every_bad_credential_gets_the_same_answer() {
    let ldap = Slapd::start();
    let site = Site::embedded(&ldap.settings());
    let asserting = site.key("asserting", "--role gateway --assert-identity");
    let replica = site.start();
    let tries = [
        ("alice", ""),
        ("alice", "wrong"),
        ("nobody", PASSWORD),
        ("locked", PASSWORD),
        ("ali*", PASSWORD),
        ("*)(uid=*", PASSWORD),
    ];
    let replies = tries.map(|(user, password)| replica.gateway.try_sign_in(user, password));
    replies[0].problem(403, "invalid_credentials");
    assert!(replies.iter().all(|reply| reply.text == replies[0].text), "{replies:?}");

    let assert = |gateway: &Api, user: &str| gateway.post("/v1/sessions", json!({ "cluster": "plant", "user": user }));
    assert!(assert(&replica.gateway, "alice").problem(403, "forbidden").contains("--assert-identity"));
    let asserting = replica.with_key(&asserting);
    assert_eq!(assert(&asserting, "Alice").expect(201)["user"], "alice");
    for reply in [assert(&asserting, "nobody"), assert(&asserting, "locked"), asserting.try_sign_in("bob", "")] {
        assert_eq!(reply.text, replies[0].text);
    }
}

#[test]
fn guessing_is_throttled_whatever_the_spelling_and_stops_nobody_else() {
    let ldap = Slapd::start();
    let site = Site::embedded(&ldap.settings());
    let replica = site.start();
    replica.admin.install(&policy(&[EVERYONE_READS]));
    let (gateway, session) = (&replica.gateway, replica.gateway.sign_in("alice"));
    let guess = |user: &str| gateway.try_sign_in(user, "wrong").status;
    let spellings = ["alice", "ALICE", " alice ", "ａlice", "Alice"];
    let statuses: Vec<u16> = std::thread::scope(|threads| {
        let guesses: Vec<_> = spellings.iter().cycle().take(20).map(|user| threads.spawn(|| guess(user))).collect();
        guesses.into_iter().map(|guess| guess.join().unwrap()).collect()
    });
    assert_eq!([403, 429].map(|status| statuses.iter().filter(|found| **found == status).count()), [5, 15]);

    let reply = gateway.try_sign_in("alice", PASSWORD);
    assert_eq!(
        reply.problem(429, "throttled"),
        "this account had 5 wrong passwords within a minute (limits.wrong_passwords)"
    );
    assert!((1..=60).contains(&reply.headers["retry-after"].to_str().unwrap().parse::<u32>().unwrap()));
    // The directory has locked her out by now, and even that ends no session.
    assert_eq!(refreshed(gateway, &session), "granted");
    gateway.sign_in("bob");
}

#[test]
fn a_key_that_tries_many_accounts_is_throttled_and_other_keys_are_not() {
    let site = Site::embedded("limits.failing_accounts = 3");
    site.add_user("olga", &[]);
    let second = site.key("second", "--role gateway");
    let replica = site.start();
    assert_eq!(["a", "b", "c"].map(|user| replica.gateway.try_sign_in(user, "x").status), [403; 3]);
    assert!(
        replica.gateway.try_sign_in("olga", PASSWORD).problem(429, "throttled").contains("limits.failing_accounts")
    );
    replica.with_key(&second).sign_in("olga");
}

#[test]
fn a_session_ends_with_its_account_and_a_namesake_does_not_take_it_over() {
    let ldap = Slapd::start();
    let site = Site::embedded(&ldap.settings());
    let replica = site.start();
    replica.admin.install(&policy(&[EVERYONE_READS]));
    let (gateway, session) = (&replica.gateway, replica.gateway.sign_in("alice"));
    ldap.lock_user("alice");
    assert_eq!(refreshed(gateway, &session), "account_disabled");
    ldap.unlock_user("alice");
    assert_eq!(refreshed(gateway, &session), "granted");

    ldap.delete_user("alice");
    ldap.add_user("alice");
    let namesake = gateway.sign_in("alice");
    assert_eq!([&session, &namesake].map(|session| refreshed(gateway, session)), ["account_disabled", "granted"]);
}

#[test]
fn too_many_groups_is_a_named_error_and_never_a_shorter_list() {
    let ldap = Slapd::start();
    let site = Site::embedded(&format!("limits.max_groups = 2\n{}", ldap.settings()));
    let replica = site.start();
    assert!(
        replica.gateway.try_sign_in("alice", PASSWORD).problem(403, "too_many_groups").contains("limits.max_groups")
    );
    replica.gateway.sign_in("mallory");
}

#[test]
fn a_deny_must_name_a_group_that_a_session_can_hold() {
    let ldap = Slapd::start();
    ldap.apply("dn: cn=temps,ou=contractors,dc=example,dc=test\nobjectClass: groupOfNames\nmember: uid=bob,ou=people,dc=example,dc=test\n");
    let proxy = Proxy::start(ldap.port());
    let site =
        Site::embedded(&format!("policy.deny_check_interval = '100ms'\n{}", ldap.settings_through(&[proxy.port()])));
    let replica = site.start();
    let denying = |group: &str| {
        policy(&[&format!("to: 'group:{group}', at: uns, deny: [Write]"), "to: 'group:nobody', at: uns, allow: [Read]"])
    };

    let misspelt = replica.admin.try_install(&denying("opertors"));
    assert_eq!(
        misspelt.problem(422, "invalid_policy"),
        "grants[0].to: a deny to the group `opertors` would match nobody: it is not in the directory"
    );
    assert_eq!(misspelt.json["faults"][0]["line"], 3);
    let by_role = policy(&["to: 'role:Temp', at: uns, deny: [Write]"])
        + "roles: [{name: Temp, members: ['user:bob', 'group:temps']}]";
    let outside = replica.admin.try_install(&by_role).problem(422, "invalid_policy");
    assert!(outside.starts_with("roles[0].members[1]: ") && outside.contains("name it by its DN"), "{outside}");
    assert_eq!(replica.admin.install(&denying("CN=temps, OU=contractors, DC=example, DC=test")), 1);
    assert_eq!(replica.admin.install(&denying("admins")), 2);

    let unmatched = || replica.metric("tagward_unmatched_deny_groups", &["plant"]);
    assert_eq!(unmatched(), 0.0);
    ldap.delete_group("admins");
    eventually("the vanished group is noticed", || unmatched() == 1.0);
    assert!(replica.log().contains("a deny matches nobody: its group is not directly under ldap.group_base"));

    proxy.cut();
    let installed = replica.admin.try_install(&denying("opertors")).expect(201);
    assert!(installed["warnings"][0]["message"].as_str().unwrap().starts_with("the groups in denies were not checked"));
}
