//! The command line, as a new user meets it.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use serde_json::json;
use tagward_testbed::{Postgres, Run, Site};

use crate::policy;

#[test]
fn the_demo_prints_requests_that_give_an_allow_and_a_refusal() {
    let empty = tempfile::tempdir().unwrap();
    let mut demo = Site::binary();
    demo.args(["demo", "--listen", "127.0.0.1:0"]).current_dir(&empty).env("TMPDIR", empty.path());
    let mut demo = demo.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let script: Vec<String> = lines.filter(|line| line.starts_with("curl ")).take(3).collect();
    let pasted = Run::of(Command::new("bash").env("no_proxy", "*"), &script.join("\n"));
    rustix::process::kill_process(rustix::process::Pid::from_child(&demo), rustix::process::Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());

    let answers: Vec<serde_json::Value> = pasted.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        json!([answers[0]["user"], answers[1]["verdict"], answers[2]["verdict"]]),
        json!(["olga", "Allow", "NotGranted"])
    );
    assert_eq!(std::fs::read_dir(&empty).unwrap().count(), 0, "it leaves nothing behind");
}

#[test]
fn test_and_check_work_on_a_file_and_their_exit_status_tells_the_outcome() {
    let site = Site::embedded("");
    let plant = policy(&[
        "to: 'group:ops', at: uns/a, allow: [InsertHistory]",
        "to: 'user:olga', at: uns, allow: [ModifyHistory]",
    ]);
    let with_test =
        |expect| site.write("p.yaml", &format!("{plant}tests:\n- {{operation: Read, scope: uns, expect: {expect}}}\n"));
    with_test("NotGranted");
    assert_eq!(site.run(&["test", "p.yaml"]).ok(), "p.yaml: 1 passed, 0 failed\n");

    let check = |more: &[&str]| {
        site.run(&[&["check", "--policy", "p.yaml", "--user", "olga", "--group", "OPS"], more].concat())
    };
    assert_eq!(check(&["HistoryInsert", "uns/a/b", "--json"]).json()["verdict"], "Allow");
    let refused = check(&["HistoryUpdate", "uns/a/b"]);
    let walk = "Walk\n  /\n    uns\n      + user:olga is allowed ModifyHistory\n      a\n        + group:ops is allowed InsertHistory\n        b\n  \
                needed:  EditHistory\n  allowed: InsertHistory, ModifyHistory\n  missing: DeleteHistory\n";
    assert!(refused.code == 1 && refused.out.contains(walk) && refused.out.contains("10  FAILED"), "{}", refused.out);

    with_test("Allow");
    let failed = site.run(&["test", "p.yaml", "--json"]);
    assert_eq!((failed.code, &failed.json()["failures"][0]["reason"]), (1, &json!("no_grant")));
    assert!(failed.err.contains("p.yaml:5"), "{}", failed.err);

    site.write("p.yaml", &policy(&["to: 'user:a', at: uns, allow: [Raed]", "to: 'user:a', at: unz, allow: [Read]"]));
    for command in ["test", "apply"] {
        let invalid = site.run(&[command, "p.yaml"]);
        assert_eq!((invalid.code, invalid.out.as_str()), (2, ""));
        assert!(
            ["p.yaml:3", "did you mean `Read`?", "did you mean `uns`?", "p.yaml has 2 faults"]
                .iter()
                .all(|part| invalid.err.contains(part)),
            "{}",
            invalid.err
        );
    }
}

#[test]
fn apply_and_generations_work_on_the_service() {
    let site = Site::embedded("");
    let replica = site.start();
    site.write("p.yaml", &policy(&[]));
    assert_eq!(site.run_at(&replica, &["apply", "p.yaml", "-m", "the first", "--json"]).json()["generation"], 1);
    assert!(
        site.run_at(&replica, &["apply", "p.yaml"]).ok().ends_with("Nothing differs from generation 1 of plant.\n")
    );
    let history = site.run_at(&replica, &["generations"]).ok();
    assert!(
        history.lines().nth(1).is_some_and(|line| line.starts_with("1 ") && line.ends_with("the first")),
        "{history}"
    );

    site.write("p.yaml", &policy(&[]).replace("plant", "second"));
    site.run_at(&replica, &["apply", "p.yaml"]).ok();
    assert_eq!(site.run_at(&replica, &["generations"]).err, "error: say which cluster with --cluster: plant, second\n");
    let wrong = Run::of(site.command(&["generations", "--url", replica.url()]).env("TAGWARD_KEY", &site.gateway), "");
    assert_eq!(
        (wrong.code, wrong.err.as_str()),
        (2, "error: this route needs a key of the role admin, not gateway (403 forbidden)\n")
    );
}

#[test]
fn a_wrong_setting_stops_the_start_with_its_name() {
    let (site, unmigrated) = (Site::embedded(""), Postgres::empty());
    let ldap =
        "[ldap]\nflavor = 'openldap'\nbind_dn = 'cn=a'\nbind_password = 'x'\nuser_base = 'dc=a'\ngroup_base = 'dc=a'\n";
    let cases = [
        ("listen = '0.0.0.0:0'".into(), "listen: 0.0.0.0:0 is not loopback"),
        (
            "[sessions]\nmax_stalenes = '5m'".into(),
            "s.toml: sessions.max_stalenes: unknown setting: did you mean `max_staleness`?",
        ),
        ("listen = '127.0.0.1:0'\n[limits\n".into(), "s.toml: line 3: "),
        ("database_url = 'mysql://a'".into(), "database_url: "),
        ("[tls]\ncert_file = 'none.pem'\nkey_file = 'none.key'".into(), "tls.cert_file: none.pem: No such file"),
        (format!("listen = '127.0.0.1:0'\n{ldap}urls = ['http://a']"), "ldap.urls[0]: "),
        (
            format!("listen = '127.0.0.1:0'\ndatabase_url = '{}'", unmigrated.url()),
            "the database's schema is missing or out of date: run `tagward migrate`",
        ),
    ];
    for (settings, expected) in cases {
        site.write("s.toml", &format!("data_dir = 'data'\n{settings}"));
        let run = site.run(&["serve", "--config", "s.toml"]);
        assert!(run.code == 2 && run.err.starts_with(&format!("error: {expected}")), "{run:?}");
    }
}

#[test]
fn the_metrics_count_decisions_and_name_no_user_session_or_path() {
    let site = Site::embedded("");
    site.add_user("olga", &[]);
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'user:olga', at: uns/brewing, allow: [Read]"]));
    let (session, lost) = (replica.gateway.sign_in("olga"), replica.gateway.open(json!({ "cluster": "made-up" })));
    for (session, operation) in [(&session, "Read"), (&session, "Read"), (&session, "Write"), (&lost, "Read")] {
        replica.gateway.authorize(session, operation, "uns/brewing");
    }
    let expected = [
        ("decisions_total", r#"{cluster="plant",operation="Read",verdict="Allow",reason="granted"}"#, 2.0),
        ("decisions_total", r#"{cluster="plant",operation="Write",verdict="NotGranted",reason="no_grant"}"#, 1.0),
        ("decision_duration_seconds_count", "", 4.0),
        ("request_duration_seconds_count", r#"route="/v1/authorize""#, 4.0),
        ("generation", "plant", 1.0),
        ("generation_rows", "plant", 2.0),
        ("sessions_open", "", 2.0),
        ("database_duration_seconds_count", "publish", 1.0),
        ("directory_duration_seconds_count", "verify", 1.0),
    ];
    for (name, labels, value) in expected {
        assert_eq!(replica.metric(&format!("tagward_{name}"), &[labels]), value, "{name}");
    }
    let text = replica.with_key("").get("/metrics").text;
    assert!(["generation_age_seconds{", "generation_build_seconds{"].iter().all(|name| text.contains(name)));
    assert!(text.lines().all(|line| line.starts_with("tagward_") || line.starts_with('#')));
    assert!(["olga", &session, "brewing", "made-up"].iter().all(|private| !text.contains(private)));
}
