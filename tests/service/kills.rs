//! `kill -9` in the middle of an install and of a migration.

use std::process::Stdio;

use tagward_testbed::{Postgres, Reply, Site, eventually};

use crate::rig::{await_generation, plant};

/// Triggers call `test.wait()`, which holds their transaction until the gate is emptied.
const GATE: &str = "CREATE SCHEMA test; CREATE TABLE test.gate ();
    CREATE FUNCTION test.wait() RETURNS void LANGUAGE plpgsql AS
        $$ BEGIN WHILE EXISTS (SELECT FROM test.gate) LOOP PERFORM pg_sleep(0.05); END LOOP; END $$;
    CREATE FUNCTION test.stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM test.wait(); RETURN NULL; END $$;";

fn connections(database: &Postgres, condition: &str) -> String {
    database.sql(&format!(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'tagward' \
         AND {condition}"
    ))
}

/// Kills at the gate, opens it, and waits until the database has ended the transaction in one way or the other.
fn kill_at_gate(database: &Postgres, kill: impl FnOnce()) {
    eventually("it stands at the gate", || connections(database, "wait_event = 'PgSleep'") == "1");
    kill();
    database.sql("DELETE FROM test.gate");
    eventually("its connections end", || connections(database, "true") == "0");
}

#[test]
fn an_install_that_is_killed_exists_whole_or_not_at_all() {
    let database = Postgres::empty();
    let site = Site::on(&database, "");
    database.sql(GATE);
    let mut replica = site.start();
    replica.admin.install(&plant("brewing"));
    let moments = [
        // Between two tables of rows; when it has its number; and once COMMIT has been sent.
        ("TRIGGER stall AFTER INSERT ON nodes", 1),
        ("TRIGGER stall AFTER UPDATE ON generations", 1),
        ("CONSTRAINT TRIGGER stall AFTER UPDATE ON generations INITIALLY DEFERRED FOR EACH ROW", 2),
    ];
    for (trigger, generations) in moments {
        database.sql(&format!("INSERT INTO test.gate DEFAULT VALUES; CREATE {trigger} EXECUTE FUNCTION test.stall()"));
        let request = replica.admin.request("POST", "/v1/clusters/plant/generations").body(plant("packing"));
        let install = std::thread::spawn(move || Reply::try_of(request));
        kill_at_gate(&database, || drop(replica));
        assert!(install.join().unwrap().is_err());
        database.sql("DROP TRIGGER IF EXISTS stall ON nodes; DROP TRIGGER IF EXISTS stall ON generations");

        let counts = ["generations", "grants", "nodes", "audit WHERE operation = 'install'"]
            .map(|rows| database.sql(&format!("SELECT count(*) FROM {rows}")).parse::<u64>().unwrap());
        assert_eq!(counts, [1, 3, 2, 1].map(|each| each * generations), "{trigger}");
        replica = site.start();
        await_generation(&replica, generations);
    }
    assert_eq!(replica.admin.try_install(&plant("packing")).expect(200)["generation"], 2);
}

#[test]
fn a_migration_that_is_killed_leaves_nothing_and_can_be_run_again() {
    let database = Postgres::empty();
    database.sql(&format!(
        "{GATE} INSERT INTO test.gate DEFAULT VALUES;
         CREATE FUNCTION test.late() RETURNS event_trigger LANGUAGE plpgsql AS
             $$ BEGIN IF to_regclass('public.audit') IS NOT NULL THEN PERFORM test.wait(); END IF; END $$;
         CREATE EVENT TRIGGER late ON ddl_command_end EXECUTE FUNCTION test.late();"
    ));
    let mut migrate = Site::binary();
    migrate.arg("migrate").env("TAGWARD_DATABASE_URL", database.url()).env("TAGWARD_DATABASE__TIMEOUT", "20s");
    let mut process = migrate.stdout(Stdio::null()).spawn().unwrap();
    kill_at_gate(&database, || process.kill().unwrap());
    assert!(!process.wait().unwrap().success());
    assert_eq!(database.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), "0");

    assert_eq!(Site::on(&database, "").start().admin.install(&plant("brewing")), 1);
}
