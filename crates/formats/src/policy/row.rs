//! Lets serde read the model's types out of a row, and says which value it stumbled on.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Visitor};
use tagward_core::{Quoted, nearest};

use crate::syntax::{Node, Style, Value};

/// The offset of a value that was reported, and is now passed over.
pub(super) const DROPPED: usize = usize::MAX;

#[derive(Debug)]
pub(super) struct Slip {
    /// The index of each item or entry on the way to it, the innermost first.
    pub(super) trail: Vec<usize>,
    pub(super) kind: Kind,
}

#[derive(Debug)]
pub(super) enum Kind {
    Value(String),
    UnknownKey(&'static [&'static str]),
    DuplicateKey,
    MissingKey(&'static str),
}

impl From<Kind> for Slip {
    fn from(kind: Kind) -> Self {
        Self { trail: Vec::new(), kind }
    }
}

impl Slip {
    fn within(mut self, index: usize) -> Self {
        self.trail.push(index);
        self
    }
}

impl fmt::Display for Slip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.kind)
    }
}

impl std::error::Error for Slip {}

impl de::Error for Slip {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Kind::Value(message.to_string()).into()
    }

    fn invalid_type(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format!("expected {expected}, found {found}"))
    }

    fn unknown_field(_: &str, known: &'static [&'static str]) -> Self {
        Kind::UnknownKey(known).into()
    }

    fn unknown_variant(_: &str, known: &'static [&'static str]) -> Self {
        Kind::UnknownKey(known).into()
    }

    fn missing_field(key: &'static str) -> Self {
        Kind::MissingKey(key).into()
    }
}

/// The message for a key that is none of `known`, and the one that was probably meant.
pub(super) fn unknown_key(key: &str, known: &'static [&'static str]) -> (String, Option<&'static str>) {
    match nearest(key, known.iter().copied()) {
        None => (format!("unknown key {}; the keys are {}", Quoted(key), known.join(", ")), None),
        near => (format!("unknown key {}", Quoted(key)), near),
    }
}

pub(super) fn expected(what: &str, node: &Node<'_>) -> String {
    match node.value {
        Value::Null => format!("expected {what}, found no value: give one, or leave this out"),
        _ => format!("expected {what}, found {}", node.describe()),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reader<'n, 'a>(pub(super) &'n Node<'a>);

impl Reader<'_, '_> {
    fn refuse<T>(self, what: &str) -> Result<T, Slip> {
        Err(Kind::Value(expected(what, self.0)).into())
    }
}

impl<'de> de::Deserializer<'de> for Reader<'_, '_> {
    type Error = Slip;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        match &self.0.value {
            Value::Null => self.refuse("a value"),
            Value::Scalar(text, Style::Literal) => match text.parse() {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => self.refuse("text in quotes or a whole number"),
            },
            Value::Scalar(text, _) => visitor.visit_str(text),
            Value::List(items) => visitor.visit_seq(Items(items.iter().enumerate())),
            Value::Map(entries) => visitor.visit_map(Entries { entries, next: 0 }),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        match &self.0.value {
            Value::Scalar(_, Style::Literal) => self.refuse("text in quotes"),
            Value::Scalar(text, _) => visitor.visit_str(text),
            _ => self.refuse("text"),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        match &self.0.value {
            Value::Scalar(text, Style::Plain | Style::Literal) if text.eq_ignore_ascii_case("true") => {
                visitor.visit_bool(true)
            }
            Value::Scalar(text, Style::Plain | Style::Literal) if text.eq_ignore_ascii_case("false") => {
                visitor.visit_bool(false)
            }
            _ => self.refuse("true or false, without quotes"),
        }
    }

    /// A key that is there has a value: `null` is never "not given".
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Slip> {
        match self.0.value {
            Value::List(_) => self.deserialize_any(visitor),
            _ => self.refuse("a list"),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Slip> {
        match self.0.value {
            Value::Map(_) => self.deserialize_any(visitor),
            _ => self.refuse("keys and values"),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, keys: &[&str], visitor: V) -> Result<V::Value, Slip> {
        match &self.0.value {
            Value::Map(entries) if entries.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(Entries { entries, next: 0 }))
            }
            _ => Err(Kind::Value(format!("expected exactly one of the keys {}", keys.join(", "))).into()),
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct
        map identifier ignored_any
    }
}

struct Items<'n, 'a>(std::iter::Enumerate<std::slice::Iter<'n, Node<'a>>>);

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = Slip;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Slip> {
        let Some((index, item)) = self.0.find(|(_, item)| item.at != DROPPED) else { return Ok(None) };
        seed.deserialize(Reader(item)).map(Some).map_err(|slip| slip.within(index))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

struct Entries<'n, 'a> {
    entries: &'n [(Node<'a>, Node<'a>)],
    next: usize,
}

impl<'de> de::MapAccess<'de> for Entries<'_, '_> {
    type Error = Slip;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Slip> {
        let live = || self.entries.iter().enumerate().filter(|(_, (_, value))| value.at != DROPPED);
        let Some((index, (key, _))) = live().find(|(index, _)| *index >= self.next) else { return Ok(None) };
        // Reading stops at the first unknown key, so there are only ever a few before this one.
        if live().take_while(|(earlier, _)| *earlier < index).any(|(_, (earlier, _))| earlier.text() == key.text()) {
            return Err(Slip::from(Kind::DuplicateKey).within(index));
        }
        self.next = index + 1;
        let key = StrDeserializer::<Slip>::new(key.text().unwrap_or_default());
        seed.deserialize(key).map(Some).map_err(|slip| slip.within(index))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Slip> {
        let index = self.next.wrapping_sub(1);
        let (_, value) = self.entries.get(index).ok_or_else(|| Kind::Value("a value without a key".to_owned()))?;
        seed.deserialize(Reader(value)).map_err(|slip| slip.within(index))
    }
}
