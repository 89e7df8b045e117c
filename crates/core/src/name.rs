//! The one rule by which names compare: NFC, then Unicode simple case folding.

use std::{
    borrow::Cow,
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use icu_casemap::CaseMapper;
use icu_normalizer::ComposingNormalizer;

use crate::text::{ParseError, Quoted, as_text};

/// The form of `text` by which it compares.
pub fn fold(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        let lower = !text.bytes().any(|byte| byte.is_ascii_uppercase());
        return if lower { Cow::Borrowed(text) } else { Cow::Owned(text.to_ascii_lowercase()) };
    }
    let (nfc, case) = (ComposingNormalizer::new_nfc(), CaseMapper::new());
    let folded: String = nfc.normalize(text).chars().map(|c| case.simple_fold(c)).collect();
    // Folding can leave a pair that composes only in lower case, as `J` with a caron does.
    let composed = match nfc.normalize(&folded) {
        Cow::Owned(composed) => Some(composed),
        Cow::Borrowed(_) => None,
    };
    Cow::Owned(composed.unwrap_or(folded))
}

/// The name of a cluster, namespace, user, group, role, zone or security group.
///
/// It is never empty and holds no control character. It compares by [`fold`], and keeps its spelling for display.
#[derive(Clone)]
pub struct Name {
    /// The spelling, then the key where that differs.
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

    /// For text that is known to be well formed.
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
