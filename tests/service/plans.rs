//! `plan`, `apply`, `rollback` and `export`, and their routes.

use serde_json::json;
use tagward_testbed::{Postgres, Proxy, Reply, Site, Slapd, eventually};

use crate::policy;

pub(crate) const DAY: &str = "to: 'group:day', at: uns/line, allow: [Read, Call]";
const NIGHT: &str = "to: 'group:night', at: uns/line, allow: [Call]";

#[test]
fn a_plan_names_who_loses_and_their_sessions_on_every_replica() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    for (user, groups) in [("dora", &["day"][..]), ("nils", &["night"]), ("both", &["day", "night"])] {
        site.add_user(user, groups);
    }
    let (first, second) = (site.start(), site.start_with(&[("DATA_DIR", "second")]));
    first.admin.install(&policy(&[DAY, NIGHT]));
    let sessions = ["dora", "nils", "both"].map(|user| second.gateway.sign_in(user));
    site.write("p.yaml", &policy(&[DAY]));

    let plan = site.run_at(&first, &["plan", "p.yaml"]).ok();
    let effect = "Plan for plant: p.yaml against generation 1\n\n- group:night loses Call\n    at uns/line and below\n";
    let losing = format!(
        "1 of 3 open sessions would lose access:\n  nils, session {} of gateway\n      Call at uns/line and below\n",
        sessions[1]
    );
    assert!(plan.starts_with(effect) && plan.ends_with(&losing), "{plan}");
    let run = site.run_at(&second, &["plan", "p.yaml", "--exit-code", "--json"]);
    let report = run.json();
    assert_eq!(json!([run.code, report["base"], report["current"], report["sessions"]["losing"]]), json!([1, 1, 1, 1]));
    let bounded = site.run_at(&first, &["plan", "p.yaml", "--sessions", "0"]).ok();
    assert!(bounded.ends_with("Not all of the 3 were checked: no more were asked for.\n"), "{bounded}");
    assert!(!bounded.contains("No open session loses"), "{bounded}");

    site.write("same.yaml", &policy(&[NIGHT, &DAY.replace(", Call", ""), &DAY.replace("Read, ", "")]));
    assert!(site.run_at(&first, &["plan", "same.yaml", "--exit-code"]).ok().ends_with("\nNo decision changes.\n"));
    assert_eq!(first.admin.get("/v1/clusters").expect(200)["clusters"][0]["generation"], 1, "a plan installs nothing");
}

#[test]
fn more_sessions_than_a_page_are_all_counted_and_few_are_named() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'role:Anonymous', at: uns, allow: [Read]"]));
    replica.gateway.open(json!({ "cluster": "plant", "id": "s" }));
    database.sql(
        "INSERT INTO sessions (token, key_name, name_key, id, cluster, cluster_key, channel, opened_at, seen_at, change) \
         SELECT overlay(token placing lpad(n::text, 8, '0') from 1), key_name, name_key, 's' || n, cluster, cluster_key, \
         channel, opened_at, seen_at, change FROM sessions, generate_series(1, 1100) n",
    );
    site.write("p.yaml", &policy(&[]));
    let found = &site.run_at(&replica, &["plan", "p.yaml", "--json"]).json()["sessions"];
    assert_eq!(json!([found["open"], found["checked"], found["losing"]]), json!([1101, 1101, 1101]));
    assert_eq!(found["listed"].as_array().unwrap().len(), 200);
    assert!(site.run_at(&replica, &["plan", "p.yaml"]).ok().ends_with("  and 1081 more sessions\n"));
    assert_eq!(site.run_at(&replica, &["sessions"]).ok().lines().count(), 1102);
}

#[test]
fn apply_rollback_and_export_follow_a_change_there_and_back() {
    let site = Site::embedded("");
    let replica = site.start();
    let run = |arguments: &[&str]| site.run_at(&replica, arguments);
    site.write("one.yaml", &policy(&[DAY, NIGHT]));
    site.write("two.yaml", &policy(&[DAY]));
    let first = run(&["apply", "one.yaml"]);
    assert!(first.err.contains("one.yaml against no policy\n") && !first.err.contains("[y/N]"), "{}", first.err);
    assert!(!first.err.contains(['\x1b', '\r']), "no colour and no progress in a pipe: {:?}", first.err);
    assert_eq!(first.ok(), "Installed generation 1 of plant.\n");
    assert_eq!(run(&["rollback"]).err, "error: plant has no earlier generation to go back to\n");
    let stale = run(&["apply", "two.yaml", "--if-current", "0"]);
    assert_eq!((stale.code, &*stale.err), (2, "error: nothing was installed: the current generation is 1, not 0\n"));
    run(&["apply", "two.yaml", "--if-current", "1"]).ok();

    let back = run(&["rollback", "-m", "locked out"]);
    assert!(back.err.contains("generation 1 against generation 2\n\n+ group:night gains Call\n"), "{}", back.err);
    assert_eq!(back.ok(), "Installed generation 3 of plant.\n");
    assert!(run(&["generations"]).ok().contains("rollback to generation 1: locked out"));
    assert_eq!(run(&["rollback", "--to", "1"]).ok(), "Nothing differs from generation 3 of plant.\n");
    assert_eq!(run(&["rollback", "--to", "9"]).err, "error: cluster `plant` has no generation 9 (404 not_found)\n");
    let between = run(&["plan", "--generation", "2", "--against-generation", "1"]).ok();
    assert!(between.contains("- group:night loses Call") && !between.contains("open session"), "{between}");
    assert!(run(&["plan", "two.yaml", "--against-generation", "2"]).ok().contains("No decision changes."));

    for format in ["yaml", "json"] {
        site.write("out", &run(&["export", "--format", format]).ok());
        assert_eq!(run(&["apply", "out"]).ok(), "Nothing differs from generation 3 of plant.\n");
    }
    let table = run(&["export", "--generation", "2", "--format", "csv"]);
    assert_eq!(table.err, "warning: a table cannot carry the kind and options of namespaces (1 left out)\n");
    assert_eq!(
        table.ok(),
        "who,namespace,path,security_group,allow,deny,preset\r\ngroup:day,uns,line,,Read | Call,,\r\n"
    );
}

#[test]
fn two_files_are_compared_and_warned_of_without_a_service() {
    let site = Site::embedded("");
    site.write("old.yaml", &policy(&[DAY]));
    site.write("new.yaml", &policy(&[DAY, "to: 'role:Anonymous', at: uns/lobby, allow: [Call]"]));
    let plan = site.run(&["plan", "new.yaml", "--against", "old.yaml", "--exit-code"]);
    assert!(plan.code == 1 && plan.out.contains("against old.yaml\n\n+ everyone gains Call\n"), "{plan:?}");
    assert!(
        plan.err.starts_with("warning: new.yaml:3: grants[1]") && plan.err.ends_with("[anonymous_write]\n"),
        "{plan:?}"
    );
    site.run(&["plan", "old.yaml", "--against", "old.yaml", "--exit-code"]).ok();

    let test = site.run(&["test", "new.yaml", "--json"]);
    assert_eq!(
        json!([test.code, test.json()["warnings"][0]["code"], test.json()["warnings"][0]["line"]]),
        json!([0, "anonymous_write", 3])
    );
    assert!(test.err.contains("[anonymous_write]\n  --> new.yaml:3"), "{}", test.err);
    assert_eq!(site.run(&["test", "new.yaml", "--deny-warnings"]).code, 1);
    site.run(&["test", "old.yaml", "--deny-warnings"]).ok();
}

#[test]
fn a_plan_reports_unknown_groups_failed_tests_and_a_directory_that_is_away() {
    let ldap = Slapd::start();
    let proxy = Proxy::start(ldap.port());
    let site = Site::embedded(&ldap.settings_through(&[proxy.port()]));
    let replica = site.start();
    let grants = ["to: 'group:operators', at: uns, allow: [Read]", "to: 'group:opreators', at: uns, allow: [Call]"];
    let plan = |text: &str| {
        site.write("p.yaml", text);
        site.run_at(&replica, &["plan", "p.yaml"])
    };
    let warned = plan(&policy(&grants));
    let unknown = "warning: p.yaml:3: grants[1].to: the group `opreators` is not in the directory [unknown_group]\n";
    assert_eq!((warned.code, &*warned.err), (0, unknown));
    let failing = plan(&(policy(&grants[..1]) + "tests: [{operation: Read, scope: uns, expect: Allow}]\n"));
    assert!(failing.code == 1 && failing.err.starts_with("failed: p.yaml:4: tests[0]"), "{failing:?}");
    let faulty = plan(&policy(&["to: 'group:gone', at: uns, deny: [Write]"]));
    assert!(faulty.code == 2 && faulty.err.contains("a deny to the group `gone` would match nobody"), "{faulty:?}");

    let post = |path: &str, body: &str| Reply::of(replica.admin.request("POST", path).body(body.to_owned()));
    let invalid = post("/v1/clusters/plant/plan", &policy(&["to: 'user:a', at: unz, allow: [Read]"]));
    assert!(invalid.problem(422, "invalid_policy").contains("did you mean `uns`?"));
    post("/v1/clusters/plant/plan?against=4", &policy(&[])).problem(404, "not_found");
    post("/v1/clusters/plant/plan?agianst=4", &policy(&[])).problem(400, "malformed_request");

    proxy.cut();
    let blind = plan(&policy(&grants));
    assert!(
        blind.code == 0 && blind.err.contains("not every group was looked up: the directory is unavailable"),
        "{blind:?}"
    );
}

#[test]
fn a_broken_current_generation_does_not_block_the_one_that_mends_it() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    let replica = site.start();
    replica.admin.install(&policy(&[DAY, NIGHT]));
    database.sql(
        "BEGIN;
         INSERT INTO generations (cluster, author) VALUES ('plant', 'mes') RETURNING id AS draft \\gset
         INSERT INTO grants (generation, subject, path, allow) VALUES (:draft, 'role:Anonymous', '/', 'Raed');
         SELECT publish_generation(:draft);
         COMMIT;",
    );
    eventually("it is rejected", || {
        replica.admin.get("/v1/clusters").expect(200)["clusters"][0]["rejected"].is_string()
    });
    site.write("p.yaml", &policy(&[DAY]));
    let run = site.run_at(&replica, &["apply", "p.yaml"]);
    let said = ["against generation 1\nThe latest generation is not enforced", "generation 2", "- group:night loses"];
    assert!(said.iter().all(|part| run.err.contains(part)), "{}", run.err);
    assert_eq!(run.ok(), "Installed generation 3 of plant.\n");
}
