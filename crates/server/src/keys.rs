//! The keys that this replica accepts, by their hashes.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use jiff::Timestamp;
use tagward_core::Moment;
use tagward_store::{Key, KeyHash};

use crate::clock;

#[derive(Debug, Default)]
pub(crate) struct KeyRing {
    keys: ArcSwap<HashMap<KeyHash, Arc<Key>>>,
    /// The database's time less the steady clock's, in microseconds.
    offset: AtomicI64,
}

impl KeyRing {
    /// The key with this hash, unless it has expired.
    pub(crate) fn get(&self, hash: &KeyHash) -> Option<Arc<Key>> {
        self.keys.load().get(hash).filter(|key| key.expires.is_none() || !key.is_expired(self.now())).cloned()
    }

    /// The later of two clocks, so that a wall clock which steps back during an outage keeps no key alive.
    fn now(&self) -> Timestamp {
        let steady = clock::now().as_micros().saturating_add(self.offset.load(Ordering::Relaxed));
        Timestamp::from_microsecond(steady).unwrap_or(Timestamp::MAX).max(Timestamp::now())
    }

    /// Notes what time it was at that moment.
    pub(crate) fn set_time(&self, time: Timestamp, at: Moment) {
        self.offset.store(time.as_microsecond().saturating_sub(at.as_micros()), Ordering::Relaxed);
    }

    /// Takes these in place of all that it held, and says whether they differ.
    pub(crate) fn replace(&self, keys: Vec<Key>) -> bool {
        let keys: HashMap<_, _> = keys.into_iter().map(|key| (key.hash, Arc::new(key))).collect();
        let changed = **self.keys.load() != keys;
        if changed {
            self.keys.store(Arc::new(keys));
        }
        changed
    }

    pub(crate) fn all(&self) -> Vec<Key> {
        self.keys.load().values().map(|key| Key::clone(key)).collect()
    }
}
