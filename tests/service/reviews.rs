//! `who-can`, `what-can`, `sessions` and `doctor`, and their routes.

use serde_json::{Value, json};
use tagward_testbed::{Authority, Postgres, Proxy, Run, Site, Slapd, eventually};

use crate::policy;

#[test]
fn groups_are_expanded_to_people_and_a_deny_through_another_group_counts() {
    let ldap = Slapd::start();
    ldap.add_member("operators", "bob");
    let proxy = Proxy::start(ldap.port());
    let site = Site::embedded(&ldap.settings_through(&[proxy.port()]));
    let replica = site.start();
    let run = |line: &str| site.run_at(&replica, &line.split(' ').collect::<Vec<_>>());
    let allow = "to: 'group:plant', at: uns/a, allow: [Call]";
    replica.admin.install(&policy(&[allow]));
    replica.admin.install(&policy(&[allow, "to: 'group:admins', at: uns/a/b, deny: [Call]"]));

    let groups = "group:plant: Call\n    because: group:plant is allowed Call at uns/a\n\n\
                  Denied, whatever else they are:\ngroup:admins: Call\n    because: group:admins is denied Call at uns/a/b\n";
    assert_eq!(run("who-can Call uns/a/b").ok(), groups);
    // `locked` is in the group too, and cannot sign in.
    assert_eq!(
        run("who-can Call uns/a/b --people --format csv").ok(),
        "generation,operation,scope,who,verdict,what,roles,only,because\n\
         2,Call,uns/a/b,user:alice,allowed,Call,,,group:plant is allowed Call at uns/a\n\
         2,Call,uns/a/b,user:bob,denied,Call,,,group:admins is denied Call at uns/a/b\n"
    );
    let before = run("who-can Call uns/a/b --people --generation 1").ok();
    assert!(before.contains("People who can:\nuser:alice: Call") && before.contains("user:bob: Call"), "{before}");
    assert_eq!(run("who-can Write uns").ok(), "Nobody.\n");
    assert_eq!(run("who-can Read unz").err, "error: generation 2 has no scope `unz` (unknown_scope) (404 not_found)\n");

    let bob = run("what-can BOB").ok();
    assert!(
        bob.starts_with("user:bob (in ") && bob.contains("at uns/a and below, except at uns/a/b and below: Call\n"),
        "{bob}"
    );
    assert_eq!(
        run("what-can --group plant --people --format csv").ok(),
        "generation,who,at,reach,except,what,only,because\n\
         2,user:alice,uns/a,subtree,,Call,,group:plant is allowed Call at uns/a\n\
         2,user:bob,uns/a,subtree,at uns/a/b and below,Call,,group:plant is allowed Call at uns/a\n"
    );
    let locked = run("what-can locked");
    assert!(locked.out.ends_with("  Nothing.\n") && locked.err.contains("the account is disabled"), "{locked:?}");
    assert_eq!(run("what-can nobody").err, "error: the directory has no user `nobody` (404 not_found)\n");
    let ask = |body: Value| replica.admin.post("/v1/clusters/plant/what-can", body);
    ask(json!({ "user": "bob", "people": true })).problem(400, "malformed_request");
    ask(json!({ "user": null })).problem(400, "malformed_request");

    proxy.cut();
    let away = run("who-can Call uns/a --people");
    assert!(away.code == 2 && away.out.is_empty() && away.err.contains("directory_unavailable"), "{away:?}");
}

#[test]
fn what_can_states_the_channel_or_takes_one_and_an_open_line_is_not_passed_off_as_a_list() {
    let site = Site::embedded("");
    site.add_user("uma", &["=boilers"]);
    let replica = site.start();
    let run = |line: &str| site.run_at(&replica, &line.split(' ').collect::<Vec<_>>());
    let grants =
        ["to: 'role:Panel', at: uns/b, allow: [Call]", "to: 'role:AuthenticatedUser', at: uns/c, allow: [Call]"];
    replica.admin.install(&(policy(&grants) + "roles: [{name: Panel, members: ['group:=boilers'], zones: [Room]}]\n"));
    assert!(run("what-can uma").ok().contains("at uns/b and below: Call, only in the zone Room\n"));
    assert!(run("what-can uma --zone Room").ok().contains("at uns/b and below: Call\n"));
    assert!(!run("what-can uma --security-mode None").ok().contains("uns/b"));
    assert!(run("what-can --group other").ok().starts_with("group:other can:\n  at uns/c and below: Call\n"));
    assert_eq!(run("what-can --anonymous").ok(), "an anonymous session can:\n  Nothing.\n");
    assert!(
        run("who-can Call uns/b --people").ok().contains("user:uma (as role:Panel): Call, only in the zone Room\n")
    );
    let open = run("who-can Call uns/c --people --format csv");
    assert!(
        open.out.contains(",any signed-in user,allowed,") && open.err.contains("more can do it than are named"),
        "{open:?}"
    );
    replica.admin.install(&policy(&["to: 'role:TrustedApplication', at: uns/a, allow: [Call]", grants[1]]));
    let own = run("what-can uma").ok();
    assert!(
        own.contains("Call at uns/c\n  Through a trusted application:\n    at uns/a and below: Call, only"),
        "{own}"
    );
}

#[test]
fn an_administrator_closes_a_session_on_every_replica_and_is_recorded() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    site.add_user("olga", &[]);
    let (other_key, other_admin) =
        (site.key("line/2", "--role gateway"), site.key("far", "--role admin --cluster other"));
    let (first, second) = (site.start(), site.start_with(&[("DATA_DIR", "second")]));
    first.admin.install(&policy(&["to: 'role:Anonymous', at: uns, allow: [Read]"]));
    let run = |line: &str| site.run_at(&first, &line.split(' ').collect::<Vec<_>>());
    let olga = [(); 2].map(|()| second.gateway.sign_in("olga"));
    let line_2 = first.with_key(&other_key);
    for gateway in [&second.gateway, &line_2] {
        gateway.open(json!({ "cluster": "plant", "id": "a/b?" }));
    }

    assert_eq!(run("sessions").ok().lines().count(), 5);
    assert_eq!(run("sessions list --user OLGA --json").json()["sessions"].as_array().unwrap().len(), 2);
    let page = first.admin.get("/v1/clusters/plant/sessions?limit=3").expect(200);
    let rest =
        first.admin.get(&format!("/v1/clusters/plant/sessions?after={}", page["next"].as_str().unwrap())).expect(200);
    assert_eq!(json!([rest["total"], rest["sessions"][0]["gateway"], rest["next"]]), json!([4, "line/2", null]));
    first.admin.get("/v1/clusters/plant/sessions?after=zz").problem(400, "malformed_request");
    let through_another = format!("/v1/clusters/other/sessions/gateway/{}", olga[0]);
    first.with_key(&other_admin).delete(&through_another).problem(404, "unknown_session");

    assert_eq!(run("sessions close").err, "error: say which sessions to close: give an id, --user or --gateway\n");
    assert_eq!(run("sessions close a/b?").err, "error: say whose with --gateway: gateway, line/2\n");
    assert_eq!(run("sessions close a/b? --gateway line/2").ok(), "Closed 1 session.\n");
    assert_eq!(line_2.reason("a/b?", "Read", "uns"), "unknown_session");
    assert_eq!(second.gateway.reason(&olga[0], "Read", "uns"), "granted");
    assert_eq!(run("sessions close --user olga").ok(), "Closed 2 sessions.\n");
    eventually("the other replica refuses them", || {
        olga.iter().all(|id| second.gateway.reason(id, "Read", "uns") == "unknown_session")
    });
    assert_eq!(second.gateway.reason("a/b?", "Read", "uns"), "granted");
    let trail = first.admin.get("/v1/audit?user=olga").expect(200);
    let closings = trail["records"].as_array().unwrap().iter().filter(|record| record["operation"] == "close_session");
    assert_eq!(closings.map(|record| record["gateway"].as_str()).collect::<Vec<_>>(), [Some("admin"); 2], "{trail}");
}

#[test]
fn the_doctor_tries_each_part_and_says_what_to_mend() {
    let (database, unmigrated, ldap) = (Postgres::empty(), Postgres::empty(), Slapd::start());
    let (dead, authority) = (Proxy::start(ldap.port()), Authority::create());
    let site = Site::on(&database, &ldap.settings_through(&[ldap.port(), dead.port()]));
    let doctor = |overrides: &[(&str, &str)], user: &str| {
        let variables = overrides.iter().map(|(key, value)| (format!("TAGWARD_{key}"), value));
        Run::of(site.command(&["doctor", "--user", user]).envs(variables), "")
    };
    let says = |run: Run, code: i32, parts: &[&str]| {
        assert!(
            run.code == code && parts.iter().all(|part| run.out.contains(part)),
            "{parts:?}\n{}{}",
            run.out,
            run.err
        );
    };
    let well =
        ["ok       database   PostgreSQL answers\nok       schema", "alice is in: Ops, Night; operators; plant\n"];
    says(doctor(&[], "alice"), 0, &well);
    let replica = site.start();
    says(site.run_at(&replica, &["doctor", "--service", "--user", "alice"]), 0, &well);
    says(doctor(&[], "nobody"), 1, &["FAILED   user       the directory has no user `nobody`", "ldap.user_base"]);
    says(
        doctor(&[("DATABASE_URL", &unmigrated.url())], "alice"),
        1,
        &["FAILED   schema", "mend: run `tagward migrate`"],
    );
    says(
        doctor(&[("LDAP__BIND_DN", "uid=nobody,dc=example,dc=test")], "alice"),
        1,
        &["cannot bind", "mend: check ldap.bind_dn"],
    );
    says(doctor(&[("LISTEN", "0.0.0.0:0")], "alice"), 1, &["FAILED   tls", "mend: set [tls]"]);

    let (own, other) = (authority.issue("own"), authority.issue("other"));
    let [cert, key, wrong] = [&own.cert_file, &own.key_file, &other.key_file].map(|file| file.to_str().unwrap());
    says(
        doctor(&[("TLS__CERT_FILE", cert), ("TLS__KEY_FILE", key)], "bob"),
        0,
        &["tls.cert_file expires within 30 days"],
    );
    says(
        doctor(&[("TLS__CERT_FILE", cert), ("TLS__KEY_FILE", wrong)], "bob"),
        1,
        &["FAILED   tls        tls.key_file: "],
    );

    dead.cut();
    let run = doctor(&[("DATABASE_URL", &database.url_via(dead.port()))], "alice");
    assert!(!run.out.contains(&database.password()));
    says(
        run,
        1,
        &["FAILED   database", "mend: check that the server runs", "ok       directory", "FAILED   directory", well[1]],
    );
}

#[test]
fn the_doctor_creates_no_store() {
    let site = Site::embedded("");
    let run = Run::of(site.command(&["doctor"]).env("TAGWARD_DATA_DIR", site.path("absent")), "");
    assert!(
        run.out.starts_with("warning  database   there is no embedded store") && !site.path("absent").exists(),
        "{run:?}"
    );
}
