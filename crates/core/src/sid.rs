//! Windows security identifiers, in their text and binary forms.

use std::{fmt, str::FromStr};

use crate::text::{ParseError, Quoted, as_text};

/// A security identifier, such as `S-1-5-32-545`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Sid {
    authority: u64,
    parts: Box<[u32]>,
}

impl Sid {
    fn new(authority: u64, parts: Box<[u32]>) -> Option<Self> {
        (authority < 1 << 48 && parts.len() <= 15).then_some(Self { authority, parts })
    }

    /// Reads the form that `objectSid` and `tokenGroups` hold.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ParseError> {
        let read = || {
            let (&[1, count, a, b, c, d, e, f], rest) = bytes.split_first_chunk()? else { return None };
            let (parts, []) = rest.as_chunks() else { return None };
            let parts = parts.iter().map(|part| u32::from_le_bytes(*part)).collect();
            Self::new(u64::from_be_bytes([0, 0, a, b, c, d, e, f]), parts)
                .filter(|sid| sid.parts.len() == usize::from(count))
        };
        read().ok_or_else(|| ParseError::new(format!("these {} bytes are not a SID", bytes.len())))
    }

    /// The form that `objectSid` holds.
    pub fn to_bytes(&self) -> Vec<u8> {
        let head = [1, self.parts.len() as u8].into_iter().chain(self.authority.to_be_bytes().into_iter().skip(2));
        head.chain(self.parts.iter().flat_map(|part| part.to_le_bytes())).collect()
    }

    /// Whether `text` is `S-1-` and then only digits and hyphens.
    pub(crate) fn has_form(text: &str) -> bool {
        numbers(text).is_some()
    }
}

fn numbers(text: &str) -> Option<&str> {
    let rest = text.strip_prefix(['S', 's'])?.strip_prefix("-1-")?;
    rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-').then_some(rest)
}

impl FromStr for Sid {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let read = || {
            let mut numbers = numbers(text)?.split('-');
            let authority = numbers.next()?.parse().ok()?;
            Self::new(authority, numbers.map(|part| part.parse().ok()).collect::<Option<_>>()?)
        };
        read().ok_or_else(|| ParseError::new(format!("{} is not a SID, such as `S-1-5-32-545`", Quoted(text))))
    }
}

impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "S-1-{}", self.authority)?;
        self.parts.iter().try_for_each(|part| write!(f, "-{part}"))
    }
}

as_text!(Sid, { "type": "string" });

#[cfg(test)]
mod tests {
    use super::*;

    const USERS: [u8; 16] = [1, 2, 0, 0, 0, 0, 0, 5, 32, 0, 0, 0, 0x21, 2, 0, 0];

    #[test]
    fn both_forms_agree() {
        let sid = Sid::from_bytes(&USERS).unwrap();
        assert_eq!(sid.to_string(), "S-1-5-32-545");
        assert_eq!(sid, "s-1-5-032-545".parse().unwrap());
        assert_eq!(sid.to_bytes(), USERS);
    }

    #[test]
    fn malformed_sids_are_refused() {
        for length in 0..USERS.len() {
            assert!(Sid::from_bytes(&USERS[..length]).is_err(), "{length}");
        }
        for text in ["S-1-", "S-1-5-", "S-1-5--1", "S-2-5", "S-1-5-4294967296", "S-1-5-+1", "S-1-281474976710656"] {
            assert!(text.parse::<Sid>().is_err(), "{text}");
        }
    }
}
