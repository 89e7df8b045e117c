//! The keys that this replica accepts, by their hashes.

use std::sync::Arc;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use jiff::Timestamp;
use tagward_store::{Key, KeyHash};

#[derive(Debug, Default)]
pub(crate) struct KeyRing(ArcSwap<HashMap<KeyHash, Arc<Key>>>);

impl KeyRing {
    /// The key with this hash, unless it has expired.
    pub(crate) fn get(&self, hash: &KeyHash) -> Option<Arc<Key>> {
        self.0.load().get(hash).filter(|key| key.expires.is_none() || !key.is_expired(Timestamp::now())).cloned()
    }

    /// Takes these in place of all that it held, and says whether they differ.
    pub(crate) fn replace(&self, keys: Vec<Key>) -> bool {
        let keys: HashMap<_, _> = keys.into_iter().map(|key| (key.hash, Arc::new(key))).collect();
        let changed = **self.0.load() != keys;
        if changed {
            self.0.store(Arc::new(keys));
        }
        changed
    }

    pub(crate) fn all(&self) -> Vec<Key> {
        self.0.load().values().map(|key| Key::clone(key)).collect()
    }
}
