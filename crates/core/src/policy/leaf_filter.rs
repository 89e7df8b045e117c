//! A filter that lets a decision skip a leaf node whose rules are all for other subjects, without looking it up.
//!
//! In a large policy, reading a leaf's edge, link and rules costs three cache misses in a row. The filter costs one
//! read of a much smaller table. Like a Bloom filter, it may cause a needless lookup, but never skips a needed one.

use super::{Rule, id_set::IdSet};

/// Marks a slot that holds no subject.
const FREE: u16 = u16::MAX;
/// A cell whose nodes are always looked up.
const ALWAYS: Cell = [FREE - 1; 4];

/// The low 16 bits of each subject that has a rule at any node whose path hashes to this cell.
type Cell = [u16; 4];

#[derive(Debug)]
pub(super) struct LeafFilter(Box<[Cell]>);

impl LeafFilter {
    /// Each of `nodes` is the hash of a node's path, with its rules if the node may be skipped.
    pub(super) fn new<'a>(rules: usize, nodes: impl Iterator<Item = (u64, Option<&'a [Rule]>)>) -> Self {
        let mut filter = Self(vec![[FREE; 4]; rules * 3 / 2 + 1].into());
        for (hash, rules) in nodes {
            let index = filter.index(hash);
            let Some(cell) = filter.0.get_mut(index) else { continue };
            let mut insert = |rule: &Rule| {
                let low = Some(rule.subject as u16).filter(|low| *low != FREE)?;
                cell.iter_mut().find(|slot| **slot == FREE).map(|slot| *slot = low)
            };
            if !rules.is_some_and(|rules| rules.iter().all(|rule| insert(rule).is_some())) {
                *cell = ALWAYS;
            }
        }
        filter
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.0.len() as u128) >> u64::BITS) as usize
    }

    /// Whether the node with this hash certainly has no effect on a session that holds these subjects.
    #[inline]
    pub(super) fn can_skip(&self, hash: u64, held: &IdSet) -> bool {
        let cell = self.0.get(self.index(hash)).copied().unwrap_or(ALWAYS);
        !cell.into_iter().fold(cell == ALWAYS, |any, low| any | ((low != FREE) & held.may_contain(low)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nodes all share one cell.
    fn can_skip(nodes: &[Option<&[u32]>], held: &IdSet) -> bool {
        let rules =
            |subjects: &[u32]| Vec::from_iter(subjects.iter().map(|&subject| Rule { subject, ..Rule::default() }));
        let nodes = Vec::from_iter(nodes.iter().map(|subjects| subjects.map(rules)));
        LeafFilter::new(0, nodes.iter().map(|rules| (9, rules.as_deref()))).can_skip(9, held)
    }

    #[test]
    fn a_rule_for_a_held_subject_is_never_passed_over() {
        let many = Vec::from_iter(200_000..203_000);
        for (held, universe) in [(vec![7], 500), (vec![65_534], 70_000), (vec![65_535], 70_000), (many, 300_000)] {
            let set = IdSet::new(held.clone(), universe);
            for own in held {
                for subjects in [&[own][..], &[own, 1], &[1, 2, 3, own], &[1, 2, 3, 4, own]] {
                    assert!(!can_skip(&[Some(subjects)], &set), "{subjects:?}");
                    assert!(!can_skip(&[Some(&[5]), Some(subjects), Some(&[6])], &set), "{subjects:?}");
                }
            }
            assert!(can_skip(&[], &set) && can_skip(&[Some(&[1, 2]), Some(&[3, 4])], &set));
            assert!(!can_skip(&[Some(&[1]), None, Some(&[2])], &set));
        }
    }
}
