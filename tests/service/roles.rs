//! The service under the database role that `docs/install.md` gives it.

use std::process::Command;

use serde_json::json;
use tagward_testbed::{Postgres, Replica, Run, Site, eventually};

use crate::{
    console::Browser,
    manual,
    rig::{LEVEL, await_generation, await_log, plant, sign},
};

/// A server of its own, since roles and the names in the manual belong to a whole server.
pub(crate) struct Installation {
    /// Its commands and replicas use the restricted role.
    pub(crate) site: Site,
    server: Postgres,
}

impl Installation {
    pub(crate) fn new(settings: &str) -> Self {
        let mut installation = Self { site: Site::embedded(""), server: Postgres::private() };
        installation.run(&manual::commands("docs/install.md", "CREATE DATABASE"));
        installation.migrate();
        installation.site = Site::embedded(&format!("database_url = '{}'\n{settings}", installation.url("replica")));
        installation
    }

    pub(crate) fn migrate(&self) {
        let (commands, file) = (manual::commands("docs/install.md", "roles.sql"), "deploy/postgres/roles.sql");
        let file = format!("'{}'", manual::path(file).display());
        self.run(&manual::adapted(&commands, &[("/usr/share/tagward/roles.sql", &file)]));
    }

    fn url(&self, user: &str) -> String {
        format!("postgres://tagward_{user}:{user}@127.0.0.1:{}/tagward", self.server.port())
    }

    /// Runs a script as the server's administrator.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        let variables = [
            ("PGHOST", "127.0.0.1".into()),
            ("PGPORT", self.server.port().to_string()),
            ("PGUSER", "tagward".into()),
            ("PGPASSWORD", self.server.password()),
            ("OWNER_PASSWORD", "owner".into()),
            ("REPLICA_PASSWORD", "replica".into()),
            ("OWNER_URL", self.url("owner")),
        ];
        manual::run(&self.site, &variables, script)
    }

    pub(crate) fn sql(&self, user: &str, statement: &str) -> Run {
        Run::of(Command::new("psql").args(["-XAtq", "-v", "VERBOSITY=sqlstate", &self.url(user), "-c", statement]), "")
    }
}

/// Some failures are only logged or counted, and tried again.
#[track_caller]
pub(crate) fn assert_no_right_was_lacking(replica: &Replica) {
    let log = replica.log();
    assert!(!log.contains("permission denied") && !log.contains("cannot prune"), "{log}");
}

#[test]
fn the_service_does_all_its_work() {
    let settings = "retention = { generations_kept = 2, generations = '0s', interval = '200ms' }\nlog.level = 'debug'";
    let installation = Installation::new(settings);
    let site = &installation.site;
    site.add_user("alice", &["operators"]);
    let (a, b) = (site.start(), site.start_with(&[("DATA_DIR", "second")]));
    ["packing", "brewing", "packing"].into_iter().for_each(|area| _ = a.admin.install(&plant(area)));
    site.run_at(&a, &["rollback", "--yes"]).ok();
    await_generation(&b, 4);
    let session = a.gateway.sign_in("alice");
    assert_eq!(b.gateway.reason(&session, "Read", LEVEL), "granted");
    assert_eq!(sign(&b.gateway, &session, "restricted").expect(200)["verdict"], "Allow");
    b.gateway.post(&format!("/v1/sessions/{session}/refresh"), json!({})).expect(200);
    a.gateway.delete(&format!("/v1/sessions/{session}")).expect(204);

    let browser = Browser::signed_in(&a, &[("key", &site.admin)]);
    for page in ["", "/changes", "/sessions", "/audit"] {
        assert_eq!(browser.get(page).status, 200, "{page}");
    }
    assert_eq!(browser.post("/sign-out", &[]).status, 303);
    for command in ["keys rotate gateway", "keys revoke gateway", "users remove alice", "doctor", "audit verify"] {
        site.run_at(&a, &command.split(' ').collect::<Vec<_>>()).ok();
    }
    eventually("it prunes", || installation.sql("owner", "SELECT count(*) FROM generations").ok() == "2\n");
    for replica in [a, b] {
        assert_no_right_was_lacking(&replica);
        assert_eq!(replica.metric("tagward_database_errors_total", &[]), 0.0);
        assert_eq!(replica.metric("tagward_audit_errors_total", &[]), 0.0);
        replica.stop();
    }

    // Only the owner can let it prune the trail.
    let eager = site.start_with(&[("RETENTION__AUDIT", "1ms")]);
    let first_records =
        || installation.sql("owner", "SELECT count(*) FROM audit WHERE seq = 1 AND chain = 'admin'").ok();
    eventually("it has tried", || crate::rig::calls(&eager, "prune") > 1.0);
    assert_eq!(first_records(), "1\n");
    installation.sql("owner", "UPDATE audit_floor SET days = 0").ok();
    await_log(&eager, "pruned");
    eventually("the first record goes", || first_records() == "0\n");
}

#[test]
fn it_can_neither_change_the_schema_nor_rewrite_generations_and_audit_records() {
    let installation = Installation::new("");
    installation.site.start().admin.install(&plant("brewing"));
    let statements = [
        "CREATE TABLE more (a int)",
        "CREATE SCHEMA more",
        "ALTER TABLE grants ADD more int",
        "ALTER TABLE audit DISABLE TRIGGER guard_change",
        "DROP TABLE audit",
        "DROP FUNCTION prune_audit",
        "SET session_replication_role = replica",
        "UPDATE schema_version SET oldest_binary = 2",
        "UPDATE generations SET author = 'another'",
        "DELETE FROM generations",
        "UPDATE grants SET path = '/'",
        "DELETE FROM grants",
        "TRUNCATE nodes",
        "UPDATE audit SET kind = 'gap'",
        "SET tagward.pruning = 'on'; DELETE FROM audit",
        "TRUNCATE audit",
        "UPDATE audit_floor SET days = 0",
    ];
    for statement in statements {
        // 42501 is a want of rights, as against a slip in the statement.
        assert_eq!(installation.sql("replica", statement).err.trim(), "ERROR:  42501", "{statement}");
    }
    let late_row =
        "INSERT INTO grants (generation, subject, path, allow) SELECT id, 'user:a', '/', 'Read' FROM generations";
    assert_eq!(installation.sql("replica", late_row).code, 1);
    assert_eq!(installation.sql("replica", "SELECT count(*) FROM grants").ok(), "3\n");
}
