//! Searching and verifying the audit trail, with `tagward audit` and its routes.

use serde_json::{Value, json};
use tagward_testbed::{Replica, Run};

use crate::rig::{LEVEL, Rig, await_records, plant, sign};

const FORMULA: &str = "=HYPERLINK(\"x\")\n@SUM(1)\u{1b}[2J";

/// Three decisions for Alice, the last of them signed, and then one for Bob.
fn trail() -> (Rig, Replica) {
    let rig = Rig::new("");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let (alice, bob) = (replica.gateway.sign_in("alice"), replica.gateway.sign_in("bob"));
    replica.gateway.try_sign_in("+cmd|calc", "wrong").expect(403);
    replica.gateway.authorize(&alice, "Write", LEVEL);
    replica.gateway.authorize(&alice, "Write", "uns/brewing-2");
    await_records(&replica.admin, "kind=decision", 2);
    sign(&replica.gateway, &alice, FORMULA).expect(200);
    await_records(&replica.admin, "kind=decision", 3);
    replica.gateway.authorize(&bob, "Write", "uns/brewing/line-2");
    await_records(&replica.admin, "kind=decision", 4);
    (rig, replica)
}

fn lines(run: Run) -> Vec<Value> {
    run.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn it_filters_pages_and_prints_three_forms() {
    let (rig, replica) = trail();
    let audit = |options: &str| rig.site.run_at(&replica, &format!("audit {options}").split(' ').collect::<Vec<_>>());
    let found = |filter: &str| lines(audit(&format!("--json --kind decision {filter}")));
    let all = found("--all");
    let signed_at = all[1]["time"].as_str().unwrap();
    let filters = [
        ("--user BOB".into(), &[0][..]),
        ("--scope UNS/brewing".into(), &[0, 1, 3]),
        ("--verdict NotGranted".into(), &[0, 2]),
        ("--user alice --verdict Allow --since 1h".into(), &[1, 3]),
        (format!("--since {signed_at}"), &[0, 1]),
        (format!("--until {signed_at}"), &[2, 3]),
        ("--until 2020-01-01".into(), &[]),
    ];
    for (filter, expected) in filters {
        assert_eq!(found(&filter), expected.iter().map(|index| all[*index].clone()).collect::<Vec<_>>(), "{filter}");
    }

    let first = audit("--json --kind decision --limit 3");
    let cursor = first.err.trim().strip_prefix("There are more: use --all, or --after ").unwrap().to_owned();
    assert_eq!([lines(first), found(&format!("--after {cursor}"))].concat(), all);

    let table = audit("--kind decision").ok();
    let words = |line: &str| line.split_whitespace().map(str::to_owned).collect::<Vec<_>>();
    let rows: Vec<_> = table.lines().map(words).collect();
    assert_eq!(rows[0].join(" "), "TIME KIND GATEWAY USER OPERATION SCOPE VERDICT REASON NOTE");
    assert_eq!(rows[1][1..].join(" "), "decision gateway bob Write uns/brewing/line-2 NotGranted no_grant -");
    assert!(rows.len() == 5 && table.contains(r#"signed by alice (=HYPERLINK("x")\n@SUM(1)\u{1b}[2J)"#), "{table}");

    let csv = audit("--all --format csv").ok();
    assert!(csv.starts_with("time,kind,cluster,gateway,session,user,operation,scope,with,verdict,reason,"), "{csv}");
    assert!(csv.contains(",alice,\"'=HYPERLINK(\"\"x\"\")\n'@SUM(1)") && csv.contains(",'+cmd|calc,"), "{csv}");
    assert_eq!(all[1]["signer"]["comment"], FORMULA);
}

#[test]
fn the_route_refuses_a_bad_query_and_shows_a_key_only_its_clusters() {
    let (rig, replica) = trail();
    for query in
        ["limit=0", "since=yesterday", "verdict=Maybe", "after=x", "kind=x", "usr=alice", "user=", "scope=a//b"]
    {
        replica.admin.get(&format!("/v1/audit?{query}")).problem(400, "malformed_request");
    }
    let depot = replica.with_key(&rig.site.key("depot", "--role admin --cluster depot"));
    tagward_testbed::eventually("the key is taken", || depot.get("/v1/audit").status == 200);
    assert_eq!(depot.get("/v1/audit").json["records"], json!([]));
    depot.get("/v1/audit?cluster=plant").problem(403, "forbidden");
    depot.post("/v1/audit/verify", json!({})).problem(403, "forbidden");
}

#[test]
fn verify_finds_what_was_altered_removed_or_cut_off() {
    let (rig, replica) = trail();
    let verify = |options: &[&str]| rig.site.run_at(&replica, &[&["audit", "verify"], options].concat());
    let whole = verify(&[]);
    assert_eq!(whole.err, "Checked 10 records: the trail is whole.\n");
    let heads = whole.ok();
    assert_eq!(
        heads.trim(),
        rig.database.sql("SELECT hash || ' ' || seq || ' ' || chain FROM audit_heads ORDER BY chain")
    );
    rig.site.write("heads", &heads);
    rig.site.write("empty", "");
    let empty = verify(&["--heads", "empty"]);
    assert_eq!((empty.code, &*empty.err), (2, "error: empty: it holds no chain head\n"));

    let refusal = rig.database.try_sql("UPDATE audit SET user_name = 'bob'").unwrap_err();
    assert!(refusal.contains("the audit trail is append-only"), "{refusal}");
    let as_owner = |sql: &str| rig.database.sql(&format!("SET session_replication_role = replica; {sql}"));
    let broken = |run: Run, fault: &str| {
        assert!(
            run.code == 1 && run.err.contains(fault) && run.err.contains("THE TRAIL IS NOT AS IT WAS WRITTEN"),
            "{run:?}"
        );
    };
    // With the stored head wound back too, only the replica and a head that was kept elsewhere can tell.
    as_owner(
        "DELETE FROM audit WHERE seq = 7;
         UPDATE audit_heads SET seq = 6, hash = (SELECT hash FROM audit WHERE seq = 6) WHERE seq = 7",
    );
    let noticed = verify(&[]);
    assert!(noticed.code == 0 && noticed.err.contains("the trail has 1 gap of at least 1 event."), "{noticed:?}");
    broken(verify(&["--heads", "heads"]), "record 7 does not match the kept head");
    as_owner("UPDATE audit SET signer = 'bob' WHERE signer = 'alice'");
    broken(verify(&[]), "record 6 was altered");
    as_owner("DELETE FROM audit WHERE chain = 'admin' AND seq = 2");
    broken(verify(&[]), "broken: chain admin: record 2 is missing");
}
