//! What the audit trail records about a write or a call: its value, its signatures' meaning, and its outcome.

use std::fmt::{self, Write as _};

use serde::{Deserialize, Serialize};

use crate::AuditRecord;

/// The keys that the audit record of a write or a call may have, beside those of every record.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WriteDetails {
    /// The value or the arguments, as the gateway gave them. One that was cut ends with "…".
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// The OPC UA status code that the upstream server gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upstream_status: Option<u32>,
    /// The same in the record of a write and in that of its outcome, where those are two records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_id: Option<String>,
    /// The signer's full name in the directory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_full_name: Option<String>,
    /// What the signer's signature means.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_meaning: Option<String>,
    /// The verifier's full name in the directory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verifier_full_name: Option<String>,
    /// What the verifier's signature means.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verifier_meaning: Option<String>,
}

impl WriteDetails {
    /// The longest value that is recorded.
    pub const MAX_VALUE_BYTES: usize = 4096;

    /// A value as it is recorded. A longer one is cut and ends with "…"; the rest of it is never formatted.
    ///
    /// ```
    /// use tagward_api::WriteDetails;
    ///
    /// assert_eq!(WriteDetails::value_text(72.5), "72.5");
    /// let cut = WriteDetails::value_text(format_args!("{:?}", [0.5; 100_000]));
    /// assert!(cut.len() == WriteDetails::MAX_VALUE_BYTES && cut.ends_with('…'));
    /// ```
    pub fn value_text(value: impl fmt::Display) -> String {
        let mut text = Bounded { kept: String::new(), overflowed: false };
        let failed = write!(text, "{value}").is_err();
        let Bounded { mut kept, overflowed } = text;
        if failed || overflowed {
            kept.truncate(kept.floor_char_boundary(Self::MAX_VALUE_BYTES - '…'.len_utf8()));
            kept.push('…');
        }
        kept
    }

    /// The upstream's status for people to read, as in `Good` or `Bad (0x803C0000)`.
    pub fn upstream_status_text(&self) -> Option<String> {
        self.upstream_status.map(|code| match code >> 30 {
            0 if code == 0 => "Good".to_owned(),
            0 => format!("Good (0x{code:08X})"),
            1 => format!("Uncertain (0x{code:08X})"),
            _ => format!("Bad (0x{code:08X})"),
        })
    }
}

/// Keeps the start of a text, and stops its formatting with an error when it is full.
struct Bounded {
    kept: String,
    overflowed: bool,
}

impl fmt::Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = if self.overflowed { 0 } else { WriteDetails::MAX_VALUE_BYTES - self.kept.len() };
        self.kept.push_str(text.get(..text.floor_char_boundary(room)).unwrap_or_default());
        self.overflowed |= text.len() > room;
        if self.overflowed { Err(fmt::Error) } else { Ok(()) }
    }
}

/// Some records, the newest first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuditPage"))]
#[non_exhaustive]
pub struct DetailedAuditPage {
    /// The records.
    pub records: Vec<DetailedAuditRecord>,
    /// The value to send as `after` for the next page, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// One event, or several of the same kind.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuditRecord"))]
#[non_exhaustive]
pub struct DetailedAuditRecord {
    /// The keys of every record.
    #[serde(flatten)]
    pub record: AuditRecord,
    /// The keys of a write or a call.
    #[serde(flatten)]
    pub write: WriteDetails,
}

impl DetailedAuditRecord {
    /// A record with the details of its write, which are empty if it is about something else.
    pub fn new(record: AuditRecord, write: WriteDetails) -> Self {
        Self { record, write }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_cut_between_characters_and_only_once() {
        let longest = "x".repeat(WriteDetails::MAX_VALUE_BYTES);
        assert_eq!(WriteDetails::value_text(&longest), longest);
        for start in ["", "x", "xx", "xxx"] {
            let cut = WriteDetails::value_text(format_args!("{start}{}", "🍺".repeat(2000)));
            assert!(cut.ends_with("🍺…") && (4093..=4096).contains(&cut.len()), "{}", cut.len());
            assert_eq!(WriteDetails::value_text(&cut), cut);
        }
    }

    #[test]
    fn formatting_an_endless_value_stops() {
        let endless = fmt::from_fn(|f| (0u64..).try_for_each(|number| write!(f, "{number} ")));
        assert!(WriteDetails::value_text(endless).starts_with("0 1 2 "));
    }

    #[test]
    fn a_status_is_named_by_its_severity() {
        let text = |code| WriteDetails { upstream_status: Some(code), ..Default::default() }.upstream_status_text();
        let texts = [0, 0x002E_0000, 0x4000_0000, 0x803C_0000].map(|code| text(code).unwrap());
        assert_eq!(texts, ["Good", "Good (0x002E0000)", "Uncertain (0x40000000)", "Bad (0x803C0000)"]);
    }
}
