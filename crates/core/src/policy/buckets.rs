//! Many short lists stored in one flat array, indexed by a small integer.

/// A list of items for each key from 0 up.
#[derive(Debug)]
pub(crate) struct Buckets<T> {
    /// Where each key's list begins in `items`, and where the last one ends.
    starts: Box<[u32]>,
    items: Box<[T]>,
}

impl<T: Copy + Default> Buckets<T> {
    /// Groups `pairs` by key in linear time, keeping their order within a key. Every key is below `keys`.
    #[expect(clippy::indexing_slicing, reason = "a counting sort: each index was counted in the pass before")]
    pub(crate) fn new(keys: usize, pairs: impl Iterator<Item = (u32, T)> + Clone) -> Self {
        let mut starts = vec![0_u32; keys + 1];
        pairs.clone().for_each(|(key, _)| starts[key as usize + 1] += 1);
        for key in 0..keys {
            starts[key + 1] += starts[key];
        }
        let mut items = vec![T::default(); starts[keys] as usize];
        let mut next = starts.clone();
        for (key, item) in pairs {
            items[next[key as usize] as usize] = item;
            next[key as usize] += 1;
        }
        Self { starts: starts.into(), items: items.into() }
    }
}

impl<T> Buckets<T> {
    #[inline]
    pub(crate) fn get(&self, key: u32) -> &[T] {
        let [start, end] = self.span(key);
        self.items.get(start as usize..end as usize).unwrap_or_default()
    }

    /// Where a key's list begins and ends among [`Self::items`].
    #[inline]
    pub(crate) fn span(&self, key: u32) -> [u32; 2] {
        self.starts.get(key as usize..).and_then(<[u32]>::first_chunk).copied().unwrap_or_default()
    }

    pub(crate) fn into_items(self) -> Box<[T]> {
        self.items
    }

    /// Every item, by key and then in the order given.
    pub(crate) fn items(&self) -> &[T] {
        &self.items
    }
}
