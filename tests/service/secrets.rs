//! No password, key or connection secret is ever shown, and no user's text can forge a line of the log.

use serde_json::{Value, json};
use tagward_testbed::{PASSWORD, Postgres, Proxy, Reply, Run, Site, Slapd, eventually};

use crate::policy;

const WRONG: &str = "a-wrong-but-secret-guess";
const FORGED: &str = "x\n2026-01-01T00:00:00Z ERROR forged\u{1b}[2J";

#[test]
fn nothing_secret_appears_anywhere_at_the_most_verbose_level() {
    for format in ["text", "json"] {
        let (database, ldap) = (Postgres::empty(), Slapd::start());
        let (to_database, to_ldap) = (Proxy::start(database.port()), Proxy::start(ldap.port()));
        let (url, tables) = (database.url_via(to_database.port()), ldap.settings_through(&[to_ldap.port()]));
        let site = Site::embedded(&format!(
            "database_url = '{url}'\nlog = {{level = 'trace', format = '{format}'}}\n{tables}"
        ));
        let replica = site.start();
        replica.admin.install(
            &(policy(&["to: 'user:alice', at: uns, allow: [Write]"]) + "nodes: [{at: uns, classification: 2}]"),
        );
        let (gateway, session) = (&replica.gateway, replica.gateway.sign_in("alice"));
        let sign = |signature: Value| {
            gateway.post(
                "/v1/authorize",
                json!({ "session": session, "operation": "Write", "scope": "uns", "signature": signature }),
            )
        };
        let mut replies = vec![
            gateway.try_sign_in("bob", WRONG),
            gateway.try_sign_in(FORGED, WRONG),
            gateway.post("/v1/sessions", json!({ "cluster": FORGED, "user": "bob", "password": WRONG })),
            gateway.post("/v1/sessions", json!({ "cluster": "plant", "user": "bob", "password": 98_765_432_101_u64 })),
            gateway.post("/v1/sessions", json!({ "cluster": "plant", FORGED: WRONG })),
            sign(json!({ "user": "alice", "password": PASSWORD, "comment": FORGED })),
            sign(json!({ "user": "alice", "password": WRONG })),
            sign(json!(PASSWORD)),
            replica.with_key(&format!("{}x", site.admin)).get("/v1/clusters"),
            Reply::of(
                gateway.request("GET", "/v1/sessions/a%0AERROR%20forged").header("x-request-id", "the-callers-id"),
            ),
            replica.admin.get("/v1/audit"),
        ];
        assert_eq!(replies[9].headers["x-request-id"], "the-callers-id");
        let mut shown = vec![site.run_at(&replica, &["audit"]).ok(), database.dump()];
        assert!(!shown[0].contains('\u{1b}') && !shown[0].lines().any(|line| line.starts_with("2026-01-01T00:00:00Z")));

        to_ldap.cut();
        to_database.cut();
        eventually("the outage is logged", || replica.log().contains("cannot poll the database"));
        replies.extend([
            gateway.try_sign_in("bob", PASSWORD),
            replica.admin.get("/v1/clusters"),
            gateway.get("/metrics"),
        ]);
        let commands = [&["migrate"][..], &["keys", "list"], &["serve", "--help"], &["apply", "--help"]]
            .map(|arguments| site.run(arguments));
        let mistyped = Run::of(
            site.command(&["migrate"]).env("TAGWARD_DATABASE_URL", url.replace("127.0.0.1:", "127.0.0.1:x")),
            "",
        );
        site.write("broken.toml", &format!("[ldap]\nbind_password = \"{PASSWORD}"));
        let broken = site.run(&["migrate", "--config", "broken.toml"]);
        shown.extend(commands.into_iter().chain([mistyped, broken]).flat_map(|run| [run.out, run.err]));
        let log = replica.log();
        shown.extend(replies.into_iter().map(|reply| reply.text).chain([log.clone()]));
        for secret in [PASSWORD, WRONG, "98765432101", &site.admin, &site.gateway, &database.password()] {
            assert_eq!(shown.iter().find(|text| text.contains(secret)), None, "{secret}");
        }
        assert!(log.contains("the-callers-id") && !log.contains('\u{1b}'));
        for line in log.lines() {
            let genuine = if format == "json" {
                serde_json::from_str::<Value>(line).is_ok()
            } else {
                line.get(19..20) == Some(".")
            };
            assert!(genuine, "{line}");
        }
    }
}
