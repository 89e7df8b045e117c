//! Reads the settings' TOML into their types, with errors in the words of someone who writes a settings file.
//!
//! An environment variable is text unless its setting asks for something else, so a password of digits stays as it is.

use std::{collections::BTreeMap, fmt};

use serde::de::{
    self, Deserializer, Expected, IntoDeserializer, Unexpected, Visitor,
    value::{MapDeserializer, SeqDeserializer},
};
use tagward_core::nearest;
use toml::Value;

/// What is wrong with a setting.
#[derive(Debug)]
pub(super) struct SettingError {
    message: String,
    /// For a value of the wrong type or range: what was expected. It is filled in where the type is known.
    expected: Option<Option<&'static str>>,
}

impl SettingError {
    fn expecting(mut self, what: &'static str) -> Self {
        self.expected = self.expected.map(|known| known.or(Some(what)));
        self
    }
}

impl fmt::Display for SettingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.expected.flatten().map_or(Ok(()), |what| write!(f, ", expected {what}"))
    }
}

impl std::error::Error for SettingError {}

impl de::Error for SettingError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), expected: None }
    }

    fn invalid_type(found: Unexpected<'_>, _: &dyn Expected) -> Self {
        Self { message: format!("invalid type: {found}"), expected: Some(None) }
    }

    fn invalid_value(found: Unexpected<'_>, _: &dyn Expected) -> Self {
        Self { message: format!("invalid value: {found}"), expected: Some(None) }
    }

    fn unknown_variant(given: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown value `{given}`, expected one of `{}`", known.join("`, `")))
    }

    fn unknown_field(given: &str, known: &'static [&'static str]) -> Self {
        Self::custom(match nearest(given, known.iter().copied()) {
            Some(near) => format!("unknown setting: did you mean `{near}`?"),
            None => format!("unknown setting `{given}`, expected one of `{}`", known.join("`, `")),
        })
    }

    fn missing_field(name: &'static str) -> Self {
        Self::custom(format!("missing setting `{name}`"))
    }
}

/// One setting, or a table of them.
pub(super) struct Reader<'a> {
    pub(super) value: Value,
    /// Its full name, as in `limits.scopes`.
    pub(super) key: String,
    /// The settings that come from the environment, by full name.
    pub(super) variables: &'a BTreeMap<String, String>,
}

impl<'a> Reader<'a> {
    fn variable(&self) -> Option<&'a String> {
        self.variables.get(&self.key.to_lowercase())
    }

    /// If the value is a variable's text, reads it as TOML of the `wanted` type. A list may also have just commas.
    fn typed(mut self, wanted: &str) -> Self {
        if let Some(text) = self.variable() {
            let list = || (wanted == "array").then(|| text.split(',').map(str::trim).collect::<Vec<_>>().into());
            let parsed = text.trim().parse::<Value>().ok().filter(|value| value.type_str() == wanted);
            self.value = parsed.or_else(list).unwrap_or(self.value);
        }
        self
    }
}

impl<'de> IntoDeserializer<'de, SettingError> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Writes the methods that ask for one TOML type, each with its description for errors.
macro_rules! expect {
    ($($($method:ident)+: $type:literal, $what:literal;)+) => {$($(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SettingError> {
            self.typed($type).visit(visitor).map_err(|error| error.expecting($what))
        }
    )+)+};
}

impl Reader<'_> {
    fn visit<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SettingError> {
        let Self { value, key, variables } = self;
        let inner =
            |name: &str, value| Self { value, key: format!("{key}.{name}").trim_start_matches('.').into(), variables };
        match value {
            Value::String(text) => visitor.visit_string(text),
            Value::Integer(number) => visitor.visit_i64(number),
            Value::Float(number) => visitor.visit_f64(number),
            Value::Boolean(flag) => visitor.visit_bool(flag),
            Value::Datetime(_) => Err(de::Error::invalid_type(Unexpected::Other("date"), &visitor)),
            Value::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(|it| inner("[]", it))).deserialize_any(visitor)
            }
            Value::Table(table) => visitor
                .visit_map(MapDeserializer::new(table.into_iter().map(|(name, it)| (name.clone(), inner(&name, it))))),
        }
    }
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = SettingError;

    /// For a setting that takes one text or a list of them. Commas do not make a list here, since a DN has commas.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SettingError> {
        let list = self.variable().and_then(|text| text.trim().parse::<Value>().ok()).filter(Value::is_array);
        let reader = Self { value: list.unwrap_or(self.value), ..self };
        reader.visit(visitor).map_err(|error| error.expecting("text in quotes, or a list"))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SettingError> {
        self.typed("table").visit(visitor).map_err(|error| error.expecting("a table of settings"))
    }

    expect! {
        deserialize_bool: "boolean", "true or false, without quotes";
        deserialize_u16 deserialize_u32 deserialize_u64: "integer", "a whole number above 0, without quotes or a unit";
        deserialize_seq: "array", "a list, as in [\"a\", \"b\"]";
        deserialize_str deserialize_string: "text", "text in quotes";
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SettingError> {
        visitor.visit_some(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, SettingError> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, SettingError> {
        match self.value {
            Value::String(text) => visitor.visit_enum(text.into_deserializer()),
            _ => self.deserialize_string(visitor),
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 f64 char bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct identifier
        ignored_any
    }
}
