//! Installing, reading and rolling back generations, and those that arrive by plain SQL.

use serde_json::{Value, json};
use tagward_testbed::{Postgres, Reply, Site, eventually};

use crate::policy;

const GENERATIONS: &str = "/v1/clusters/plant/generations";

fn open_at(area: &str) -> String {
    policy(&[&format!("to: 'role:Anonymous', at: uns/{area}, allow: [Read]")])
}

#[test]
fn history_conditions_and_rollback() {
    let site = Site::embedded("");
    let replica = site.start();
    let (admin, session) = (&replica.admin, replica.gateway.open(json!({ "cluster": "plant" })));
    let if_match =
        |tag: &str, area| Reply::of(admin.request("POST", GENERATIONS).header("if-match", tag).body(open_at(area)));
    let first = if_match("\"0\"", "a").expect(201);
    assert_eq!(admin.try_install(&open_at("a")).expect(200)["generation"], 1);
    assert_eq!(if_match("\"1\"", "b").expect(201)["generation"], 2);
    assert_eq!(if_match("\"1\"", "c").problem(412, "generation_conflict"), "the current generation is 2, not 1");
    if_match("latest", "c").problem(400, "malformed_request");

    let rolled = admin.post("/v1/clusters/PLANT/rollback", json!({ "to": 1, "message": "oops" })).expect(201);
    assert_eq!((&rolled["generation"], &rolled["digest"]), (&json!(3), &first["digest"]));
    assert_eq!(
        ["uns/a", "uns/b"].map(|scope| replica.gateway.reason(&session, "Read", scope)),
        ["granted", "no_grant"]
    );
    for missing in [9, u64::MAX] {
        admin.post("/v1/clusters/plant/rollback", json!({ "to": missing })).problem(404, "not_found");
        admin.get(&format!("{GENERATIONS}/{missing}")).problem(404, "not_found");
    }
    let history = admin.get(GENERATIONS).expect(200);
    let latest = &history["generations"][0];
    assert_eq!(
        json!([latest["generation"], latest["author"], latest["message"]]),
        json!([3, "admin", "rollback to generation 1: oops"])
    );
    assert_eq!(admin.try_install(&admin.get(&format!("{GENERATIONS}/1")).text).expect(200)["generation"], 3);
}

#[test]
fn an_invalid_policy_gets_every_fault_with_its_line_and_installs_nothing() {
    let site = Site::embedded("");
    let replica = site.start();
    let head = "cluster: plant\nnamespaces: [{name: uns, kind: equipment}]\n";
    let grants =
        "grants:\n- {to: 'group:a', at: uns, allow: [Raed]}\n- {to: 'role:Operatr', at: unz/a, allow: [Read]}\n";
    let reply = replica.admin.try_install(&format!("{head}{grants}"));
    reply.problem(422, "invalid_policy");
    let faults: Vec<Value> = reply.json["faults"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["line"], it["place"], it["suggestion"]]))
        .collect();
    assert_eq!(
        json!(faults),
        json!([[4, "grants[0].allow[0]", "Read"], [5, "grants[1].to", "role:Operator"], [5, "grants[1].at", "uns"]])
    );

    let failing = replica.admin.try_install(&format!("{head}tests: [{{operation: Read, scope: uns, expect: Allow}}]"));
    assert!(
        failing
            .problem(422, "invalid_policy")
            .starts_with("tests[0]: the test `Read uns` expects Allow but gets NotGranted")
    );
    let stray = replica.admin.try_install(&head.replace("plant", "other")).problem(422, "invalid_policy");
    assert_eq!(stray, "cluster: the document is for the cluster `other`, but was sent to `plant`");
    for text in ["", "{", "[]", "\u{0}"] {
        replica.admin.try_install(text).problem(422, "invalid_policy");
    }
    assert_eq!(replica.admin.get(GENERATIONS).expect(200), json!({ "generations": [] }));
}

#[test]
fn concurrent_installs_get_distinct_numbers_and_the_highest_is_enforced() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    let replica = site.start();
    let mut installed: Vec<(u64, usize)> = std::thread::scope(|threads| {
        let admin = &replica.admin;
        let all: Vec<_> =
            (0..6).map(|area| threads.spawn(move || (admin.install(&open_at(&area.to_string())), area))).collect();
        all.into_iter().map(|install| install.join().unwrap()).collect()
    });
    installed.sort_unstable();
    assert_eq!(installed.iter().map(|(number, _)| *number).collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6]);
    let session = replica.gateway.open(json!({ "cluster": "plant" }));
    assert_eq!(replica.gateway.reason(&session, "Read", &format!("uns/{}", installed[5].1)), "granted");
    assert_eq!(replica.metric("tagward_database_rewinds_total", &[]), 0.0);
}

fn publish(database: &Postgres, path: &str, allow: &str) {
    database.sql(&format!(
        "BEGIN;
         INSERT INTO generations (cluster, author) VALUES ('Plant', 'mes') RETURNING id AS draft \\gset
         INSERT INTO namespaces (generation, name, kind) VALUES (:draft, 'uns', 'equipment');
         INSERT INTO grants (generation, subject, path, allow) VALUES (:draft, 'role:Anonymous', '{path}', '{allow}');
         SELECT publish_generation(:draft);
         COMMIT;"
    ));
}

#[test]
fn each_generation_published_with_plain_sql_gets_one_audit_record() {
    let database = Postgres::empty();
    let site = Site::on(&database, "database.poll_interval = '200ms'");
    publish(&database, "uns/before-any-replica", "Read");
    let replicas = ["a", "b"].map(|name| site.start_with(&[("DATA_DIR", name)]));
    replicas[0].admin.install(&open_at("b"));
    ["uns/c", "uns/d"].into_iter().for_each(|path| publish(&database, path, "Read"));
    let records =
        || database.sql("SELECT key_name, operation, detail FROM audit WHERE cluster_key = 'plant' ORDER BY at");
    eventually("they are recorded", || records().lines().count() >= 4);
    replicas.iter().for_each(|replica| _ = site.run_at(replica, &["audit", "verify"]).ok());
    let by_sql = |number| format!("SQL (tagward)|publish_generation|generation {number}, by mes");
    assert_eq!(records(), [by_sql(1), "admin|install|".into(), by_sql(3), by_sql(4)].join("\n"));
}

#[test]
fn a_generation_published_with_plain_sql_arrives_by_notification() {
    let database = Postgres::empty();
    let site = Site::on(&database, "database.poll_interval = '1h'");
    let replica = site.start();
    let session = replica.gateway.open(json!({ "cluster": "plant" }));
    for area in ["uns/a", "uns/b"] {
        publish(&database, area, "Browse, Read");
        eventually("it is enforced", || replica.gateway.reason(&session, "Read", area) == "granted");
    }
    assert_eq!(
        replica.admin.try_install(&open_at("b").replace("[Read]", "[Browse, Read]")).expect(200)["generation"],
        2
    );
}

#[test]
fn a_row_that_cannot_be_understood_rejects_its_generation_and_the_last_good_one_ages() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    let replica = site.start();
    replica.admin.install(&open_at("a"));
    let session = replica.gateway.open(json!({ "cluster": "plant" }));
    for (count, path, allow, cause) in
        [(1.0, "uns/b", "Raed", "did you mean `Read`?"), (2.0, "other/b", "Read", "unknown namespace")]
    {
        publish(&database, path, allow);
        eventually("it is rejected", || replica.metric("tagward_generations_rejected_total", &[]) == count);
        assert!(replica.log().lines().any(|line| line.contains("ERROR") && line.contains(cause)));
        let answer = replica.gateway.authorize(&session, "Read", "uns/a");
        assert_eq!(json!([answer["verdict"], answer["stamp"]["generation"]]), json!(["Allow", 1]));
    }
    assert!(
        replica.admin.get("/v1/clusters").json["clusters"][0]["rejected"].as_str().unwrap().contains("generation 3")
    );
    replica.stop();

    let replica = site.start_with(&[("POLICY__MAX_STALENESS", "3s")]);
    eventually("it is too old", || replica.gateway.reason(&session, "Read", "uns/a") == "policy_stale");
    assert_eq!(replica.metric("tagward_generation_behind", &[]), 1.0);
    assert_eq!(replica.admin.install(&open_at("b")), 4);
    eventually("the next one serves", || replica.gateway.reason(&session, "Read", "uns/b") == "granted");
}

#[test]
fn every_case_decides_the_same_after_the_way_through_each_store() {
    let database = Postgres::empty();
    for site in [Site::embedded(""), Site::on(&database, "")] {
        let (writer, reader, mut asked) = (site.start(), site.start(), 0);
        for file in
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/cases")).unwrap().map(|entry| entry.unwrap().path())
        {
            site.run_at(&writer, &["apply", file.to_str().unwrap()]).ok();
            let cluster = format!("/v1/clusters/{}", file.file_stem().unwrap().display());
            let simulate = |body: Value| reader.admin.post(&format!("{cluster}/simulate"), body).expect(200);
            eventually("the other replica has read it", || simulate(json!({ "checks": [] }))["roles"] != json!([]));
            for test in reader.admin.get(&format!("{cluster}/generations/1")).expect(200)["tests"].as_array().unwrap() {
                let pick = |keys: &[&str]| {
                    keys.iter().filter_map(|key| Some((*key, test.get(key)?.clone()))).collect::<Value>()
                };
                let mut body = pick(&["user", "channel"]);
                body["groups"] = test.get("groups").cloned().unwrap_or(json!([]));
                body["checks"] = json!([pick(&["operation", "scope", "with"])]);
                let result = &simulate(body)["results"][0];
                assert!(
                    result["verdict"] == test["expect"] && test.get("reason").is_none_or(|it| *it == result["reason"]),
                    "{test}: {result}"
                );
                asked += 1;
            }
        }
        assert_eq!(asked, 76);
    }
}

#[test]
fn simulate_asks_the_directory_only_without_groups() {
    let site = Site::embedded("");
    site.add_user("olga", &["operators"]);
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'group:operators', at: uns, allow: [Read]"]));
    let simulate = |mut who: Value| {
        who["checks"] = json!([{ "operation": "Read", "scope": "uns" }]);
        replica.admin.post("/v1/clusters/plant/simulate", who)
    };
    let answer = simulate(json!({ "user": "OLGA" })).expect(200);
    assert_eq!(answer["roles"], json!(["Anonymous", "AuthenticatedUser"]));
    assert_eq!(answer["results"][0]["provenance"][0]["text"], "group:operators is allowed Read at uns");
    assert_eq!(simulate(json!({ "user": "olga", "groups": [] })).expect(200)["results"][0]["reason"], "no_grant");
    assert_eq!(simulate(json!({ "user": "nobody" })).problem(404, "not_found"), "the directory has no user `nobody`");
}
