//! Only the primary is believed, and it is found among several hosts.

use std::time::Duration;

use tagward_store::{Error, HostFault, Install, NotPrimary, Options, Store, UserSelector};
use tagward_testbed::{PgBouncer, Postgres, Proxy};

use crate::bed::{HOUR, install, migrated, name, open, policy};

async fn assert_refused(store: &Store, cause: NotPrimary) {
    let refusals = [
        store.poll(None).await.err(),
        store.check_schema().await.err(),
        store.migrate().await.err(),
        store.list_keys().await.err(),
        store.find_users(&[UserSelector::Name(name("alice"))]).await.err(),
        store.get_session(&name("gateway"), "s", HOUR).await.err(),
        store.load(&name("plant"), 1).await.err(),
        store.publish(policy("plant", [1]), Install::default()).await.err(),
    ];
    assert_eq!(refusals, [(); 8].map(|()| Some(Error::from(cause))));
}

fn with_hosts(database: &Postgres, ports: &[u16]) -> Store {
    let hosts = Vec::from_iter(ports.iter().map(|port| format!("127.0.0.1:{port}"))).join(",");
    let url = database.url().replace(&format!("127.0.0.1:{}", database.port()), &hosts);
    let mut options = Options::default();
    options.deadline = Duration::from_secs(3);
    Store::open(&format!("{url}?target_session_attrs=read-write").into(), options).unwrap()
}

async fn current(store: &Store) -> Option<u64> {
    Some(store.poll(None).await.ok()?.heads[0].number)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_and_a_former_primary_are_refused_and_the_new_primary_is_found() {
    let old = Postgres::private();
    let direct = open(&old.url());
    direct.migrate().await.unwrap();
    install(&direct, policy("plant", [1])).await;
    let new = old.standby();
    assert_refused(&open(&new.url()), NotPrimary::Standby).await;

    // The client's connections stay open, while the pooler's lead elsewhere.
    let behind_pooler = Proxy::start(old.port());
    let pooler = PgBouncer::before(&old, behind_pooler.port());
    let pooled = open(&old.url_via(pooler.port()));
    assert_eq!((current(&pooled).await, pooled.list_keys().await), (Some(1), Ok(vec![])));
    behind_pooler.point_at(new.port());
    behind_pooler.cut();
    behind_pooler.restore();
    while pooled.list_keys().await != Err(NotPrimary::Standby.into()) {}
    assert_refused(&pooled, NotPrimary::Standby).await;

    let silent = Proxy::start(old.port());
    silent.freeze();
    let running = with_hosts(&old, &[silent.port(), new.port(), old.port()]);
    assert_eq!(current(&running).await, Some(1));
    let nowhere = with_hosts(&old, &[silent.port(), new.port()]).poll(None).await.unwrap_err().to_string();
    assert!(nowhere.contains("host 1: no answer within 3s; host 2: the server is a standby"), "{nowhere}");

    // Nobody stops the old primary. A running store moves on all the same, and a new one does not take the first.
    let mut listener = running.listen();
    new.promote();
    install(&open(&new.url()), policy("plant", [2])).await;
    assert_eq!(current(&with_hosts(&old, &[old.port(), new.port()])).await, Some(2));
    while current(&running).await != Some(2) {
        tokio::time::timeout(Duration::from_secs(120), listener.next()).await.unwrap();
    }
    let listening = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'SELECT pg_is_in_recovery() AS standby%' \
                     AND backend_start < now() - interval '2 seconds' OR query LIKE 'LISTEN%'";
    crate::bed::until(|| new.sql(listening) != "0").await;
    let superseded = NotPrimary::Superseded { timeline: 1, latest: 2 };
    assert_eq!(running.survey_hosts().await[2].fault, Some(HostFault::NotPrimary(superseded)));

    direct.remember_timeline(running.poll(None).await.unwrap().timeline.unwrap());
    assert_refused(&direct, superseded).await;
    new.kill();
    assert_eq!(current(&running).await, None, "it never goes back");
}

#[tokio::test]
async fn a_read_only_server_is_refused_and_one_that_hides_its_timeline_is_not() {
    let database = migrated();
    let read_only = format!("{}?options=-c%20default_transaction_read_only%3Don", database.url());
    assert_refused(&open(&read_only), NotPrimary::ReadOnly).await;

    let service = crate::bed::as_service(&database);
    assert!(open(&service).poll(None).await.unwrap().timeline.is_some());
    database.sql("REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC");
    let store = open(&service);
    assert_eq!(store.poll(None).await.unwrap().timeline, None);
    assert!(store.survey_hosts().await[0].hides_timeline);
}
