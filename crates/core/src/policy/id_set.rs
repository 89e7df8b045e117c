//! The subjects or levels that a session holds, as a set of small integers.

/// A bit set while the ids are few. Beyond that the bits are only a filter in front of the sorted ids, so that a
/// session's memory follows what it holds and not the size of the policy.
#[derive(Debug, Clone)]
pub(super) struct IdSet {
    /// A power of two in length.
    bits: Box<[u64]>,
    sorted: Box<[u32]>,
    exact: bool,
}

impl IdSet {
    /// Every id, held or asked about, is below `universe`.
    pub(super) fn new(mut ids: Vec<u32>, universe: usize) -> Self {
        ids.sort_unstable();
        ids.dedup();
        let words = universe.div_ceil(64).min(ids.len().max(16)).next_power_of_two();
        let mut bits = vec![0; words];
        for id in &ids {
            if let Some(word) = bits.get_mut(*id as usize / 64 % words) {
                *word |= 1 << (id % 64);
            }
        }
        Self { bits: bits.into(), sorted: ids.into(), exact: universe <= words * 64 }
    }

    pub(super) fn ids(&self) -> &[u32] {
        &self.sorted
    }

    #[inline]
    pub(super) fn contains(&self, id: u32) -> bool {
        let word = self.bits.get((id as usize / 64) & (self.bits.len() - 1));
        word.is_some_and(|word| word >> (id % 64) & 1 == 1) && (self.exact || self.sorted.binary_search(&id).is_ok())
    }

    /// Calls `visit` with each of `items`, which are sorted by `id`, whose id is in the set.
    #[inline]
    pub(super) fn each_in<T>(&self, items: &[T], id: impl Fn(&T) -> u32, mut visit: impl FnMut(&T)) {
        // A search costs about as much as this many bit tests.
        const SEARCH_COST: usize = 16;
        if items.len() / SEARCH_COST <= self.sorted.len() {
            items.iter().filter(|item| self.contains(id(item))).for_each(visit);
        } else {
            let found = self.sorted.iter().filter_map(|held| items.binary_search_by_key(held, &id).ok());
            found.filter_map(|index| items.get(index)).for_each(&mut visit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_exactly_its_ids_at_every_size() {
        for universe in [1, 64, 65, 1024, 1025, 5000, 70_000] {
            for step in [1, 7, 1024, 4099] {
                let ids: Vec<u32> = (0..universe).step_by(step).collect();
                let set = IdSet::new(ids.iter().rev().chain(&ids).copied().collect(), universe as usize);
                let mut found = Vec::new();
                set.each_in(&Vec::from_iter(0..universe), |id| *id, |id| found.push(*id));
                assert_eq!(found, ids);
                assert_eq!((0..universe).filter(|id| set.contains(*id)).collect::<Vec<_>>(), ids);
            }
        }
    }
}
