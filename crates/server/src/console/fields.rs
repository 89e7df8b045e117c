//! The fields of a query or a form, and links that carry them.

use std::{fmt::Display, str::FromStr};

use crate::error::{Error, Result};

/// What a browser sent. It may hold a password, so it cannot be printed.
#[derive(Default)]
pub(crate) struct Fields(Vec<(String, String)>);

impl Fields {
    pub(crate) fn read(encoded: &[u8]) -> Self {
        /// No form has as many.
        const MOST: usize = 64;
        Self(form_urlencoded::parse(encoded).take(MOST).map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// Exactly as it was sent, since a name may begin or end with a space; empty if it is missing.
    pub(crate) fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// A form sends its empty fields too, and they mean "not given".
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        Some(self.text(name)).filter(|text| !text.is_empty())
    }

    pub(crate) fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.get(name).map(str::parse).transpose().map_err(|error| Error::malformed(name, error))
    }

    pub(crate) fn require<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.parse(name)?.ok_or_else(|| Error::malformed(name, "it is missing"))
    }

    /// Items with semicolons between them. A DN has commas of its own.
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

    /// An empty value is left out.
    pub(crate) fn with(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        if !value.is_empty() {
            self.0.extend([if self.0.contains('?') { "&" } else { "?" }, name, "="]);
            self.0.extend(form_urlencoded::byte_serialize(value.as_bytes()));
        }
        self
    }

    pub(crate) fn with_any(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |link, value| link.with(name, value))
    }

    /// Carries these fields over.
    pub(crate) fn keeping(self, fields: &Fields, names: &[&str]) -> Self {
        names.iter().fold(self, |link, name| link.with(name, fields.text(name)))
    }

    /// An address that a browser gave, if it stays within the console.
    pub(crate) fn given(text: &str) -> Option<Self> {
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
