//! Path segments stored in one buffer, separated by slashes.

use smallvec::SmallVec;

/// A segment may itself contain slashes. The caller must keep the total size below 4 GiB.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct SegmentBuf {
    text: String,
    /// The offset in `text` at which each segment ends.
    ends: SmallVec<[u32; 6]>,
}

impl SegmentBuf {
    /// Splits `text` at its slashes. It must be ASCII.
    #[inline]
    pub(crate) fn split(text: &str) -> Self {
        const EACH_BYTE: u64 = u64::MAX / 0xff;
        let (mut ends, (words, rest)) = (SmallVec::new(), text.as_bytes().as_chunks());
        let rest = rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
        for (start, word) in (0..).step_by(8).zip(words.iter().copied().map(u64::from_le_bytes).chain([rest])) {
            // Tests eight bytes at once: XOR turns only slashes into 0, and adding 0x7f sets the top bit of the rest.
            let mut slashes = !((word ^ (EACH_BYTE * u64::from(b'/'))).wrapping_add(EACH_BYTE * 0x7f)) & EACH_BYTE << 7;
            while slashes != 0 {
                ends.push(start + slashes.trailing_zeros() / 8);
                slashes &= slashes - 1;
            }
        }
        ends.push(text.len() as u32);
        Self { text: text.into(), ends }
    }

    /// A copy with capacity for `bytes` more bytes.
    pub(crate) fn with_capacity(&self, bytes: usize) -> Self {
        Self { text: String::with_capacity(self.text.len() + bytes) + &self.text, ends: self.ends.clone() }
    }

    pub(crate) fn spare(&self) -> usize {
        self.text.capacity() - self.text.len()
    }

    pub(crate) fn push(&mut self, part: &str) {
        if !self.ends.is_empty() {
            self.text.push('/');
        }
        self.text.push_str(part);
        self.ends.push(self.text.len() as u32);
    }

    /// Converts the last `bytes` bytes to lower case. They must be ASCII.
    pub(crate) fn lower_last(&mut self, bytes: usize) {
        let start = self.text.len().saturating_sub(bytes);
        self.text.get_mut(start..).into_iter().for_each(str::make_ascii_lowercase);
    }

    #[inline]
    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The range of each segment in [`Self::as_str`].
    #[inline]
    pub(crate) fn ranges(&self) -> impl ExactSizeIterator<Item = std::ops::Range<usize>> + Clone {
        let mut start = 0;
        self.ends.iter().map(move |end| std::mem::replace(&mut start, *end as usize + 1)..*end as usize)
    }

    #[inline]
    pub(crate) fn parts(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        self.ranges().map(|range| self.text.get(range).unwrap_or_default())
    }
}
