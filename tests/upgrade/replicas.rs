//! An old and a new replica serve side by side on one database, as during a rolling upgrade.

use serde_json::json;
use tagward_testbed::{Postgres, Replica, Site, eventually, in_parallel, is_kept};

use crate::{
    plant::{LEVEL, LOBBY, SECURED, await_reason, await_records, policy, sign},
    programs::{Version, run},
};

/// An old replica that runs while the new binary migrates, and then a new one.
pub(crate) fn side_by_side(site: &mut Site) -> [Replica; 2] {
    let old = site.start_with(&[("DATA_DIR", "old")]);
    site.program = Version::New.tagward();
    site.run(&["migrate"]).ok();
    [old, site.start_with(&[("DATA_DIR", "new")])]
}

#[test]
fn each_replica_follows_what_the_other_does() {
    let database = Postgres::empty();
    let mut site = Version::Old.site(Some(&database));
    let [old, new] = side_by_side(&mut site);
    for (one, other) in [(&old, &new), (&new, &old)] {
        one.admin.install(&policy("brewing"));
        let alice = one.gateway.sign_in("alice");
        await_reason(&other.gateway, &alice, LEVEL, "granted");
        for (operation, scope) in [("Write", LEVEL), ("Call", LEVEL), ("Read", LOBBY), ("Read", "nowhere")] {
            let [mut before, after] = [&old, &new].map(|replica| replica.gateway.authorize(&alice, operation, scope));
            before.as_object_mut().unwrap().remove("valid_for_ms");
            assert!(is_kept(&before, &after), "the old replica answers {before}, and the new one {after}");
        }
        sign(&other.gateway, &alice, "side by side");
        one.admin.install(&policy("packing"));
        await_reason(&other.gateway, &alice, LEVEL, "no_grant");
        one.gateway.delete(&format!("/v1/sessions/{alice}")).expect(204);
        await_reason(&other.gateway, &alice, LOBBY, "unknown_session");
    }

    let key = site.key("late", "--role gateway");
    eventually("the old replica takes the key", || old.with_key(&key).get("/v1/sessions").status == 200);
    site.run(&["keys", "revoke", "late"]).ok();
    eventually("the old replica refuses the key", || old.with_key(&key).get("/v1/sessions").status == 401);
    for replica in [&old, &new] {
        let signed = await_records(replica, &format!("scope={SECURED}"), 2);
        assert_ne!(signed[0]["chain"], signed[1]["chain"]);
        run(&site, replica, "audit verify").ok();
    }

    // The upgrade can be given up: the old binary starts on what the new one left, also in its data directory.
    new.stop();
    site.program = Version::Old.tagward();
    let old_again = site.start_with(&[("DATA_DIR", "new")]);
    await_reason(&old_again.gateway, &old_again.gateway.sign_in("alice"), "uns/packing", "granted");
    assert_eq!(old_again.metric("tagward_snapshot_errors_total", &[]), 0.0);
}

#[test]
fn sessions_of_either_replica_are_used_and_closed_on_the_other() {
    let database = Postgres::empty();
    let mut site = Version::Old.site(Some(&database));
    let first = site.start();
    first.admin.install(&policy("brewing"));
    let before = first.gateway.sign_in("alice");
    assert_eq!(database.sql("SELECT version FROM schema_version"), "1");
    let [old, new] = side_by_side(&mut site);
    assert_eq!(database.sql("SELECT version, oldest_binary FROM schema_version"), "2|1");
    assert_eq!(new.gateway.reason(&before, "Write", LEVEL), "granted");

    for (one, other, prefix) in [(&old, &new, "old"), (&new, &old, "new")] {
        let alice = one.gateway.sign_in("alice");
        assert_eq!(other.gateway.reason(&alice, "Write", LEVEL), "granted");
        // The new replica stores sessions that arrive together as one change.
        in_parallel(4, 16, |number| {
            let request = json!({ "cluster": "plant", "id": format!("{prefix}-{number}") });
            let guest = one.gateway.open(request.clone());
            assert_eq!(other.gateway.reason(&guest, "Read", LOBBY), "granted");
            other.gateway.post("/v1/sessions", request).problem(409, "session_exists");
            other.gateway.delete(&format!("/v1/sessions/{guest}")).expect(204);
            await_reason(&one.gateway, &guest, LOBBY, "unknown_session");
        });
    }
}
