//! Stores the value, the outcome and the signatures' meaning of a write in its record's `detail`, as a JSON object.
//!
//! New columns would change what a record's hash covers, and older replicas could then not verify the trail. In
//! `detail`, every version stores, spools and verifies them. No other `detail` of a decision begins with `{`.

use serde::{Deserialize, Serialize};
use tagward_api::WriteDetails;
use tagward_store::{AuditKind, AuditRecord};

/// The `reason` of a record that holds only the outcome of a write. It has no verdict, so the write is counted once.
pub(crate) const OUTCOME: &str = "outcome";
/// With this limit and those of a request, the JSON stays below the length at which the store cuts a text.
const MAX_FULL_NAME_BYTES: usize = 256;

#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(flatten)]
    write: WriteDetails,
    /// What `detail` would be without the other keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
}

/// Adds `write` to a decision's record. Empty details leave the record as it is.
pub(crate) fn attach_write_details(record: &mut AuditRecord, mut write: WriteDetails) {
    if write == WriteDetails::default() {
        return;
    }
    for name in [&mut write.signer_full_name, &mut write.verifier_full_name].into_iter().flatten() {
        name.truncate(name.floor_char_boundary(MAX_FULL_NAME_BYTES));
    }
    let WriteDetails {
        value, write_id, signer_full_name, signer_meaning, verifier_full_name, verifier_meaning, ..
    } = &mut write;
    let texts = [value, write_id, signer_full_name, signer_meaning, verifier_full_name, verifier_meaning];
    // As in every other column. PostgreSQL could not read the text as JSON otherwise.
    texts
        .into_iter()
        .flatten()
        .filter(|text| text.contains('\0'))
        .for_each(|text| *text = text.replace('\0', "\u{fffd}"));
    write.value = write.value.take().map(WriteDetails::value_text);
    let stored = Stored { write, note: record.detail.take() };
    // Texts and numbers always serialise.
    record.detail = serde_json::to_string(&stored).ok().or(stored.note);
}

/// The details of a record's write, which may be empty, and the rest of its `detail`.
pub(crate) fn split_detail(record: &AuditRecord) -> (WriteDetails, Option<String>) {
    let json = record.detail.as_deref().filter(|detail| record.kind == AuditKind::Decision && detail.starts_with('{'));
    match json.and_then(|json| serde_json::from_str(json).ok()) {
        Some(Stored { write, note }) => (write, note),
        None => (WriteDetails::default(), record.detail.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decision(detail: &str) -> AuditRecord {
        AuditRecord { detail: Some(detail.into()), ..AuditRecord::new(AuditKind::Decision) }
    }

    #[test]
    fn the_stored_form_does_not_change() {
        let stored = r#"{"value":"\"a\"","upstream_status":0,"write_id":"7","signer_full_name":"A","signer_meaning":"B","verifier_full_name":"C","verifier_meaning":"D","note":"words"}"#;
        let (write, note) = split_detail(&decision(stored));
        assert_eq!((write.value.as_deref(), note.as_deref()), (Some("\"a\""), Some("words")));
        let mut record = decision("words");
        attach_write_details(&mut record, write);
        assert_eq!(record.detail.as_deref(), Some(stored));
    }

    #[test]
    fn any_other_detail_is_left_as_it_is() {
        let mut plain = decision("words");
        attach_write_details(&mut plain, WriteDetails::default());
        let administrators_message = AuditRecord::admin("ops", "install", r#"{"value":"1"}"#);
        for record in [plain, decision("{damaged"), administrators_message] {
            assert_eq!(split_detail(&record), (WriteDetails::default(), record.detail.clone()));
        }
    }
}
