//! The fields of a query or a form, and links that carry them.

use std::{fmt::Display, str::FromStr};

use crate::error::{Error, Result};

/// The fields that a browser sent. They may include a password, so there is no `Debug`.
#[derive(Default)]
pub(crate) struct Fields(Vec<(String, String)>);

impl Fields {
    pub(crate) fn read(encoded: &[u8]) -> Self {
        /// More than any form has.
        const MAX_FIELDS: usize = 64;
        Self(
            form_urlencoded::parse(encoded).take(MAX_FIELDS).map(|(name, value)| (name.into(), value.into())).collect(),
        )
    }

    /// A field's value, or "" if it is missing. It is not trimmed, because a name may begin or end with a space.
    pub(crate) fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// A field's value. Forms also send their empty fields, which count as not given.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        Some(self.text(name)).filter(|text| !text.is_empty())
    }

    pub(crate) fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.get(name).map(str::parse).transpose().map_err(|error| Error::malformed(name, error))
    }

    pub(crate) fn require<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.parse(name)?.ok_or_else(|| Error::malformed(name, "it is missing"))
    }

    /// A list separated by semicolons. Commas cannot be used, because a DN contains them.
    pub(crate) fn list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>> {
        let items = self.text(name).split(';').map(str::trim).filter(|item| !item.is_empty());
        items.map(|item| item.parse().map_err(|error| Error::malformed(name, error))).collect()
    }
}

/// An address within the console.
#[derive(Debug, Clone)]
pub(crate) struct Link(String);

impl Link {
    /// `page` is what follows `/console`.
    pub(crate) fn to(page: &str) -> Self {
        Self(format!("/console{page}"))
    }

    /// Adds a query parameter, unless its value is empty.
    pub(crate) fn with(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        if !value.is_empty() {
            self.0.extend([if self.0.contains('?') { "&" } else { "?" }, name, "="]);
            self.0.extend(form_urlencoded::byte_serialize(value.as_bytes()));
        }
        self
    }

    pub(crate) fn with_optional(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |link, value| link.with(name, value))
    }

    /// Copies the named fields into the link's query.
    pub(crate) fn carry_over(self, fields: &Fields, names: &[&str]) -> Self {
        names.iter().fold(self, |link, name| link.with(name, fields.text(name)))
    }

    /// Accepts an address from a browser only if it is within the console, which prevents an open redirect.
    pub(crate) fn parse_local(text: &str) -> Option<Self> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let page = path.strip_prefix("/console").filter(|page| page.is_empty() || page.starts_with('/'))?;
        let plain = page.bytes().all(|byte| byte.is_ascii_lowercase() || b"/-".contains(&byte));
        (plain && query.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Self(text.to_owned()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl maud::Render for Link {
    fn render_to(&self, buffer: &mut String) {
        self.0.render_to(buffer);
    }
}
