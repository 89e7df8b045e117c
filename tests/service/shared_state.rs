//! What replicas must agree on although each has its own clock, memory and disk: ages, closes and wrong passwords.

use std::sync::Mutex;

use serde_json::json;
use tagward_testbed::{PASSWORD, eventually, in_parallel};

use crate::{
    machine::Machine,
    rig::{LEVEL, Rig, await_database, await_generation, plant},
};

#[test]
fn a_replica_whose_clock_is_wrong_makes_no_groups_older_or_newer_than_they_are() {
    for offset in ["+30s", "-1h"] {
        let rig = Rig::new("");
        let machine = Machine::new(&rig.site, "wrong");
        let (wrong, right) = (rig.run(machine.host(rig.serve("wrong", &[]))), rig.start("right", &[]));
        await_generation(&wrong, right.admin.install(&plant("brewing")));
        // Connect to the directory first: an hour ago, its certificate was not valid yet.
        wrong.gateway.sign_in("bob");
        machine.set_clock(offset);
        let first = wrong.gateway.sign_in("alice");
        // As if the replicas ran on two machines, which have no steady clock in common.
        rig.database.sql(r#"UPDATE memberships SET resolved = regexp_replace(resolved, '"boot":"', '"boot":"other-')"#);
        rig.to_ldap.cut();
        assert_eq!(right.gateway.reason(&first, "Read", LEVEL), "granted", "{offset}");

        // A replica that has not met her makes a later lookup, which must replace the one from the wrong clock.
        rig.to_ldap.restore();
        rig.ldap.remove_member("operators", "alice");
        rig.start("third", &[]).gateway.sign_in("alice");
        assert_eq!(rig.count("memberships WHERE user_key = 'alice' AND identity LIKE '%cn=operators%'"), 0, "{offset}");
        eventually("the lost group is noticed", || wrong.gateway.reason(&first, "Read", LEVEL) == "no_grant");
    }
}

#[test]
fn a_close_during_an_outage_outlives_its_replica() {
    let rig = Rig::new("");
    let (other, replica) = (rig.start_direct("other"), rig.start("a", &[]));
    await_generation(&other, replica.admin.install(&plant("brewing")));
    let (closed, kept) = (replica.gateway.sign_in("alice"), replica.gateway.sign_in("alice"));
    rig.cut_database(&replica);
    replica.gateway.delete(&format!("/v1/sessions/{closed}")).expect(204);
    drop(replica);
    assert_eq!(other.gateway.reason(&closed, "Read", LEVEL), "granted");

    rig.to_database.restore();
    let replica = rig.start("a", &[]);
    assert_eq!(replica.gateway.reason(&closed, "Read", LEVEL), "unknown_session");
    eventually("it is closed everywhere", || other.gateway.reason(&closed, "Read", LEVEL) == "unknown_session");
    assert_eq!(other.gateway.reason(&kept, "Read", LEVEL), "granted");
    eventually("its file is gone", || rig.site.path("a/closed-sessions").read_dir().unwrap().next().is_none());
}

#[test]
fn a_close_that_neither_the_database_nor_the_disk_can_keep_says_so() {
    let rig = Rig::new("");
    let machine = Machine::new(&rig.site, "a");
    let replica = rig.run(machine.host(rig.serve("a", &[])));
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    rig.cut_database(&replica);
    machine.fill_disk();
    let detail = replica.gateway.delete(&format!("/v1/sessions/{session}")).problem(503, "store_unavailable");
    assert!(detail.contains("closed on this replica") && detail.contains("No space left"), "{detail}");
    assert_eq!(replica.gateway.reason(&session, "Read", LEVEL), "unknown_session");
    rig.to_database.restore();
    eventually("the close is written", || rig.count("sessions WHERE closed_at IS NOT NULL") == 1);
}

#[test]
fn a_try_that_could_not_be_given_back_locks_nobody_out() {
    let rig = Rig::new("limits.wrong_passwords = 1");
    let replica = rig.start("a", &[]);
    rig.database.sql(
        "CREATE FUNCTION keep_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$;
         CREATE TRIGGER keep_row BEFORE DELETE ON password_attempts FOR EACH ROW EXECUTE FUNCTION keep_row()",
    );
    replica.gateway.sign_in("alice");
    crate::rig::await_log(&replica, "cannot share wrong passwords");
    rig.database.sql("DROP TRIGGER keep_row ON password_attempts");
    replica.gateway.sign_in("alice");
}

#[test]
fn replicas_share_the_limits_on_wrong_passwords_and_count_alone_in_an_outage() {
    let rig = Rig::new("limits.wrong_passwords = 3\nlimits.failing_accounts = 4");
    let (second, third) = (rig.site.key("second", "--role gateway"), rig.site.key("third", "--role gateway"));
    let replicas = ["a", "b", "c"].map(|name| rig.start(name, &[]));
    let [a, b, c] = &replicas;
    in_parallel(12, 36, |n| _ = replicas[n % 3].gateway.sign_in("bob"));

    for user in ["alice", "typed-password-123"] {
        let statuses = Mutex::new(Vec::new());
        in_parallel(12, 24, |n| {
            let status = replicas[n % 2].gateway.try_sign_in(user, "wrong").status;
            statuses.lock().unwrap().push(status);
        });
        let statuses = statuses.into_inner().unwrap();
        assert_eq!([403, 429].map(|status| statuses.iter().filter(|it| **it == status).count()), [3, 21]);
    }
    let reply = c.with_key(&second).try_sign_in("ALICE", PASSWORD);
    assert!(reply.problem(429, "throttled").contains("limits.wrong_passwords"));
    assert!(!rig.database.sql("SELECT * FROM password_attempts").contains("typed-password"));

    assert_eq!([(a, "x"), (b, "y")].map(|(on, user)| on.gateway.try_sign_in(user, "wrong").status), [403; 2]);
    assert!(c.gateway.try_sign_in("bob", PASSWORD).problem(429, "throttled").contains("limits.failing_accounts"));
    c.with_key(&second).sign_in("bob");

    rig.database.sql("UPDATE password_attempts SET at = at - interval '1 minute'");
    c.gateway.sign_in("bob");
    eventually("no claim is left", || rig.count("password_attempts") == 0);
    c.gateway.try_sign_in("typed-password-123", "wrong").problem(403, "invalid_credentials");

    rig.to_database.cut();
    await_database(c, false);
    let guess = || c.with_key(&third).post("/v1/sessions", json!({ "cluster": "plant", "user": "z", "password": "z" }));
    assert_eq!([(); 4].map(|()| guess().status), [403, 403, 403, 429]);
    c.with_key(&third).sign_in("bob");
}
