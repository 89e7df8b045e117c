//! Names, which are compared without regard to case or Unicode normal form.

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use crate::text::{ParseError, Quoted, as_text, fold};

/// The name of a cluster, namespace, user, group, role, zone or security group.
///
/// It is never empty and has no control character. It is compared by [`fold`], and keeps its spelling for display.
#[derive(Clone)]
pub struct Name {
    /// The spelling, followed by the folded form if that is different.
    text: Arc<str>,
    spelled: usize,
}

impl Name {
    /// The name as it was written.
    #[inline]
    pub fn as_str(&self) -> &str {
        self.text.get(..self.spelled).unwrap_or_default()
    }

    /// The folded form, which is equal for every spelling.
    #[inline]
    pub fn key(&self) -> &str {
        self.text.get(self.spelled..).filter(|key| !key.is_empty()).unwrap_or(&self.text)
    }

    /// Skips validation, for text that is known to be a valid name.
    pub(crate) fn trusted(text: &str) -> Self {
        let key = fold(text);
        let joined = if key == text { text.into() } else { [text, &key].concat().into() };
        Self { text: joined, spelled: text.len() }
    }
}

impl FromStr for Name {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text.is_empty() {
            return Err(ParseError::new("a name cannot be empty"));
        }
        if text.chars().any(char::is_control) {
            return Err(ParseError::new(format!("the name {} holds a control character", Quoted(text))));
        }
        Ok(Self::trusted(text))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl PartialEq for Name {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(other.key())
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

as_text!(Name by as_str, { "type": "string", "minLength": 1 });

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_name_are_equal() {
        let pairs = [("Qualität", "QUALITA\u{308}T"), ("ΟΔΟΣ", "οδος"), ("\u{212a}", "k"), ("J\u{30c}", "\u{1f0}")];
        for (a, b) in pairs {
            assert_eq!(name(a), name(b));
            assert_eq!(name(a).as_str(), a);
        }
    }

    #[test]
    fn folding_is_simple_not_full_or_compatible() {
        for (a, b) in [("Maße", "Masse"), ("ａlice", "alice"), ("ı", "i"), ("a ", "a")] {
            assert_ne!(name(a), name(b));
        }
    }

    #[test]
    fn malformed_names_are_refused() {
        assert_eq!("".parse::<Name>().unwrap_err().to_string(), "a name cannot be empty");
        assert_eq!("a\nb".parse::<Name>().unwrap_err().to_string(), "the name `a\\nb` holds a control character");
    }
}
