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
    /// The database's time minus the steady clock's, in microseconds.
    offset: AtomicI64,
}

impl KeyRing {
    /// The key with this hash, unless it has expired.
    pub(crate) fn get(&self, hash: &KeyHash) -> Option<Arc<Key>> {
        self.keys.load().get(hash).filter(|key| key.expires.is_none() || !key.is_expired(self.now())).cloned()
    }

    /// The later of the database's time and the wall clock's, so that setting the clock back cannot extend a key's life.
    fn now(&self) -> Timestamp {
        let steady = clock::now().as_micros().saturating_add(self.offset.load(Ordering::Relaxed));
        Timestamp::from_microsecond(steady).unwrap_or(Timestamp::MAX).max(Timestamp::now())
    }

    /// Records what the database's clock showed at that moment.
    pub(crate) fn set_time(&self, time: Timestamp, at: Moment) {
        self.offset.store(time.as_microsecond().saturating_sub(at.as_micros()), Ordering::Relaxed);
    }

    /// Replaces all keys, and returns whether anything changed.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_key_expires_by_the_databases_clock_even_if_ours_is_behind() {
        let (ring, expires) = (KeyRing::default(), Timestamp::now() + jiff::SignedDuration::from_hours(1));
        let key = Key { expires: Some(expires), ..Key::clone(&Fixture::new(|_| {}).await.key) };
        assert_eq!([ring.replace(vec![key.clone()]), ring.replace(vec![key.clone()])], [true, false]);
        assert!(ring.get(&key.hash).is_some());
        ring.set_time(expires, clock::now());
        assert!(ring.get(&key.hash).is_none());
    }
}
