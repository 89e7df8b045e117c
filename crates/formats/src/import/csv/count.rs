//! How many places a table names, and how many of them anyone may write.

use std::hash::BuildHasher;

use foldhash::HashSet;
use tagward_core::{ImplicitRole, Path, Permissions, Subject};

use crate::import::draft::Draft;

/// A table names places, not tags. One counts as writable unless a deny to everyone covers it.
pub(super) fn count_places(draft: &mut Draft<'_>) {
    let everyone = Subject::from(ImplicitRole::Anonymous);
    let writes = |bits: Option<Permissions>| bits.is_some_and(|bits| bits.contains(Permissions::Write));
    let (mut open, mut shut) = (HashSet::default(), HashSet::default());
    for (grant, at) in draft.grants.iter().filter_map(|grant| Some((grant, grant.at.as_ref()?))) {
        let by_preset = grant
            .preset
            .is_some_and(|preset| preset.grants().iter().any(|(to, bits)| *to == everyone && writes(Some(*bits))));
        for (set, bits, also) in [(&mut open, grant.allow, by_preset), (&mut shut, grant.deny, false)] {
            if also || (writes(bits) && grant.to.as_ref() == Some(&everyone)) {
                set.insert(at.segments().map(|segment| segment.key()).collect::<Vec<_>>());
            }
        }
    }
    // Sorting hashes is several times faster than a set of a million paths, and this is only a count.
    let hasher = foldhash::quality::FixedState::default();
    let place = |path: &Path| {
        let hash = path.segments().fold(0, |hash: u64, segment| hasher.hash_one((hash, segment.key())));
        if open.is_empty() {
            return (hash, false);
        }
        let keys: Vec<_> = path.segments().map(|segment| segment.key()).collect();
        let under = |set: &HashSet<Vec<&str>>| {
            (1..=keys.len()).any(|depth| keys.get(..depth).is_some_and(|above| set.contains(above)))
        };
        (hash, under(&open) && !under(&shut))
    };
    let mut places: Vec<_> = draft.grants.iter().filter_map(|grant| grant.at.as_ref()).map(place).collect();
    places.sort_unstable();
    places.dedup();
    (draft.tags, draft.writable_by_anyone) = (places.len(), places.iter().filter(|(_, writable)| *writable).count());
}
