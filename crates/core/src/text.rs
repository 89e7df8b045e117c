//! Values that are written as text: case folding, the parse error, and their serde and JSON Schema support.

use std::{borrow::Cow, fmt, marker::PhantomData, str::FromStr};

use icu_casemap::CaseMapper;
use icu_normalizer::ComposingNormalizer;
use serde::{Deserialize, Deserializer, de};

/// The form in which names are compared: Unicode NFC, then simple case folding.
pub fn fold(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        let lower = !text.bytes().any(|byte| byte.is_ascii_uppercase());
        return if lower { Cow::Borrowed(text) } else { Cow::Owned(text.to_ascii_lowercase()) };
    }
    let (nfc, case) = (ComposingNormalizer::new_nfc(), CaseMapper::new());
    let folded: String = nfc.normalize(text).chars().map(|c| case.simple_fold(c)).collect();
    // Normalise again: some pairs, such as `J` with a caron, compose only in lower case.
    let composed = match nfc.normalize(&folded) {
        Cow::Owned(composed) => Some(composed),
        Cow::Borrowed(_) => None,
    };
    Cow::Owned(composed.unwrap_or(folded))
}

/// Text that is not the name, path or keyword that was expected.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ParseError {
    message: String,
    suggestion: Option<String>,
}

impl ParseError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), suggestion: None }
    }

    /// The error for a `text` that is not one of the `known` words, with a suggestion if one is similar.
    pub(crate) fn unknown<'a>(kind: &str, text: &str, known: impl Iterator<Item = &'a str> + Clone) -> Self {
        let error = Self::new(format!("unknown {kind} {}", Quoted(text)));
        match nearest(text, known.clone()) {
            Some(word) => error.suggesting(word),
            None => Self::new(format!("{error}; expected one of {}", known.collect::<Vec<_>>().join(", "))),
        }
    }

    pub(crate) fn suggesting(mut self, suggestion: impl Into<String>) -> Self {
        self.suggestion = Some(suggestion.into());
        self
    }

    /// What is wrong, without the suggestion.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The text that was probably meant.
    pub fn suggestion(&self) -> Option<&str> {
        self.suggestion.as_deref()
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.suggestion.iter().try_for_each(|word| write!(f, ": did you mean {}?", Quoted(word)))
    }
}

impl std::error::Error for ParseError {}

/// The candidate that `text` is most likely a misspelling of.
pub fn nearest<'a>(text: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Edit distance takes quadratic time, and long texts are not typed by hand, so skip them.
    const LONGEST: usize = 128;
    if text.len() > LONGEST {
        return None;
    }
    let text = fold(text);
    let tolerance = (text.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST)
        .map(|candidate| (strsim::osa_distance(&text, &fold(candidate)), candidate))
        .filter(|(distance, _)| *distance <= tolerance)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Shows untrusted text in a message: in backticks, shortened, and with control characters escaped.
#[derive(Debug, Clone, Copy)]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 200;
        f.write_str("`")?;
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(SHOWN) {
            if c.is_control() { write!(f, "{}", c.escape_default()) } else { write!(f, "{c}") }?;
        }
        f.write_str(if chars.next().is_some() { "…`" } else { "`" })
    }
}

/// Deserialises an optional field that may be left out but not `null`, so that a mistake is not read as "not given".
pub fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

pub(crate) struct FromText<T>(pub(crate) PhantomData<T>);

impl<T: FromStr<Err = ParseError>> de::Visitor<'_> for FromText<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Implements serde through `Display` and `FromStr`, with the given JSON Schema. `by method` names a method that
/// returns the same text as `Display`, which avoids the cost of formatting.
macro_rules! as_text {
    ($type:ident $(by $text:ident)?, { $($schema:tt)+ }) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $crate::text::write_text!(serializer, self $(, $text)?)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str($crate::text::FromText(std::marker::PhantomData))
            }
        }

        $crate::text::with_schema!($type, { $($schema)+ });
    };
}

macro_rules! write_text {
    ($serializer:ident, $value:ident) => {
        $serializer.collect_str($value)
    };
    ($serializer:ident, $value:ident, $text:ident) => {
        $serializer.serialize_str(&$value.$text())
    };
}

macro_rules! with_schema {
    ($type:ident, $($schema:tt)+) => {
        #[cfg(feature = "schema")]
        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($($schema)+)
            }
        }
    };
}

/// Declares an enum whose values are fixed words. They are parsed without regard to case.
macro_rules! keywords {
    ($(#[$meta:meta])* pub enum $type:ident as $kind:literal { $($(#[$doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $type {
            $(#[doc = concat!("`", $word, "`.")] $(#[$doc])* $variant,)+
        }

        impl $type {
            /// Every value, in the order of declaration.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// The word for this value.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }

            pub(crate) fn from_word(text: &str) -> Option<Self> {
                let folded = (!text.is_ascii()).then(|| $crate::text::fold(text));
                let text = folded.as_deref().unwrap_or(text);
                Self::ALL.iter().copied().find(|value| value.as_str().eq_ignore_ascii_case(text))
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::ParseError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                Self::from_word(text).ok_or_else(|| $crate::ParseError::unknown($kind, text, [$($word),+].into_iter()))
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        $crate::text::as_text!($type by as_str, { "type": "string", "enum": [$($word),+] });
    };
}

pub(crate) use {as_text, keywords, with_schema, write_text};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_near_word_is_suggested_and_a_far_one_is_not() {
        assert_eq!(nearest("Raed", ["Write", "Read"]), Some("Read"));
        assert_eq!(nearest("Fly", ["Write", "Read"]), None);
    }

    #[test]
    fn quoted_text_is_short_and_stays_on_its_line() {
        assert_eq!(Quoted("a\nb").to_string(), "`a\\nb`");
        assert_eq!(Quoted(&"x".repeat(5000)).to_string(), format!("`{}…`", "x".repeat(200)));
    }
}
