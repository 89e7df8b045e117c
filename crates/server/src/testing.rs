//! The lower layers on an embedded store, for unit tests of the part above them. Nothing polls and nothing listens.

use std::sync::{Arc, LazyLock};

use secrecy::SecretString;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tagward_api::OpenSession;
use tagward_core::{Document, Name};
use tagward_store::{AuditFilter, AuditKind, AuditRecord, Error, Install, Key, KeyRole, NewKey, Published, Store};

use crate::{
    clock,
    compiled::Compiled,
    database::open_store,
    policies::PolicyRegistry,
    resources::Resources,
    sessions::{Session, Sessions},
    settings::Settings,
};

pub(crate) const PASSWORD: &str = "right";

pub(crate) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub(crate) fn from_json<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_str(&value.to_string()).unwrap()
}

/// The cluster `plant`, in which `group` may read and write below `uns/line`. A write to `uns/line/valve` is signed.
pub(crate) fn policy_for(group: &str) -> Document {
    from_json(json!({
        "cluster": "plant",
        "namespaces": [{"name": "uns", "kind": "folders"}],
        "grants": [{"to": format!("group:{group}"), "at": "uns/line", "allow": ["Operator"]}],
        "nodes": [{"at": "uns/line/valve", "classification": "SecuredWrite"}],
    }))
}

pub(crate) struct Fixture {
    pub(crate) resources: Resources,
    pub(crate) policies: Arc<PolicyRegistry>,
    pub(crate) sessions: Sessions,
    /// A gateway's key for all clusters, and its secret.
    pub(crate) key: Arc<Key>,
    pub(crate) secret: String,
    pub(crate) dir: tempfile::TempDir,
}

impl Fixture {
    /// With the user `alice` in the group `operators`, a database that is online, and no policy.
    pub(crate) async fn new(change: impl FnOnce(&mut Settings)) -> Self {
        static HASH: LazyLock<SecretString> =
            LazyLock::new(|| tagward_directory::hash_password(&PASSWORD.into()).unwrap());
        let dir = tempfile::tempdir().unwrap();
        let mut settings = Settings { data_dir: Some(dir.path().into()), ..Settings::default() };
        // So long that a busy machine does not look like an outage.
        settings.database.timeout *= 20;
        change(&mut settings);
        let store = open_store(&settings).unwrap();
        store.migrate().await.unwrap();
        store.add_user(&name("alice"), &HASH, &["operators".parse().unwrap()], None).await.unwrap();
        let key = NewKey { assert_identity: true, ..NewKey::new(name("gateway"), KeyRole::Gateway) };
        let secret = store.create_key(&key, None).await.unwrap().expose().to_owned();
        let keys = store.list_keys().await.unwrap();
        let (key, resources) =
            (keys[0].clone().into(), Resources::new(settings, store, dir.path(), "r".into()).unwrap());
        resources.keys.replace(keys);
        resources.database.record_poll(clock::now(), None, true);
        let policies = Arc::new(PolicyRegistry::new(&resources));
        Self { sessions: Sessions::new(&resources, &policies), resources, policies, key, secret, dir }
    }

    /// The same, with generation 1 in force, which is the policy for `operators`.
    pub(crate) async fn with_policy() -> Self {
        let fixture = Self::new(|_| {}).await;
        fixture.enforce(policy_for("operators")).await;
        fixture
    }

    pub(crate) fn store(&self) -> &Store {
        self.resources.database.store()
    }

    /// Adds a generation to the store, as another replica would.
    pub(crate) async fn publish(&self, document: Document) -> Published {
        self.store().publish(document.into(), Install { author: "test".into(), ..Install::default() }).await.unwrap()
    }

    pub(crate) async fn enforce(&self, document: Document) {
        let (compiled, published) = (Compiled::new(document.clone().into()).unwrap(), self.publish(document).await);
        assert!(self.policies.enforce_published(published, compiled, clock::now()));
    }

    pub(crate) fn set_online(&self, online: bool) {
        let error = (!online).then(|| Error::Unavailable("it is down".into()));
        self.resources.database.record_poll(clock::now(), error.as_ref(), true);
    }

    /// Counts each poll that is asked for as done, until the handle is dropped.
    pub(crate) fn answer_polls(&self) -> impl Drop + use<> {
        let database = self.resources.database.clone();
        tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                database.poll_requested().await;
                database.record_poll(clock::now(), None, true);
            }
        }))
    }

    /// Opens a session of `alice`, for whom the gateway vouches.
    pub(crate) async fn open(&self, id: &str) -> Arc<Session> {
        let request: OpenSession = from_json(json!({"cluster": "plant", "id": id, "user": "alice"}));
        self.sessions.opener.open(&self.key, request).await.unwrap()
    }

    /// The audit records of one kind, the oldest first.
    pub(crate) async fn records(&self, kind: AuditKind) -> Vec<AuditRecord> {
        self.resources.auditor.flush().await.unwrap();
        let filter = AuditFilter { kind: Some(kind), oldest_first: true, ..AuditFilter::default() };
        self.store().query_audit(&filter, 100).await.unwrap().entries.into_iter().map(|entry| entry.record).collect()
    }
}

/// Waits until `condition` holds.
pub(crate) async fn until(condition: impl Fn() -> bool) {
    let check = async {
        while !condition() {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(120), check).await.expect("it never happened");
}
