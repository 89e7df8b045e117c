//! The pool under a crowd and on a full server, and bulk work on a narrow or silent link.

use std::time::Duration;

use futures_util::future::join_all;
use sqlx::{Connection as _, Executor as _, PgConnection};
use tagward_store::{Error, Install, KeyRole, NewKey, Options, Store};
use tagward_testbed::{Postgres, Proxy};

use crate::bed::{HOUR, install, migrated, name, policy, until};

/// Its long deadline is longer than any test waits.
fn with_deadline(url: &str, deadline: Duration) -> Store {
    let mut options = Options::default();
    (options.deadline, options.bulk_deadline, options.max_connections) = (deadline, HOUR, 4);
    Store::open(&url.into(), options).unwrap()
}

async fn locking(database: &Postgres, table: &str) -> PgConnection {
    let mut blocker = PgConnection::connect(&database.url()).await.unwrap();
    blocker.execute(sqlx::AssertSqlSafe(format!("BEGIN; LOCK {table}"))).await.unwrap();
    blocker
}

async fn until_blocked(database: &Postgres, count: &str) {
    let sql = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    until(|| database.sql(sql) == count).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crowd_is_told_busy_and_delays_no_poll_revocation_or_install() {
    let database = migrated();
    let proxy = Proxy::start(database.port());
    let store = with_deadline(&database.url_via(proxy.port()), Duration::from_secs(3));
    store.create_key(&NewKey::new(name("leaver"), KeyRole::Gateway), None).await.unwrap();
    store.poll(None).await.unwrap();

    // These wait for longer than any deadline, as a long search of the audit trail does.
    let mut blocker = locking(&database, "audit").await;
    let verify = |store: Store| tokio::spawn(async move { store.verify_audit(&[]).await });
    let slow = [verify(store.clone()), verify(store.clone())];
    until_blocked(&database, "2").await;
    let urgent = async {
        store.revoke_key(&name("leaver"), None).await.unwrap();
        store.publish(policy("plant", [1]), Install::default()).await.unwrap();
        store.load(&name("plant"), 1).await.unwrap();
        assert_eq!(store.poll(None).await.unwrap().keys, []);
    };
    let (crowd, ()) = tokio::join!(join_all((0..200).map(|_| store.list_keys())), urgent);
    assert!(crowd.iter().all(|answer| matches!(answer, Err(Error::Busy(_)))), "{crowd:?}");

    blocker.execute("COMMIT").await.unwrap();
    join_all(slow).await.into_iter().for_each(|verified| _ = verified.unwrap().unwrap());
    assert_eq!((proxy.connections(), proxy.open_connections()), (4, 4), "no connection was dropped");
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_full_server_the_open_connections_are_kept_and_shared() {
    let database = migrated();
    let (user, proxy) = (format!("limited_{}", std::process::id()), Proxy::start(database.port()));
    // A role's limit is the same error as max_connections, and needs no server of its own.
    database.sql(&format!("CREATE USER {user} PASSWORD 'p' CONNECTION LIMIT 2 IN ROLE tagward_service"));
    let url = database.url_via(proxy.port()).replace(&format!("tagward:{}", database.password()), &format!("{user}:p"));
    let (store, late) = (with_deadline(&url, Duration::from_secs(60)), with_deadline(&url, Duration::from_secs(60)));
    let processes = || database.sql(&format!("SELECT pid FROM pg_stat_activity WHERE usename = '{user}' ORDER BY pid"));
    store.poll(None).await.unwrap();
    store.list_keys().await.unwrap();
    let before = processes();

    proxy.set_delay(Duration::from_millis(2));
    let (crowd, polled) = tokio::join!(join_all((0..30).map(|_| store.list_keys())), store.poll(None));
    assert!(crowd.iter().all(Result::is_ok) && polled.is_ok(), "{crowd:?} {polled:?}");
    install(&store, policy("plant", [1])).await;
    until(|| processes() == before).await;
    let refusal = late.poll(None).await.unwrap_err();
    assert!(matches!(&refusal, Error::Unavailable(cause) if cause.contains("too many connections")), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn bulk_work_goes_on_over_a_narrow_link_and_behind_a_lock() {
    let database = migrated();
    let proxy = Proxy::start(database.port());
    let mut options = Options::default();
    // Sending the rows takes longer than either deadline, and so does reading them.
    (options.deadline, options.bulk_deadline) = (Duration::from_secs(1), Duration::from_secs(4));
    let store = Store::open(&database.url_via(proxy.port()).into(), options).unwrap();
    proxy.set_delay(Duration::from_millis(10));
    proxy.set_bandwidth(Some(1_000_000));
    let document = policy("plant", 0..16_000);
    install(&store, document.clone()).await;
    assert!(proxy.bytes_to_server() > 600_000);
    assert_eq!(store.load(&name("plant"), 1).await.unwrap().document, *document);

    let store = with_deadline(&database.url_via(proxy.port()), Duration::from_secs(1));
    let (mut blocker, trips) = (locking(&database, "grants").await, || proxy.round_trips());
    let unblock = async {
        until_blocked(&database, "1").await;
        // The server is asked several times meanwhile.
        let before = trips();
        until(|| trips() >= before + 10).await;
        blocker.execute("COMMIT").await.unwrap();
    };
    tokio::join!(install(&store, policy("plant", 0..1)), unblock);
    assert_eq!(store.history(&name("plant")).await.unwrap()[0].removed, Some(15_999));
}

#[tokio::test(flavor = "multi_thread")]
async fn bulk_work_gives_up_on_a_silent_socket_and_leaves_no_lock() {
    let database = migrated();
    let proxy = Proxy::start(database.port());
    let store = with_deadline(&database.url_via(proxy.port()), Duration::from_secs(1));
    let transactions = "SELECT count(*) FROM pg_stat_activity \
                        WHERE datname = current_database() AND application_name = 'tagward' AND xact_start IS NOT NULL";
    // One connection or all of them, in a COPY or in another statement.
    let faults: [(fn(&Proxy), _); 3] =
        [(Proxy::drop_silently, "grants"), (Proxy::drop_silently, "changes"), (Proxy::freeze, "audit_heads")];
    for (fault, table) in faults {
        let mut blocker = locking(&database, table).await;
        let silence = async {
            until_blocked(&database, "1").await;
            fault(&proxy);
            blocker.execute("COMMIT").await.unwrap();
        };
        let installing =
            tokio::time::timeout(Duration::from_secs(60), store.publish(policy("plant", [1]), Install::by("a")));
        let failure = tokio::join!(installing, silence).0.unwrap().unwrap_err();
        assert!(matches!(failure, Error::Unavailable(_)), "{failure}");
        proxy.drop_silently();
        proxy.restore();
        until(|| database.sql(transactions) == "0").await;
        while store.list_keys().await.is_err() {}
    }
    assert_eq!(install(&store, policy("plant", [1])).await.number, 1);
}
