//! A restriction that would miss its path is refused or named wherever a policy is checked, and a stored one still works.

use serde_json::json;
use tagward_client::{Mirror, OpenSession, Operation, Reason};
use tagward_testbed::{Replica, Site};

use crate::{
    client::{at, client, cluster, wait},
    manual,
    rig::{Rig, anonymous, await_generation, plant},
};

#[test]
fn a_pattern_is_refused_and_a_near_miss_is_named_by_test_plan_and_install() {
    let site = Site::embedded("");
    let replica = site.start();
    let text = manual::read("crates/formats/tests/inputs/policy-denies-that-miss.yaml").replace("dairy", "plant");
    site.write("p.yaml", &text);
    let tested = site.run(&["test", "p.yaml"]);
    assert!(tested.code == 2 && tested.err.matches("there are no wildcards").count() == 2, "{tested:?}");
    assert!(replica.admin.try_install(&text).problem(422, "invalid_policy").contains("already covers all below it"));

    let text = text.replace("/*", "");
    site.write("p.yaml", &text);
    let meant = ["uns/cheese/line-1/knife", "uns/cheese/line-1/press"];
    for (command, code) in [(&["test", "--deny-warnings"][..], 1), (&["plan"], 0), (&["apply"], 0)] {
        let run = site.run_at(&replica, &[command, &["p.yaml"]].concat());
        let times = meant.map(|path| run.err.matches(&format!("did you mean `{path}`?")).count());
        assert_eq!((run.code, times), (code, [1, 1]), "{run:?}");
    }
    let installed = replica.admin.try_install(&text).expect(200);
    let warnings = installed["warnings"].as_array().unwrap().iter();
    let warnings: Vec<_> = warnings.map(|it| json!([it["place"], it["line"], it["suggestion"]])).collect();
    assert_eq!(warnings, [json!(["grants[2].at", 6, meant[0]]), json!(["grants[3].at", 7, meant[1]])]);
}

#[track_caller]
fn enforces_it_literally(replica: &Replica) {
    let session = anonymous(&replica.gateway);
    let reasons = ["uns/a/*", "uns/a/b"].map(|scope| replica.gateway.reason(&session, "Read", scope));
    assert_eq!(reasons, ["denied", "granted"]);
}

#[test]
fn a_stored_generation_with_a_pattern_loads_reaches_a_mirror_and_can_be_rolled_back_to() {
    let rig = Rig::new("");
    rig.database.sql(
        r"BEGIN;
        INSERT INTO generations (cluster, author) VALUES ('plant', 'earlier') RETURNING id AS draft \gset
        INSERT INTO namespaces (generation, name, kind) VALUES (:draft, 'uns', 'equipment');
        INSERT INTO grants (generation, subject, path, allow, deny) VALUES
            (:draft, 'role:Anonymous', 'uns/a', 'Read', NULL), (:draft, 'role:Anonymous', 'uns/a/*', NULL, 'Read');
        SELECT publish_generation(:draft);
        COMMIT;",
    );
    let key = rig.site.key("mirror", "--role gateway --mirror");
    let replica = rig.start("a", &[]);
    await_generation(&replica, 1);
    enforces_it_literally(&replica);

    replica.admin.install(&plant("brewing"));
    let rollback = rig.site.run_at(&replica, &["rollback"]);
    assert!(rollback.err.contains("warning: generation 1: grants[1].at: there are no wildcards"), "{rollback:?}");
    assert!(rollback.ok().starts_with("Installed generation 3"));
    enforces_it_literally(&replica);

    let mirror = wait(Mirror::connect(client(&[replica.port()], &key), cluster())).unwrap();
    let session = wait(mirror.open(OpenSession::anonymous(cluster()))).unwrap();
    let reasons = ["uns/a/*", "uns/a/b"].map(|scope| session.authorize(Operation::Read, &at(scope)));
    assert_eq!(reasons, [Reason::Denied, Reason::Granted]);
    drop((session, mirror));

    replica.stop();
    rig.to_database.cut();
    enforces_it_literally(&rig.start("a", &[]));
}
