//! What the old binary stored opens whole in the new one.

use std::{fs, process::Command};

use serde_json::{Value, json};
use tagward_testbed::{Postgres, Proxy, Replica, Site, eventually, is_kept};

use crate::{
    plant::{LEVEL, LOBBY, SECURED, await_reason, await_records, policy, sign},
    programs::{Dialogue, Version, printed, run},
};

const EVERY_KEY: &str = include_str!("../fixtures/policy-1.yaml");
const LISTINGS: [&str; 4] = ["keys list", "users list", "generations", "export"];

/// Holds a lock that keeps every replica from adding to the trail, so that its records go to the spool.
fn lock_the_trail(site: &Site, database: Option<&Postgres>) -> Dialogue {
    let (mut shell, lock) = match database {
        Some(database) => {
            (Dialogue::start(Command::new("psql").args(["-XAtq", &database.url()])), "BEGIN; LOCK audit_heads;")
        }
        None => {
            let options = ["-bail", "-cmd", ".timeout 60000"];
            (
                Dialogue::start(Command::new("sqlite3").args(options).arg(site.path("data/tagward.db"))),
                "BEGIN IMMEDIATE;",
            )
        }
    };
    assert_eq!(shell.ask(&format!("{lock} SELECT 'locked';")), "locked");
    shell
}

/// Starts a replica that has a copy of the site's snapshot, and cannot reach its database.
fn start_from_snapshot(site: &Site) -> (Replica, Proxy) {
    fs::create_dir_all(site.path("copy/snapshot")).unwrap();
    for file in fs::read_dir(site.path("data/snapshot")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), site.path("copy/snapshot").join(file.file_name())).unwrap();
    }
    let database = Postgres::empty();
    let proxy = Proxy::start(database.port());
    proxy.cut();
    (site.start_with(&[("DATA_DIR", "copy"), ("DATABASE_URL", &database.url_via(proxy.port()))]), proxy)
}

fn opens_whole(database: Option<&Postgres>) {
    let mut site = Version::Old.site(database);
    let revoked = site.key("revoked", "--role gateway");
    site.run(&["keys", "revoke", "revoked"]).ok();
    let old = site.start();
    let first_digest = old.admin.try_install(EVERY_KEY).expect(201)["digest"].clone();
    old.admin.install(&policy("brewing"));
    let (alice, closed) = (old.gateway.sign_in("alice"), old.gateway.sign_in("bob"));
    old.gateway.delete(&format!("/v1/sessions/{closed}")).expect(204);
    let stamp = old.gateway.authorize(&alice, "Write", LEVEL)["stamp"].clone();
    sign(&old.gateway, &alice, "Qualität");
    // Stopping writes out the records that wait in memory, and the snapshot.
    old.stop();

    let old = site.start();
    let listings = LISTINGS.map(|command| Value::from(printed(&site, &old, command)));
    let records = printed(&site, &old, "audit --all");
    assert!(records.iter().any(|record| record["signer"]["comment"] == "Qualität"));
    site.write("heads.txt", &run(&site, &old, "audit verify").ok());
    await_reason(&old.gateway, &alice, LEVEL, "granted");
    let lock = lock_the_trail(&site, database);
    sign(&old.gateway, &alice, "spooled");
    drop((old, lock));
    let spool_files = |site: &Site| fs::read_dir(site.path("data/audit-spool")).unwrap().count();
    let spooled = spool_files(&site);
    assert!(spooled > 0);

    site.program = Version::New.tagward();
    let (cut_off, _proxy) = start_from_snapshot(&site);
    let guest = cut_off.gateway.open(json!({ "cluster": "plant" }));
    let answer = cut_off.gateway.authorize(&guest, "Read", LOBBY);
    assert_eq!((&answer["reason"], &answer["stamp"]["digest"]), (&json!("granted"), &stamp["digest"]));
    drop(cut_off);

    site.run(&["migrate"]).ok();
    let new = site.start();
    for (command, before) in LISTINGS.iter().zip(&listings) {
        let after = printed(&site, &new, command).into();
        assert!(is_kept(before, &after), "{command} printed {after} and not {before}");
    }
    let signed = await_records(&new, &format!("scope={SECURED}"), 2);
    assert_eq!(signed[1]["signer"], json!({ "user": "alice", "comment": "spooled" }));
    eventually("the spool is emptied", || spool_files(&site) < spooled);
    let after = printed(&site, &new, "audit --all");
    records.iter().for_each(|record| assert!(after.iter().any(|it| is_kept(record, it)), "{record} is gone"));

    await_reason(&new.gateway, &alice, LEVEL, "granted");
    assert_eq!(new.gateway.authorize(&alice, "Write", LEVEL)["stamp"], stamp);
    assert_eq!(new.gateway.reason(&closed, "Read", LOBBY), "unknown_session");
    new.with_key(&revoked).get("/v1/sessions").problem(401, "invalid_key");
    sign(&new.gateway, &new.gateway.sign_in("alice"), "after the upgrade");
    // The first generation is read from its rows, and gives the digest that the old binary computed from the document.
    run(&site, &new, "rollback --to 1 --yes").ok();
    let unchanged = new.admin.try_install(EVERY_KEY).expect(200);
    assert_eq!((&unchanged["generation"], &unchanged["digest"]), (&json!(3), &first_digest));
    run(&site, &new, "audit verify --heads heads.txt").ok();
}

#[test]
fn an_embedded_store_of_the_old_binary_opens_whole() {
    opens_whole(None);
}

#[test]
fn a_postgresql_store_of_the_old_binary_opens_whole() {
    opens_whole(Some(&Postgres::empty()));
}
