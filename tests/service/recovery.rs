//! The commands of `docs/operations.md` for a backup and a restore, as they are printed there.

use tagward_testbed::{Replica, Site, eventually};

use crate::{
    manual,
    rig::{LEVEL, await_generation, await_log, plant, sign},
    roles::{Installation, assert_no_right_was_lacking},
};

fn commands(marker: &str) -> String {
    manual::commands("docs/operations.md", marker)
}

/// Gives a session, and a key that will be revoked after the backup.
fn before_the_backup(site: &Site, replica: &Replica) -> (String, String) {
    site.add_user("alice", &["operators"]);
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    sign(&replica.gateway, &session, "before").expect(200);
    (session, site.key("leaver", "--role gateway"))
}

fn after_the_backup(site: &Site, replica: &Replica, (_, leaver): &(String, String)) {
    replica.admin.install(&plant("packing"));
    assert_eq!(replica.with_key(leaver).get("/v1/sessions").status, 200);
    site.run(&["keys", "revoke", "leaver"]).ok();
    let seen = || std::fs::read_to_string(site.path("data/seen.json")).unwrap_or_default();
    eventually("the replica has noted the revocation", || seen().contains("\"revoked\":[\""));
}

/// The backup is in force, its trail is whole, and the last steps of the restore bring the present back.
fn after_the_restore(site: &Site, replica: &Replica, (session, leaver): (String, String)) {
    await_generation(replica, 1);
    eventually("the session is served", || replica.gateway.reason(&session, "Read", LEVEL) == "granted");
    site.run_at(replica, &["audit", "verify", "--heads", "heads.txt"]).ok();
    assert_eq!(replica.with_key(&leaver).get("/v1/sessions").status, 401);
    assert!(!site.run(&["keys", "list"]).ok().contains("leaver"), "the replica has revoked it again");
    assert!(std::fs::read_to_string(site.path("lost-audit.json")).unwrap().contains("revoke_key"));
    site.run_at(replica, &["apply", "lost-policy.yaml"]).ok();
    assert_eq!(replica.gateway.reason(&session, "Read", LEVEL), "no_grant");
}

fn at(replica: &Replica, marker: &str) -> String {
    format!("export TAGWARD_URL={}\n{}", replica.url(), commands(marker))
}

#[test]
fn postgresql_is_restored_under_a_running_replica() {
    let installation = Installation::new("");
    let (site, replica) = (&installation.site, installation.site.start());
    let known = before_the_backup(site, &replica);
    installation.run(&at(&replica, "> heads.txt"));
    installation.run(&commands("pg_dump"));
    after_the_backup(site, &replica, &known);

    installation.run(&at(&replica, "lost-audit.json"));
    installation.run(&commands("pg_restore"));
    installation.migrate();
    await_log(&replica, "the database has lost changes that it held");
    after_the_restore(site, &replica, known);
    assert_no_right_was_lacking(&replica);
    assert_eq!(installation.sql("replica", "DELETE FROM audit").err.trim(), "ERROR:  42501");
}

#[test]
fn the_embedded_store_is_restored_after_a_crash() {
    let site = Site::embedded("");
    let run = |marker| manual::run(&site, &[], &manual::adapted(&commands(marker), &[("/var/lib/tagward", "data")]));
    let replica = site.start();
    let known = before_the_backup(&site, &replica);
    manual::run(&site, &[], &at(&replica, "> heads.txt"));
    run("'.backup");
    after_the_backup(&site, &replica, &known);

    manual::run(&site, &[], &at(&replica, "lost-audit.json"));
    drop(replica);
    run("tagward.db-wal");
    after_the_restore(&site, &site.start(), known);
}
