//! People from the company's forest, in the plant's groups.

use serde_json::{Value, json};
use tagward_testbed::{Api, Company, PASSWORD, Reply, Samba, Site, eventually};

use crate::policy;

const PATIENT: &str = "timeout = '30s'\n";

fn grant(to: &str, at: &str, effect: &str) -> Value {
    json!({ "to": to, "at": at, effect: ["Write", "VerifyWrite"] })
}

/// Adds a user to both domains, and puts only the company's into a new group of the plant.
fn add_namesakes(name: &str, group: &str) {
    let (plant, company) = (Samba::shared(), Company::shared());
    plant.add_user(name);
    company.add_user(name);
    plant.apply(&Samba::local_group_ldif(group, &[company.sid(&Company::user_dn(name))]));
}

#[test]
fn a_company_account_works_everywhere_and_is_never_its_namesake() {
    add_namesakes("nora", "fitters");
    let tables = Samba::shared().settings() + PATIENT + &Company::shared().settings() + PATIENT;
    let site = Site::embedded(&format!("console.groups = ['fitters']\n{tables}"));
    let vouching = site.key("vouching", "--role gateway --assert-identity");
    let replica = site.start();
    let (admin, gateway, vouching) = (&replica.admin, &replica.gateway, replica.with_key(&vouching));
    admin.install(&policy(json!([
        grant("group:fitters", "uns/fitters", "allow"),
        grant("group:fitters", "uns/batch", "allow"),
        grant("user:nora", "uns/own", "allow"),
        grant("user:nora", "uns/batch", "allow"),
        grant(r"group:IT\operators", "uns/fitters", "allow"),
        grant(r"user:it\NORA", "uns/fitters/kettle", "deny"),
    ])));
    let reasons = |api: &Api, session: &str| {
        ["uns/fitters", "uns/fitters/kettle", "uns/own"].map(|scope| api.reason(session, "Write", scope))
    };
    let (hers, session) = (["granted", "denied", "no_grant"], gateway.sign_in("nora@it.example.test"));
    assert_eq!(reasons(gateway, &session), hers);
    assert_eq!(reasons(&vouching, &vouching.open(json!({ "cluster": "plant", "user": r"IT\nora" }))), hers);
    assert_eq!(reasons(gateway, &gateway.sign_in("nora")), ["no_grant", "no_grant", "granted"]);

    for (verifier, reason) in [("nora@it.example.test", "invalid_signature"), ("nora", "granted")] {
        let [signature, verifier] = [r"IT\nora", verifier].map(|user| json!({ "user": user, "password": PASSWORD }));
        let body = json!({ "session": session, "operation": "Write", "scope": "uns/batch", "signature": signature, "verifier": verifier });
        assert_eq!(gateway.post("/v1/authorize", body).expect(200)["reason"], reason);
    }
    let signed = admin.get("/v1/audit?scope=uns/batch&verdict=Allow").expect(200)["records"][0].clone();
    let names = json!([signed["user"], signed["signer"]["user"], signed["verifier"]["user"]]);
    assert_eq!(names, json!([r"IT\nora", r"IT\nora", "nora"]));

    let allowed = [r"IT\alice", r"IT\jdoe", r"IT\nora"];
    let report = site.run_at(&replica, &["who-can", "Write", "uns/fitters", "--people", "--json"]).json();
    let listed = report["people"]["listed"].as_array().unwrap();
    assert_eq!(listed.iter().map(|person| person["user"].as_str().unwrap()).collect::<Vec<_>>(), allowed);
    let question = json!({ "subject": { "type": "user" }, "action": { "name": "write" }, "resource": { "type": "uns", "id": "fitters" } });
    let found = vouching.post("/access/v1/search/subject", question).expect(200);
    assert_eq!(found["results"], json!(allowed.map(|id| json!({ "type": "user", "id": id }))));

    let browser = Api::build(replica.url(), |it| it.tls_certs_only([]).redirect(reqwest::redirect::Policy::none()));
    let door = browser.get("/console/sign-in");
    let cookie = door.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let token = door.text.split("name=\"token\" value=\"").nth(1).unwrap().split('"').next().unwrap();
    for (user, status) in [("IT%5Cnora", 303), ("nora", 403)] {
        let form = browser.request("POST", "/console/sign-in").header("cookie", cookie).header("origin", replica.url());
        let form = form.header("content-type", "application/x-www-form-urlencoded");
        assert_eq!(Reply::of(form.body(format!("token={token}&user={user}&password={PASSWORD}"))).status, status);
    }

    let doctor = site.run(&["doctor", "--user", "nora@it.example.test"]).ok();
    for line in [
        "IT: ldaps://127.0.0.2:636 connects",
        "the first domain trusts it",
        r"IT\nora is in: ",
        "; fitters",
        "read memberOf",
    ] {
        assert!(doctor.contains(line), "{doctor}");
    }

    // Other replicas read her session from the store. One that does not know her domain ends it.
    replica.stop();
    let refreshed = || {
        let replica = site.start();
        replica.gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
        reasons(&replica.gateway, &session)
    };
    assert_eq!(refreshed(), hers);
    let settings = std::fs::read_to_string(site.path("tagward.toml")).unwrap();
    site.write("tagward.toml", settings.split("[ldap.domains.IT]").next().unwrap());
    assert_eq!(refreshed(), ["account_disabled"; 3]);
}

#[test]
fn each_domain_has_its_own_throttle_denies_and_outage() {
    add_namesakes("otto", "visitors");
    let company = Company::shared();
    company.add_user("only-there");
    let proxy = company.proxy();
    let tables = Samba::shared().settings() + PATIENT + &company.settings_through(proxy.port()) + PATIENT;
    let site = Site::embedded(&format!("sessions.max_staleness = '2s'\n{tables}"));
    let replica = site.start();
    let (admin, gateway) = (&replica.admin, &replica.gateway);
    let denying = |to: &str| admin.try_install(&policy(json!([grant(to, "uns", "deny")])));
    for (written, meant) in [
        ("user:otto@it.example.test", r"user:IT\otto"),
        (r"user:IT\otot", r"user:IT\otto"),
        ("user:only-there", r"user:IT\only-there"),
        (r"user:CORP\otto", "user:otto"),
        (r"group:it.example.test\operators", r"group:IT\operators"),
        (r"group:IT\visitors", "group:visitors"),
    ] {
        assert_eq!(denying(written).expect(422)["faults"][0]["suggestion"], meant);
    }
    admin.install(&policy(json!([grant("role:AuthenticatedUser", "uns", "allow")])));
    let (ours, theirs) = (gateway.sign_in("otto"), gateway.sign_in(r"IT\otto"));

    // A name that nobody has behaves the same, or the 429 would tell who exists.
    for name in ["otto", "ghost"] {
        let spellings =
            [r"IT\*", "*@it.example.test", r"it.example.test\*", r"it\*", "*@IT.example.test", r"It\*", "*"];
        let statuses = spellings.map(|form| gateway.try_sign_in(&form.replace('*', name), "wrong").status);
        assert_eq!(statuses, [403, 403, 403, 403, 403, 429, 403]);
    }

    proxy.cut();
    for _ in 0..2 {
        eventually("her groups are too old", || gateway.reason(&theirs, "Write", "uns") == "session_stale");
        let version = || gateway.authorize(&ours, "Write", "uns")["stamp"]["membership"].clone();
        let before = version();
        eventually("his groups are read again", || version() != before);
        assert_eq!(gateway.reason(&ours, "Write", "uns"), "granted");
    }
    gateway.try_sign_in(r"IT\alice", PASSWORD).expect(503);
    gateway.sign_in("alice");
    let both = policy(json!([grant(r"group:IT\admins", "uns", "deny"), grant("user:alcie", "uns", "deny")]));
    assert_eq!(admin.try_install(&both).expect(422)["faults"][0]["suggestion"], "user:alice");
    let doctor = site.run(&["doctor"]);
    assert!(doctor.code == 1 && doctor.out.contains("the users of IT cannot sign in"), "{doctor:?}");
    proxy.restore();
    eventually("her session goes on", || gateway.reason(&theirs, "Write", "uns") == "granted");
}

#[test]
fn a_deny_to_a_hidden_plant_group_is_refused_while_it_would_miss_company_accounts() {
    add_namesakes("hugo", "couriers");
    let (plant, company) = (Samba::shared(), Company::shared());
    plant.apply(&Samba::local_group_ldif("banned", &[company.sid(&Company::user_dn("hugo"))]));
    let banned = format!("group:{}", plant.sid(&Samba::group_dn("banned")));
    plant.hide(&Samba::group_dn("banned"));
    let site = Site::embedded(&(plant.settings() + PATIENT + &company.settings() + PATIENT));
    let replica = site.start();
    let denying = |to: &str| replica.admin.try_install(&policy(json!([grant(to, "uns", "deny")])));
    let message = denying(&banned).expect(422)["faults"][0]["message"].to_string();
    assert!(message.contains("members from further domains would not be stopped"), "{message}");
    // A group of another domain in the company's forest comes with the user's token.
    assert_eq!(denying("group:S-1-5-21-7-8-9-1200").expect(201)["warnings"].as_array().unwrap().len(), 1);
}
