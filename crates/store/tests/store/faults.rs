//! What only a server can show: outages, races, restores and privileges.

use std::time::Duration;

use futures_util::{FutureExt as _, future::join_all};
use sqlx::{Connection as _, Executor as _, PgConnection};
use tagward_store::{Error, Install, Options, Store};
use tagward_testbed::{Authority, Postgres, Proxy};

use crate::{
    bed::{as_service, install, migrated, name, open, patient, policy, until},
    generations::documented,
};

fn hasty(url: &str) -> Store {
    let mut options = Options::default();
    (options.deadline, options.max_connections) = (Duration::from_millis(500), 2);
    Store::open(&url.into(), options).unwrap()
}

async fn until_blocked(database: &Postgres) {
    let sql = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    until(|| database.sql(sql) == "1").await;
}

async fn until_answering(store: &Store) {
    let retrying = async { while store.poll(None).await.is_err() {} };
    tokio::time::timeout(Duration::from_secs(120), retrying).await.unwrap();
}

#[tokio::test]
async fn an_empty_database_asks_for_a_migration_and_gets_one() {
    let (database, dir) = (Postgres::empty(), tempfile::tempdir().unwrap());
    for store in [open(&database.url()), open(&format!("sqlite://{}/db", dir.path().display()))] {
        let error = store.check_schema().await.unwrap_err();
        assert_eq!(error.to_string(), "the database's schema is missing or out of date: run `tagward migrate`");
        assert_eq!(store.poll(None).await, Err(error));
        let (first, second) = tokio::join!(store.migrate(), store.migrate());
        assert_eq!((first.unwrap().from + second.unwrap().from, store.check_schema().await), (2, Ok(2)));
    }
}

#[tokio::test]
async fn no_error_repeats_the_password() {
    let database = Postgres::empty();
    let refused = open(&database.url().replace(&database.password(), "hunter2")).check_schema().await.unwrap_err();
    assert!(matches!(&refused, Error::Unavailable(cause) if cause.contains("password authentication failed")));
    for url in ["mysql://u:hunter2@h/d", "postgres://u:1?hunter2@h/d", "postgres://u:hunter2@h:x/d", "hunter2"] {
        let error = Store::open(&url.into(), patient()).unwrap_err().to_string();
        assert!(error.starts_with("the database URL is not valid: ") && !error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn verify_full_checks_the_authority_and_the_name() {
    let (database, authority, stranger) = (Postgres::private(), Authority::create(), Authority::create());
    let certificate = authority.issue("localhost");
    for (file, target) in [(&certificate.cert_file, "server.crt"), (&certificate.key_file, "server.key")] {
        // The server writes the files itself, since it must own them.
        let pem = std::fs::read_to_string(file).unwrap();
        database.sql(&format!("COPY (SELECT string_to_table('{pem}', chr(10))) TO PROGRAM 'umask 77; cat >{target}'"));
    }
    database.sql("ALTER SYSTEM SET ssl = on");
    database.stop();
    database.start();
    let url = |ca: &Authority| format!("{}?sslmode=verify-full&sslrootcert={}", database.url(), ca.ca_file().display());
    open(&url(&authority)).migrate().await.unwrap();
    let (dir, pem) = (tempfile::tempdir().unwrap(), std::fs::read(authority.ca_file()).unwrap());
    let der = tagward_credentials::certificates(&pem).unwrap()[0].to_vec();
    let file = dir.path().join("ca");
    let with_file = format!("{}?sslmode=verify-full&sslrootcert={}", database.url(), file.display());
    let store = open(&with_file);
    let missing = store.check_schema().await.unwrap_err().to_string();
    assert!(missing.contains("sslrootcert") && missing.contains(file.to_str().unwrap()), "{missing}");
    for bytes in [der, [b"\xEF\xBB\xBF", &*pem].concat()] {
        std::fs::write(&file, bytes).unwrap();
        assert!(store.check_schema().await.is_ok() && open(&with_file).check_schema().await.is_ok());
    }
    for url in [url(&stranger), url(&authority).replace("127.0.0.1", "other.test") + "&hostaddr=127.0.0.1"] {
        let refusal = open(&url).check_schema().await.unwrap_err().to_string();
        assert!(refusal.contains("invalid peer certificate"), "{refusal}");
    }
}

#[tokio::test]
async fn a_silent_socket_holds_no_slot() {
    let database = migrated();
    let proxy = Proxy::start(database.port());
    let store = hasty(&database.url_via(proxy.port()));
    until_answering(&store).await;
    proxy.freeze();
    let silence = Error::Unavailable("no answer within 500ms".into());
    assert_eq!(store.poll(None).await, Err(silence.clone()));
    let outcomes = join_all((0..6).map(|_| store.list_keys())).await;
    assert_eq!(outcomes[0], Err(silence.clone()));
    for error in outcomes.into_iter().map(Result::unwrap_err) {
        assert!(error == silence || matches!(error, Error::Busy(_)), "{error}");
    }
    proxy.drop_silently();
    proxy.restore();
    until_answering(&store).await;
}

#[tokio::test]
async fn listening_survives_a_cut_and_a_silent_drop() {
    let database = migrated();
    let proxy = Proxy::start(database.port());
    let store = hasty(&database.url_via(proxy.port()));
    let mut listener = store.listen();
    let mut nudged = async || tokio::time::timeout(Duration::from_secs(120), listener.next()).await.unwrap();
    nudged().await;
    proxy.cut();
    proxy.restore();
    nudged().await;
    proxy.drop_silently();
    nudged().await;

    let mut listener = open(&database.url()).listen();
    listener.next().await;
    assert!(listener.next().now_or_never().is_none());
    database.sql(&format!("SET ROLE tagward_publisher; {}", documented(1)));
    tokio::time::timeout(Duration::from_secs(120), listener.next()).await.unwrap();
}

#[tokio::test]
async fn a_row_that_races_the_publish_is_refused_or_included() {
    let database = migrated();
    database.sql("INSERT INTO generations (cluster) VALUES ('a'), ('b')");
    let mut first = PgConnection::connect(&database.url()).await.unwrap();
    let mut second = PgConnection::connect(&database.url()).await.unwrap();
    for (early, late, refused) in [
        ("BEGIN; SELECT publish_generation(1)", "INSERT INTO grants (generation) VALUES (1)", true),
        ("BEGIN; INSERT INTO grants (generation) VALUES (2)", "SELECT publish_generation(2)", false),
    ] {
        first.execute(early).await.unwrap();
        let commit = async {
            until_blocked(&database).await;
            first.execute("COMMIT").await.unwrap();
        };
        assert_eq!(tokio::join!(second.execute(late), commit).0.is_err(), refused);
    }
    assert_eq!(database.sql("SELECT row_count FROM generations ORDER BY id; SELECT generation FROM grants"), "0\n1\n2");
}

#[tokio::test]
async fn a_crash_leaves_no_part_of_an_install_or_a_migration() {
    let database = Postgres::private();
    let store = open(&database.url());
    let crash_when_blocked = async || {
        until_blocked(&database).await;
        database.kill();
        database.start();
    };
    // Each is held up near its end, by a transaction that the crash rolls back.
    let mut blocker = PgConnection::connect(&database.url()).await.unwrap();
    blocker.execute("BEGIN; CREATE TABLE audit_floor ()").await.unwrap();
    assert!(matches!(tokio::join!(store.migrate(), crash_when_blocked()).0, Err(Error::Unavailable(_))));
    assert_eq!(database.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), "0");
    store.migrate().await.unwrap();

    install(&store, policy("plant", 0..1)).await;
    let mut blocker = PgConnection::connect(&database.url()).await.unwrap();
    blocker.execute("BEGIN; LOCK audit_heads").await.unwrap();
    let installing = store.publish(policy("plant", 0..100), Install::by("admin"));
    assert!(matches!(tokio::join!(installing, crash_when_blocked()).0, Err(Error::Unavailable(_))));
    assert_eq!(database.sql("SELECT count(*) FROM generations; SELECT count(*) FROM grants"), "1\n1");

    assert_eq!(install(&store, policy("plant", 0..2)).await.number, 2);
    database.stop();
    database.start();
    assert!(store.poll(None).await.is_ok(), "a connection that died while idle is replaced");
}

#[tokio::test]
async fn a_restore_is_noticed_even_after_the_counter_has_caught_up() {
    let database = migrated();
    let store = open(&database.url());
    install(&store, policy("plant", [1])).await;
    let backup = database.dump();
    let lost = install(&store, policy("plant", [2])).await;
    let cursor = store.poll(None).await.unwrap().cursor;
    database.restore(&backup);
    assert!(store.poll(Some(cursor)).await.unwrap().reset);
    let again = install(&store, policy("plant", [3])).await;
    assert!(again.number == lost.number && again.token != lost.token);
    install(&store, policy("plant", [4])).await;
    assert!(store.poll(Some(cursor)).await.unwrap().reset);
    assert_eq!(store.load(&name("plant"), 1).await.unwrap().document, *policy("plant", [1]));
    assert_eq!(store.verify_audit(&[]).await.unwrap().faults, []);
}

#[tokio::test]
async fn the_service_cannot_rewrite_history() {
    let database = migrated();
    let mut service = PgConnection::connect(&as_service(&database)).await.unwrap();
    for attempt in [
        "CREATE TABLE mine ()",
        "ALTER TABLE audit DISABLE TRIGGER ALL",
        "SET tagward.pruning = 'on'; DELETE FROM audit",
        "SET tagward.pruning = 'on'; DELETE FROM generations",
        "UPDATE generations SET number = 1",
        "UPDATE grants SET deny = NULL",
        "UPDATE audit_floor SET days = 0",
        "DELETE FROM audit_heads",
    ] {
        let refusal = service.execute(attempt).await.unwrap_err();
        assert_eq!(refusal.as_database_error().unwrap().code().unwrap(), "42501", "{attempt}");
    }
}

#[tokio::test]
async fn a_full_disk_is_told_from_an_outage() {
    let database = migrated();
    database.sql(
        "CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN RAISE disk_full USING MESSAGE = 'could not extend file'; END $$;
         CREATE TRIGGER full_disk BEFORE INSERT ON grants FOR EACH ROW EXECUTE FUNCTION full_disk();",
    );
    let error = open(&database.url()).publish(policy("plant", [1]), Install::by("admin")).await.unwrap_err();
    assert_eq!(error.to_string(), "the database's disk is full: could not extend file");
}
