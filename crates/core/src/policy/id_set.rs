//! The subjects or levels that a session holds, as a set of small integers.

/// At most 2^16 bits, so that an id's bit depends only on its low 16 bits.
const MAX_WORDS: usize = (1 << u16::BITS) / 64;

/// An exact bit set if the policy has few ids. Otherwise the bits are only a filter in front of a sorted list, so that
/// a session's memory depends on how many ids it holds and not on the size of the policy.
#[derive(Debug, Clone)]
pub(super) struct IdSet {
    /// A power of two in length.
    bits: Box<[u64]>,
    sorted: Box<[u32]>,
    exact: bool,
}

impl IdSet {
    /// Every id, whether in the set or looked up in it, must be below `universe`.
    pub(super) fn new(mut ids: Vec<u32>, universe: usize) -> Self {
        ids.sort_unstable();
        ids.dedup();
        let words = universe.div_ceil(64).min(ids.len().clamp(16, MAX_WORDS)).next_power_of_two();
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

    /// False if no id with these low bits is in the set.
    #[inline]
    pub(super) fn may_contain(&self, low: u16) -> bool {
        self.bits.get(usize::from(low / 64) & (self.bits.len() - 1)).is_some_and(|word| word >> (low % 64) & 1 == 1)
    }

    #[inline]
    pub(super) fn contains(&self, id: u32) -> bool {
        self.may_contain(id as u16) && (self.exact || self.sorted.binary_search(&id).is_ok())
    }

    /// Calls `visit` with each of `items` whose id is in the set. `items` must be sorted by id.
    #[inline(always)]
    pub(super) fn each_in<T>(&self, items: &[T], id: impl Fn(&T) -> u32, mut visit: impl FnMut(&T)) {
        // A search costs about as much as this many bit tests.
        const SEARCH_COST: usize = 8;
        if items.len() / SEARCH_COST > self.sorted.len() {
            for item in self.sorted.iter().filter_map(|held| search(items, *held, &id)) {
                visit(item);
            }
            return;
        }
        for item in items {
            if self.contains(id(item)) {
                visit(item);
            }
        }
    }
}

/// Interpolation search. Ids are strictly increasing, so the wanted item is no further from the first guess than the
/// difference between their ids. That range is then searched by bisection.
#[inline(never)]
fn search<T>(items: &[T], wanted: u32, id: impl Fn(&T) -> u32) -> Option<&T> {
    let (first, last) = (id(items.first()?), id(items.last()?));
    let guess = (u64::from(wanted.checked_sub(first)?) * items.len() as u64 / (u64::from(last - first) + 1)) as usize;
    let off = id(items.get(guess)?).abs_diff(wanted) as usize;
    let near = items.get(guess.saturating_sub(off)..items.len().min(guess.saturating_add(off) + 1))?;
    near.get(near.binary_search_by_key(&wanted, id).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_each_id_however_unevenly_they_lie() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (length, widest) in [(1, 1), (2, 9), (50, 1), (50, 4), (300, 3), (300, 400)] {
            let gap = |id: &u32| Some(id + if rng.u8(..10) == 0 { rng.u32(1..=widest) } else { 1 });
            let items: Vec<u32> = std::iter::successors(Some(5), gap).take(length).collect();
            for wanted in 0..items[length - 1] + 9 {
                assert_eq!(search(&items, wanted, |id| *id), items.iter().find(|id| **id == wanted));
            }
        }
    }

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
