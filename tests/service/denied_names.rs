//! The users and groups in a policy are checked against the directory, whichever kind it is.

use serde_json::{Value, json};
use tagward_testbed::{Proxy, Replica, Reply, Site, Slapd, eventually};

use crate::{console::Browser, policy};

const OFTEN: &str = "policy.deny_check_interval = '100ms'\n";

fn denying(subject: &str) -> String {
    policy(&[&format!("to: '{subject}', at: uns, deny: [Write]")])
}

fn plan(replica: &Replica, document: &str) -> Value {
    Reply::of(replica.admin.request("POST", "/v1/clusters/plant/plan").body(document.to_owned())).expect(200)
}

/// The directory has `alice` in `operators`, and `bob`, whom `remove_bob` deletes.
fn names_are_checked(site: &Site, remove_bob: impl Fn()) {
    let replica = site.start();
    for (written, meant) in [
        (r"user:CORP\alice", "user:alice"),
        ("user:alice@corp.example.test", "user:alice"),
        ("user:alcie", "user:alice"),
        (r"group:CORP\operators", "group:operators"),
    ] {
        let by_role =
            denying("role:Barred") + &format!("roles: [{{name: Barred, members: ['user:bob', '{written}']}}]");
        for (document, place) in [(denying(written), "grants[0].to"), (by_role, "roles[0].members[1]")] {
            let faults = replica.admin.try_install(&document).expect(422)["faults"].clone();
            assert_eq!(json!([faults[0]["place"], faults[0]["suggestion"], faults[1]]), json!([place, meant, null]));
            assert_eq!(plan(&replica, &document)["faults"], faults);
        }
        let allowing = policy(&[&format!("to: '{written}', at: uns, allow: [Read]")]);
        let planned = plan(&replica, &allowing)["warnings"].clone();
        assert!(planned[0]["message"].as_str().unwrap().ends_with(&format!("did you mean `{meant}`?")), "{planned}");
        let code = if meant.starts_with("user") { "unknown_user" } else { "unknown_group" };
        assert_eq!(json!([planned[0]["code"], planned[1]]), json!([code, null]));
        let warnings = replica.admin.try_install(&allowing).expect(201)["warnings"].clone();
        assert_eq!(json!([warnings[0]["line"], warnings[0]["suggestion"], warnings[1]]), json!([3, meant, null]));
    }
    assert_eq!(
        replica.admin.try_install(&denying("user:zebedee")).problem(422, "invalid_policy"),
        "grants[0].to: a deny to the user `zebedee` would match nobody: it is not an account's name in the directory"
    );

    let with_bob = replica.admin.install(&denying("user:BOB"));
    let unmatched = || replica.metric("tagward_unmatched_deny_groups", &["plant"]);
    assert!(unmatched() == 0.0 && !site.run(&["doctor"]).out.contains("denies"));
    remove_bob();
    eventually("the deleted user is noticed", || unmatched() == 1.0);
    assert!(replica.log().contains("a deny matches nobody: its user is not an account's name"));
    for doctor in [site.run(&["doctor"]), site.run_at(&replica, &["doctor", "--service"])] {
        assert!(
            doctor.out.contains("warning  denies     plant: a deny to the user `BOB` would match nobody"),
            "{doctor:?}"
        );
    }
    replica.admin.install(&denying("user:alice"));
    eventually("the count falls", || unmatched() == 0.0);
    replica.admin.post("/v1/clusters/plant/rollback", json!({ "to": with_bob })).problem(422, "invalid_policy");
    let console = Browser::signed_in(&replica, &[("key", &site.admin)]);
    let page = console.get(&format!("/changes/rollback?cluster=plant&to={with_bob}")).text;
    assert!(page.contains("would match nobody") && !page.contains("Roll back, as generation"), "{page}");
}

#[test]
fn on_openldap() {
    let ldap = Slapd::start();
    names_are_checked(&Site::embedded(&format!("{OFTEN}{}", ldap.settings())), || ldap.delete_user("bob"));
}

#[test]
fn in_the_built_in_directory() {
    let site = Site::embedded(OFTEN);
    site.add_user("alice", &["operators"]);
    site.add_user("bob", &[]);
    names_are_checked(&site, || _ = site.run(&["users", "remove", "bob"]).ok());
}

#[test]
fn thousands_of_users_take_few_requests_and_an_outage_is_a_warning() {
    let ldap = Slapd::start();
    let proxy = Proxy::start(ldap.port());
    let site = Site::embedded(&ldap.settings_through(&[proxy.port()]));
    let replica = site.start();
    let names = (0..3000).map(|number| format!("u{number}")).chain(["alice".to_owned()]);
    let rows: Vec<String> = names.map(|name| format!("to: 'user:{name}', at: uns, deny: [Write]")).collect();
    let planned = plan(&replica, &policy(&rows.iter().map(String::as_str).collect::<Vec<_>>()));
    assert_eq!(planned["faults"].as_array().unwrap().len(), 3000);
    assert_eq!(replica.metric("tagward_directory_duration_seconds_count", &["check_users"]), 16.0);

    proxy.cut();
    let warnings = replica.admin.try_install(&denying("user:alcie")).expect(201)["warnings"].clone();
    assert!(warnings[0]["message"].as_str().unwrap().starts_with("the users in denies were not checked"), "{warnings}");
}
