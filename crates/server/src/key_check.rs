//! Decides whether a caller's key may make a request.

use std::{sync::Arc, time::Duration};

use tagward_core::Name;
use tagward_store::{Key, KeyHash, KeyRole};

use crate::{
    database::Database,
    error::{AccessError, ReplicaError, Result},
    keys::KeyRing,
    resources::Resources,
};

/// How long a request waits for a replica that is starting, or for a poll that may bring a key made a moment ago.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
const NOT_LOADED: ReplicaError = ReplicaError::NotReady("this replica has not loaded its keys and policies yet");

pub(crate) fn require_cluster(key: &Key, cluster: &Name) -> Result<(), AccessError> {
    if key.covers(cluster) { Ok(()) } else { Err(AccessError::WrongCluster(cluster.clone())) }
}

pub(crate) struct KeyChecker {
    keys: Arc<KeyRing>,
    database: Arc<Database>,
}

impl KeyChecker {
    pub(crate) fn new(from: &Resources) -> Self {
        Self { keys: from.keys.clone(), database: from.database.clone() }
    }

    /// Whether this is a valid key of any role. It never waits.
    pub(crate) fn is_known(&self, secret: &str) -> bool {
        self.keys.get(&KeyHash::of(secret)).is_some()
    }

    /// The key with this secret, if it is valid and has the role.
    pub(crate) async fn authenticate(&self, secret: &str, role: KeyRole) -> Result<Arc<Key>> {
        let (database, hash) = (&self.database, KeyHash::of(secret));
        if !database.is_loaded() && !Box::pin(database.wait_for(POLL_TIMEOUT, |_| database.is_loaded())).await {
            return Err(NOT_LOADED.into());
        }
        let mut key = self.keys.get(&hash);
        let is_admin = role == KeyRole::Admin && key.as_ref().is_some_and(|key| key.role == role);
        // A poll may bring a new key, or show that the database is back.
        if key.is_none() && secret.starts_with("tw_") && database.is_online() || is_admin && !database.is_online() {
            Box::pin(database.catch_up_within(POLL_TIMEOUT)).await;
            key = self.keys.get(&hash);
        }
        let key = key.ok_or(AccessError::UnknownKey)?;
        if key.role != role {
            return Err(AccessError::WrongRole { needed: role, given: key.role }.into());
        }
        // Without the database, this replica cannot know whether an administrator's key has been revoked.
        if role == KeyRole::Admin && !database.is_online() {
            return Err(ReplicaError::NeedsDatabase(database.health().error.unwrap_or_default()).into());
        }
        Ok(key)
    }

    /// The key with this hash. If it is unknown, a poll may still bring it.
    pub(crate) async fn find(&self, hash: &KeyHash) -> Option<Arc<Key>> {
        if self.keys.get(hash).is_none() {
            self.database.catch_up_within(POLL_TIMEOUT).await;
        }
        self.keys.get(hash)
    }

    /// Fails unless this replica would know of a key or a sign-in that has been revoked.
    pub(crate) async fn require_database(&self) -> Result<()> {
        let database = &self.database;
        if !database.is_online() || !database.is_loaded() {
            database.catch_up_within(POLL_TIMEOUT).await;
        }
        match (database.is_online(), database.is_loaded()) {
            (true, true) => Ok(()),
            (true, false) => Err(NOT_LOADED.into()),
            (false, _) => Err(ReplicaError::NeedsDatabase("this replica cannot reach the database".into()).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn in_an_outage_a_gateways_key_is_accepted_and_an_administrators_is_not() {
        let fixture = Fixture::new(|_| {}).await;
        let (checker, secret) = (KeyChecker::new(&fixture.resources), fixture.secret.as_str());
        let admin = Key { hash: KeyHash::of("admin"), role: KeyRole::Admin, ..Key::clone(&fixture.key) };
        fixture.resources.keys.replace(vec![admin, Key::clone(&fixture.key)]);
        let refusal = async |secret, role| checker.authenticate(secret, role).await.err().map(|it| it.code().as_str());
        assert_eq!(refusal("admin", KeyRole::Admin).await, None);
        assert_eq!(refusal(secret, KeyRole::Admin).await, Some("forbidden"));
        assert_eq!(refusal("wrong", KeyRole::Gateway).await, Some("invalid_key"));
        fixture.set_online(false);
        assert_eq!(refusal(secret, KeyRole::Gateway).await, None);
        assert_eq!(refusal("admin", KeyRole::Admin).await, Some("store_unavailable"));
    }
}
