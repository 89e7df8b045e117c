//! Lets a decision pass over a tag whose rules are all for other people, without looking the tag up.
//!
//! In a large policy, a tag's edge, link and rules are three waits for main memory, one after the other. A glance is
//! one read of a far smaller table. Like a Bloom filter, it can only err towards looking.

use super::{Rule, id_set::IdSet};

/// Marks a slot that holds no subject.
const FREE: u16 = u16::MAX;
/// A cell whose nodes are always looked up.
const ALWAYS: Cell = [FREE - 1; 4];

/// The low bits of the subjects that have rules at any of the nodes whose paths hash to it.
type Cell = [u16; 4];

#[derive(Debug)]
pub(super) struct Glances(Box<[Cell]>);

impl Glances {
    /// Each node is the hash of its path and, if it bears on a decision by its rules alone, those rules.
    pub(super) fn new<'a>(rules: usize, nodes: impl Iterator<Item = (u64, Option<&'a [Rule]>)>) -> Self {
        let mut glances = Self(vec![[FREE; 4]; rules * 3 / 2 + 1].into());
        for (hash, rules) in nodes {
            let index = glances.index(hash);
            let Some(cell) = glances.0.get_mut(index) else { continue };
            let mut note = |rule: &Rule| {
                let low = Some(rule.subject as u16).filter(|low| *low != FREE)?;
                cell.iter_mut().find(|slot| **slot == FREE).map(|slot| *slot = low)
            };
            if !rules.is_some_and(|rules| rules.iter().all(|rule| note(rule).is_some())) {
                *cell = ALWAYS;
            }
        }
        glances
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.0.len() as u128) >> u64::BITS) as usize
    }

    /// Whether the path of this hash is surely the same to these subjects as one that the policy does not mention.
    #[inline]
    pub(super) fn rules_out(&self, hash: u64, held: &IdSet) -> bool {
        let cell = self.0.get(self.index(hash)).copied().unwrap_or(ALWAYS);
        !cell.into_iter().fold(cell == ALWAYS, |any, low| any | ((low != FREE) & held.may_hold(low)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nodes all share one cell.
    fn rules_out(nodes: &[Option<&[u32]>], held: &IdSet) -> bool {
        let rules =
            |subjects: &[u32]| Vec::from_iter(subjects.iter().map(|&subject| Rule { subject, ..Rule::default() }));
        let nodes = Vec::from_iter(nodes.iter().map(|subjects| subjects.map(rules)));
        Glances::new(0, nodes.iter().map(|rules| (9, rules.as_deref()))).rules_out(9, held)
    }

    #[test]
    fn a_rule_for_a_held_subject_is_never_passed_over() {
        let many = Vec::from_iter(200_000..203_000);
        for (held, universe) in [(vec![7], 500), (vec![65_534], 70_000), (vec![65_535], 70_000), (many, 300_000)] {
            let set = IdSet::new(held.clone(), universe);
            for own in held {
                for subjects in [&[own][..], &[own, 1], &[1, 2, 3, own], &[1, 2, 3, 4, own]] {
                    assert!(!rules_out(&[Some(subjects)], &set), "{subjects:?}");
                    assert!(!rules_out(&[Some(&[5]), Some(subjects), Some(&[6])], &set), "{subjects:?}");
                }
            }
            assert!(rules_out(&[], &set) && rules_out(&[Some(&[1, 2]), Some(&[3, 4])], &set));
            assert!(!rules_out(&[Some(&[1]), None, Some(&[2])], &set));
        }
    }
}
