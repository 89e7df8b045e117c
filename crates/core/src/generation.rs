//! The generation cache: compiled policies by cluster and number. Readers never wait for a swap.

use std::{collections::BTreeMap, sync::Arc};

use arc_swap::{ArcSwap, Guard};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{Digest, Moment, Name, Policy};

/// A compiled policy with the number that it was published under.
#[derive(Debug)]
pub struct Generation {
    /// Its number in its cluster.
    pub number: u64,
    /// Its content.
    pub policy: Policy,
}

/// The versions of the policy and of the user's groups that an answer is based on. Ask again when it changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Stamp {
    /// The generation's number.
    pub generation: u64,
    /// A hash of its content.
    pub digest: Digest,
    /// Increases whenever the user's groups are looked up again or the account's status changes; 0 without a user.
    pub membership: u64,
}

/// One cluster's generations.
#[derive(Debug, Clone)]
pub struct Cluster {
    current: Arc<Generation>,
    confirmed: Moment,
    older: BTreeMap<u64, Arc<Generation>>,
}

impl Cluster {
    /// The generation with the highest number.
    pub fn current(&self) -> &Arc<Generation> {
        &self.current
    }

    /// When the database last confirmed that the current generation is its latest.
    pub fn confirmed(&self) -> Moment {
        self.confirmed
    }

    /// One generation, unless it was pruned.
    pub fn get(&self, number: u64) -> Option<&Arc<Generation>> {
        if number == self.current.number { Some(&self.current) } else { self.older.get(&number) }
    }
}

type Clusters = HashMap<Name, Arc<Cluster>>;

/// A snapshot of the cache. A request that holds one uses the same generation from start to finish.
#[derive(Debug)]
pub struct CacheView(Guard<Arc<Clusters>>);

impl CacheView {
    /// One cluster, if any generation of it is installed.
    pub fn cluster(&self, name: &Name) -> Option<&Cluster> {
        self.0.get(name).map(Arc::as_ref)
    }

    /// Every cluster, in no order.
    pub fn clusters(&self) -> impl Iterator<Item = &Cluster> {
        self.0.values().map(Arc::as_ref)
    }
}

/// Compiled policies by cluster and generation number. Each is stored under the cluster that its policy names.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// let cache = GenerationCache::default();
/// cache.install(Generation { number: 7, policy }.into(), Moment::default());
/// assert_eq!(cache.view().cluster(&document.cluster).unwrap().current().number, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct GenerationCache(ArcSwap<Clusters>);

impl GenerationCache {
    /// Takes a snapshot of the cache, without locking.
    pub fn view(&self) -> CacheView {
        CacheView(self.0.load())
    }

    /// Adds a generation that was the database's latest at the moment `confirmed`.
    ///
    /// A lower number than the current one is kept but does not become current. An existing number is not replaced.
    pub fn install(&self, generation: Arc<Generation>, confirmed: Moment) {
        self.change(generation.policy.cluster(), |cluster| {
            let Some(mut cluster) = cluster else { return Some(alone(&generation, confirmed)) };
            let mut older = Arc::clone(&generation);
            if generation.number > cluster.current.number {
                older = std::mem::replace(&mut cluster.current, older);
                cluster.confirmed = confirmed;
            }
            if older.number != cluster.current.number {
                cluster.older.entry(older.number).or_insert(older);
            }
            Some(cluster)
        });
    }

    /// Atomically replaces all of a cluster's generations with this one, as is needed after a database restore.
    pub fn replace(&self, generation: Arc<Generation>, confirmed: Moment) {
        self.change(generation.policy.cluster(), |_| Some(alone(&generation, confirmed)));
    }

    /// Forgets every generation of a cluster.
    pub fn invalidate(&self, cluster: &Name) {
        self.change(cluster, |_| None);
    }

    /// Records that `number` was the database's latest at the moment `at`. Ignored unless it is the current one.
    pub fn confirm(&self, cluster: &Name, number: u64, at: Moment) {
        self.change(cluster, |cluster| {
            let mut cluster = cluster?;
            if cluster.current.number == number {
                cluster.confirmed = cluster.confirmed.max(at);
            }
            Some(cluster)
        });
    }

    /// Keeps a cluster's latest `keep` generations, and always the current one.
    pub fn prune(&self, cluster: &Name, keep: usize) {
        self.change(cluster, |cluster| {
            let mut cluster = cluster?;
            while cluster.older.len() > keep.saturating_sub(1) {
                cluster.older.pop_first();
            }
            Some(cluster)
        });
    }

    fn change(&self, name: &Name, change: impl Fn(Option<Cluster>) -> Option<Cluster>) {
        self.0.rcu(|clusters| {
            let mut clusters = Clusters::clone(clusters);
            if let Some(cluster) = change(clusters.remove(name).map(Arc::unwrap_or_clone)) {
                clusters.insert(name.clone(), Arc::new(cluster));
            }
            clusters
        });
    }
}

fn alone(generation: &Arc<Generation>, confirmed: Moment) -> Cluster {
    Cluster { current: Arc::clone(generation), confirmed, older: BTreeMap::new() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Document;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    fn generation(cluster: &str, number: u64) -> Arc<Generation> {
        Arc::new(Generation { number, policy: Policy::compile(&Document::new(name(cluster))).unwrap() })
    }

    fn filled(numbers: &[u64]) -> GenerationCache {
        let cache = GenerationCache::default();
        numbers.iter().for_each(|n| cache.install(generation("a", *n), Moment::from_micros(*n as i64)));
        cache
    }

    /// The current number, when it was confirmed, and every number held.
    fn state(view: &CacheView) -> Option<(u64, i64, Vec<u64>)> {
        let cluster = view.cluster(&name("A"))?;
        let held = (0..10).filter(|n| cluster.get(*n).is_some_and(|found| found.number == *n)).collect();
        Some((cluster.current().number, cluster.confirmed().as_micros(), held))
    }

    #[test]
    fn a_late_install_never_lowers_the_current_generation() {
        assert_eq!(state(&filled(&[1, 3, 2]).view()), Some((3, 3, vec![1, 2, 3])));
    }

    #[test]
    fn a_number_keeps_its_first_content() {
        let cache = filled(&[1, 2]);
        let before = cache.view();
        for number in [1, 2] {
            cache.install(generation("a", number), Moment::from_micros(9));
            let held = |view: &CacheView| Arc::clone(view.cluster(&name("a")).unwrap().get(number).unwrap());
            assert!(Arc::ptr_eq(&held(&before), &held(&cache.view())));
        }
        assert_eq!(state(&cache.view()), Some((2, 2, vec![1, 2])));
    }

    #[test]
    fn pruning_keeps_the_latest_and_spares_a_request_in_flight() {
        let cache = filled(&[1]);
        let in_flight = cache.view();
        (2..=4).for_each(|n| cache.install(generation("a", n), Moment::default()));
        cache.prune(&name("a"), 2);
        assert_eq!(state(&cache.view()), Some((4, 0, vec![3, 4])));
        cache.prune(&name("a"), 0);
        assert_eq!(state(&cache.view()), Some((4, 0, vec![4])));
        assert_eq!(state(&in_flight), Some((1, 1, vec![1])));
    }

    #[test]
    fn the_store_wins_after_a_restore_and_other_clusters_are_untouched() {
        let cache = filled(&[4, 5]);
        cache.install(generation("b", 9), Moment::default());
        cache.replace(generation("a", 2), Moment::default());
        assert_eq!(state(&cache.view()), Some((2, 0, vec![2])));
        cache.invalidate(&name("a"));
        assert_eq!(state(&cache.view()), None);
        assert_eq!(cache.view().clusters().map(|cluster| cluster.current().number).collect::<Vec<_>>(), [9]);
    }

    #[test]
    fn only_the_current_number_is_confirmed_and_never_backwards() {
        let cache = filled(&[2]);
        for (number, at) in [(2, 50), (2, 40), (3, 90), (1, 90)] {
            cache.confirm(&name("a"), number, Moment::from_micros(at));
        }
        assert_eq!(state(&cache.view()), Some((2, 50, vec![2])));
    }

    #[test]
    fn concurrent_installs_lose_nothing() {
        let cache = GenerationCache::default();
        std::thread::scope(|scope| {
            for number in 1..10 {
                let cache = &cache;
                scope.spawn(move || cache.install(generation("a", number), Moment::default()));
            }
        });
        assert_eq!(state(&cache.view()), Some((9, 0, (1..10).collect())));
    }
}
