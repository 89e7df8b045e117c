//! One entry of a search's answer.

use std::collections::HashMap;

use ldap3::{ResultEntry, SearchEntry};
use tagward_core::{Dn, Name};

use super::fault::Fault;

/// Where a person's full name may be, the best first.
pub(super) const FULL_NAME_ATTRIBUTES: [&str; 2] = ["displayName", "cn"];

pub(super) struct Entry {
    /// The DN as the server spells it. Later requests must use this spelling.
    pub dn: String,
    /// By lower-case name, since servers answer in their own case.
    values: HashMap<String, Vec<Vec<u8>>>,
}

impl Entry {
    pub(super) fn new(raw: ResultEntry) -> Self {
        let SearchEntry { dn, attrs, bin_attrs } = SearchEntry::construct(raw);
        // ldap3 treats a binary value as text if it happens to be valid UTF-8, as some SIDs are.
        let texts = attrs.into_iter().map(|(name, texts)| (name, texts.into_iter().map(String::into_bytes).collect()));
        Self { dn, values: texts.chain(bin_attrs).map(|(name, values)| (name.to_ascii_lowercase(), values)).collect() }
    }

    /// An attribute of which the server sent only some values, such as `member;range=0-1499`.
    pub(super) fn partial_attribute(&self) -> Option<&str> {
        self.values.keys().map(String::as_str).find(|name| name.contains(";range="))
    }

    pub(super) fn values(&self, attribute: &str) -> &[Vec<u8>] {
        self.values.get(&attribute.to_ascii_lowercase()).map_or(&[], Vec::as_slice)
    }

    pub(super) fn texts(&self, attribute: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.values(attribute).iter().filter_map(|value| str::from_utf8(value).ok())
    }

    pub(super) fn text(&self, attribute: &str) -> Option<&str> {
        self.texts(attribute).next()
    }

    /// The first value, parsed by `parse`. It is an error if it is missing or invalid.
    pub(super) fn required<T>(&self, attribute: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Result<T, Fault> {
        self.values(attribute).first().and_then(|value| parse(value)).ok_or_else(|| self.lacks(attribute))
    }

    /// A user's full name. A value that only repeats the account's name is none.
    pub(super) fn full_name(&self, account: &Name) -> Option<String> {
        let mut values = FULL_NAME_ATTRIBUTES.iter().flat_map(|attribute| self.texts(attribute)).map(str::trim);
        values.find(|text| !text.is_empty() && text.parse::<Name>().ok().as_ref() != Some(account)).map(str::to_owned)
    }

    pub(super) fn number(&self, attribute: &str) -> Result<i64, Fault> {
        self.required(attribute, |value| str::from_utf8(value).ok()?.parse().ok())
    }

    pub(super) fn lacks(&self, attribute: &str) -> Fault {
        Fault::answer(format!("{:?} has no usable {attribute}: check that the service account may read it", self.dn))
    }

    pub(super) fn parsed_dn(&self) -> Result<Dn, Fault> {
        self.dn.parse::<Dn>().map_err(|error| Fault::answer(error.to_string()))
    }
}
