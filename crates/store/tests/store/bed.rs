//! A migrated database for one test, and a way to reach it with plain SQL as its owner.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use sqlx::{AssertSqlSafe, Connection as _, Executor as _, SqliteConnection};
use tagward_core::{Document, Name};
use tagward_store::{Install, Options, Published, Store};
use tagward_testbed::{PgBouncer, Postgres};

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) struct Bed {
    pub(crate) store: Store,
    _bouncer: Option<PgBouncer>,
    pub(crate) postgres: Option<Postgres>,
    dir: tempfile::TempDir,
}

pub(crate) fn patient() -> Options {
    let mut options = Options::default();
    options.deadline = Duration::from_secs(120);
    options
}

pub(crate) fn open(url: &str) -> Store {
    Store::open(&url.into(), patient()).unwrap()
}

pub(crate) fn migrated() -> Postgres {
    Postgres::from_template("store", |url| {
        let (store, url) = (open(url), url.to_owned());
        let migrate = async move {
            store.migrate().await.unwrap();
            store.close().await;
            let mut owner = sqlx::PgConnection::connect(&url).await.unwrap();
            owner.execute(include_str!("../../../../deploy/postgres/roles.sql")).await.unwrap();
            let user = "DO $$ BEGIN CREATE USER store_test PASSWORD 'service' IN ROLE tagward_service; \
                        EXCEPTION WHEN duplicate_object THEN NULL; END $$";
            owner.execute(user).await.unwrap();
            owner.close().await.unwrap();
        };
        std::thread::spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(migrate)).join().unwrap();
    })
}

pub(crate) fn as_service(database: &Postgres) -> String {
    database.url().replace(&format!("tagward:{}", database.password()), "store_test:service")
}

impl Bed {
    pub(crate) async fn sqlite() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open_sqlite(&dir.path().join("db"), patient());
        store.migrate().await.unwrap();
        Self { store, postgres: None, _bouncer: None, dir }
    }

    pub(crate) async fn postgres() -> Self {
        let database = migrated();
        let store = open(&as_service(&database));
        Self { store, postgres: Some(database), _bouncer: None, dir: tempfile::tempdir().unwrap() }
    }

    pub(crate) async fn pgbouncer() -> Self {
        let database = Postgres::empty();
        let bouncer = PgBouncer::start(&database);
        let store = open(&database.url_via(bouncer.port()));
        store.migrate().await.unwrap();
        Self { store, postgres: Some(database), _bouncer: Some(bouncer), dir: tempfile::tempdir().unwrap() }
    }

    /// Gives the number of rows that the last statement returned.
    pub(crate) async fn try_sql(&self, script: &str) -> Result<usize, String> {
        if let Some(database) = &self.postgres {
            return database.try_sql(script).map(|rows| rows.lines().count());
        }
        let url = format!("sqlite:{}", self.dir.path().join("db").display());
        let mut connection = SqliteConnection::connect(&url).await.unwrap();
        let rows = connection.fetch_all(AssertSqlSafe(script.to_owned())).await;
        connection.close().await.unwrap();
        rows.map(|rows| rows.len()).map_err(|error| error.to_string())
    }

    pub(crate) async fn sql(&self, script: &str) -> usize {
        self.try_sql(script).await.unwrap()
    }

    /// Runs a script as an owner who first gets a table's triggers out of the way.
    pub(crate) async fn tamper(&self, table: &str, script: &str) {
        let disarm = match self.postgres {
            Some(_) => "SET session_replication_role = replica;".to_owned(),
            None => format!("DROP TRIGGER IF EXISTS {table}_update; DROP TRIGGER IF EXISTS {table}_delete;"),
        };
        self.sql(&format!("{disarm} {script}")).await;
    }
}

pub(crate) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// A policy with a grant to each of these groups.
pub(crate) fn policy(cluster: &str, groups: impl IntoIterator<Item = usize>) -> Arc<Document> {
    let grant = |group| json!({"to": format!("group:g{group}"), "at": "uns/brewing", "allow": ["Read"]});
    let grants: Vec<_> = groups.into_iter().map(grant).collect();
    let document = json!({"cluster": cluster, "namespaces": [{"name": "uns", "kind": "equipment"}], "grants": grants});
    Arc::new(serde_json::from_value(document).unwrap())
}

pub(crate) async fn install(store: &Store, document: Arc<Document>) -> Published {
    store.publish(document, Install::by("admin")).await.unwrap()
}

/// Waits for a condition.
pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
