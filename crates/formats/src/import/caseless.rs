//! Compares the names in a source as the policy will, without a folded copy of each.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use tagward_core::fold;

pub(super) fn by_name(a: &str, b: &str) -> Ordering {
    if a.is_ascii() && b.is_ascii() {
        return a.bytes().map(|byte| byte.to_ascii_lowercase()).cmp(b.bytes().map(|byte| byte.to_ascii_lowercase()));
    }
    fold(a).cmp(&fold(b))
}

/// A name as the key of a map.
#[derive(Clone, Copy, Eq)]
pub(super) struct Caseless<'a>(pub(super) &'a str);

impl PartialEq for Caseless<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || by_name(self.0, other.0).is_eq()
    }
}

impl Hash for Caseless<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut buffer = [0; 64];
        match buffer.get_mut(..self.0.len()).filter(|_| self.0.is_ascii()) {
            Some(lower) => {
                lower.copy_from_slice(self.0.as_bytes());
                lower.make_ascii_lowercase();
                state.write(lower);
            }
            None => state.write(fold(self.0).as_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_finds_the_same_key() {
        let names: foldhash::HashSet<_> = ["Kettle", "Maße"].map(Caseless).into_iter().collect();
        assert_eq!(
            ["KETTLE", "\u{212a}ettle", "MAßE", "Masse"].map(|name| names.contains(&Caseless(name))),
            [true, true, true, false]
        );
    }
}
