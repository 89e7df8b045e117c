//! Builds search filters with every value escaped, and validates the filters in the settings.

use tagward_core::Dn;

use crate::SettingsError;

/// The number of alternatives in one filter. It needs few round trips, and stays far below servers' request limits.
pub(super) const BATCH: usize = 200;

pub(super) const ANYTHING: &str = "(objectClass=*)";

/// `(attribute=value)`. Every byte except letters and digits is escaped, which works for text, DNs and binary values.
pub(super) fn equals(attribute: &str, value: impl AsRef<[u8]>) -> String {
    let mut filter = format!("({attribute}=");
    for &byte in value.as_ref() {
        if byte.is_ascii_alphanumeric() {
            filter.push(char::from(byte));
        } else {
            filter.push('\\');
            filter.extend([byte >> 4, byte & 15].iter().filter_map(|&digit| char::from_digit(digit.into(), 16)));
        }
    }
    filter + ")"
}

pub(super) fn both(first: &str, second: &str) -> String {
    format!("(&{first}{second})")
}

pub(super) fn any(alternatives: &[String]) -> String {
    format!("(|{})", alternatives.concat())
}

/// A filter from the settings, whose outer parentheses may be left out.
pub(super) fn checked(setting: &str, given: Option<&str>, default: &str) -> Result<String, SettingsError> {
    let text = given.unwrap_or(default).trim();
    let filter = if text.starts_with('(') { text.to_owned() } else { format!("({text})") };
    if ["%s", "{}", "{0}", "{user"].iter().any(|placeholder| text.contains(placeholder)) {
        return Err(SettingsError::new(setting, "takes no placeholder: the test for the name is added to it"));
    }
    match ldap3::parse_filter(&filter) {
        Ok(_) => Ok(filter),
        Err(()) => Err(SettingsError::new(setting, format!("{text:?} is not an LDAP filter such as {default:?}"))),
    }
}

pub(super) fn checked_attribute(setting: &str, name: &str) -> Result<String, SettingsError> {
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphabetic());
    if starts_well && name.chars().all(|next| next.is_ascii_alphanumeric() || next == '-') {
        return Ok(name.to_owned());
    }
    Err(SettingsError::new(setting, format!("{name:?} is not the name of an attribute")))
}

pub(super) fn checked_dn(setting: &str, text: &str) -> Result<Dn, SettingsError> {
    text.parse::<Dn>().map_err(|error| SettingsError::new(setting, error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_leave_its_place() {
        assert_eq!(equals("uid", "a*)(\\\0é"), r"(uid=a\2a\29\28\5c\00\c3\a9)");
        let every_byte: Vec<u8> = (0..=255).collect();
        assert!(ldap3::parse_filter(equals("objectSid", every_byte)).is_ok());
    }
}
