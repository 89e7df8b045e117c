//! The audit trail when a standby that is behind is promoted.

use tagward_testbed::{Postgres, Replica, eventually};

use crate::rig::{LEVEL, Rig, await_database, plant, sign};

const SIGNED: &str = "SELECT string_agg(signer_comment, ' ' ORDER BY signer_comment) FROM audit";
const LOST: &str = "tagward_audit_lost_by_database_total";

fn sign_all(replica: &Replica, session: &str, comments: &str) {
    for comment in comments.split(' ') {
        assert_eq!(sign(&replica.gateway, session, comment).expect(200)["verdict"], "Allow");
    }
}

/// On a busy machine, a signed write may go through the spool.
fn await_signed(database: &Postgres, comments: &str) {
    eventually(&format!("the trail has the signed writes {comments}"), || database.sql(SIGNED) == comments);
}

fn fail_over(rig: &Rig, standby: &Postgres) {
    standby.promote();
    rig.to_database.point_at(standby.port());
    rig.to_database.cut();
    rig.to_database.restore();
}

fn await_verified(rig: &Rig, replica: &Replica) -> String {
    let verify = || rig.site.run_at(replica, &["audit", "verify"]);
    eventually("the trail is verified", || verify().code == 0);
    verify().err
}

#[test]
fn lost_records_are_added_again_once_and_those_not_kept_leave_a_gap() {
    let rig = Rig::on(Postgres::private(), "database.poll_interval = '200ms'");
    let [busy, idle, restarted, unaffected] = ["a", "b", "c", "d"].map(|name| rig.start(name, &[]));
    busy.admin.install(&plant("brewing"));
    let session = busy.gateway.sign_in("alice");
    for (replica, comment) in [(&busy, "a0"), (&idle, "b0"), (&restarted, "c0"), (&unaffected, "d0")] {
        eventually("it has the policy", || replica.gateway.reason(&session, "Read", LEVEL) == "granted");
        sign_all(replica, &session, comment);
    }
    await_signed(&rig.database, "a0 b0 c0 d0");
    let standby = rig.database.standby();
    standby.catch_up_with(&rig.database);
    standby.stop_replicating();

    sign_all(&busy, &session, "a1 a2");
    sign_all(&idle, &session, "b1");
    sign_all(&restarted, &session, "c1 c2");
    idle.gateway.authorize(&session, "Write", "uns/brewing/unsigned");
    await_signed(&rig.database, "a0 a1 a2 b0 b1 c0 c1 c2 d0");
    eventually("the unsigned write is stored", || rig.count("audit WHERE scope = 'uns/brewing/unsigned'") == 1);
    await_verified(&rig, &unaffected);
    restarted.stop();

    fail_over(&rig, &standby);
    // More than it lost, so that its chain soon looks no shorter than it was.
    sign_all(&busy, &session, "a3 a4 a5");
    await_signed(&standby, "a0 a1 a2 a3 a4 a5 b0 b1 c0 d0");
    await_database(&unaffected, true);
    let meanwhile = rig.site.run_at(&unaffected, &["audit", "verify"]);
    let fault = "the database has lost at least 2 of the records up to record 3, and the chain's replica has not added";
    assert!(meanwhile.code == 1 && meanwhile.err.contains(fault), "{meanwhile:?}");

    // It has another port now, and so another chain.
    let restarted = rig.start("c", &[]);
    for replica in [&restarted, &unaffected, &busy, &idle] {
        assert!(await_verified(&rig, replica).ends_with("the trail is whole.\n"));
        assert!(replica.metric(LOST, &[]) >= 2.0 && replica.metric("tagward_audit_dropped_total", &[]) == 0.0);
    }
    assert_eq!(standby.sql(SIGNED), "a0 a1 a2 a3 a4 a5 b0 b1 c0 c1 c2 d0");
    assert_eq!(standby.sql("SELECT count(*) FROM audit WHERE scope = 'uns/brewing/unsigned'"), "1");
    assert_eq!(standby.sql("SELECT count(*) FROM audit WHERE operation = 'recover_audit'"), "3");

    // A restore is the same. This replica keeps no copies, and an install is lost with its record.
    drop((idle, unaffected));
    let forgetful = rig.start("e", &[("AUDIT__KEPT_BYTES", "0")]);
    let backup = standby.dump();
    sign_all(&forgetful, &session, "e1 e2 e3");
    busy.admin.install(&plant("packing"));
    await_signed(&standby, "a0 a1 a2 a3 a4 a5 b0 b1 c0 c1 c2 d0 e1 e2 e3");
    [&busy, &restarted, &forgetful].into_iter().for_each(|replica| _ = await_verified(&rig, replica));
    standby.restore(&backup);
    let said = [&forgetful, &busy, &restarted].map(|replica| await_verified(&rig, replica));
    let gaps = "none was altered, but the trail has 2 gaps of at least 4 events. See `tagward audit --kind gap`.\n";
    assert!(said[2].ends_with(gaps), "{said:?}");
    assert_eq!(
        standby.sql("SELECT count, detail FROM audit WHERE kind = 'gap' ORDER BY count"),
        "1|the database lost at least 1 of the records of chain admin, with the changes that they describe\n\
         3|the database lost 3 of this replica's records, of which 3 could not be added again"
    );
    assert_eq!(forgetful.metric("tagward_audit_dropped_total", &[]), 3.0);
}

#[test]
fn a_failover_that_loses_nothing_adds_nothing() {
    let rig = Rig::on(Postgres::private(), "database.poll_interval = '200ms'");
    let (replica, standby) = (rig.start("a", &[]), rig.database.standby());
    replica.admin.install(&plant("brewing"));
    let session = replica.gateway.sign_in("alice");
    sign_all(&replica, &session, "1 2");
    await_signed(&rig.database, "1 2");
    eventually("the sign-in is stored", || rig.count("audit WHERE kind = 'sign_in'") == 1);
    standby.catch_up_with(&rig.database);
    fail_over(&rig, &standby);
    sign_all(&replica, &session, "3");
    await_signed(&standby, "1 2 3");
    assert_eq!(await_verified(&rig, &replica), "Checked 7 records: the trail is whole.\n");
    assert_eq!(replica.metric(LOST, &[]), 0.0);
}
