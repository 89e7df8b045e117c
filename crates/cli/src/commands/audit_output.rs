//! Prints audit records as a table, as JSON or as CSV.

use tagward_api::{DetailedAuditRecord, Signature};
use tagward_formats::spreadsheet;

use crate::output;

/// New columns go at the end, so that a script which counts them keeps working.
const COLUMNS: [&str; 28] = [
    "time",
    "kind",
    "cluster",
    "gateway",
    "session",
    "user",
    "operation",
    "scope",
    "with",
    "verdict",
    "reason",
    "generation",
    "digest",
    "membership",
    "signer",
    "signer_comment",
    "verifier",
    "verifier_comment",
    "count",
    "scopes",
    "detail",
    "value",
    "upstream_status",
    "write_id",
    "signer_full_name",
    "signer_meaning",
    "verifier_full_name",
    "verifier_meaning",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    Table,
    /// One object a line
    Json,
    Csv,
}

pub(super) fn csv_header() -> anyhow::Result<String> {
    Ok(spreadsheet::csv([COLUMNS])?)
}

fn text(value: Option<&impl ToString>) -> String {
    value.map(ToString::to_string).unwrap_or_default()
}

pub(super) fn render(records: &[DetailedAuditRecord], format: Format) -> anyhow::Result<String> {
    let headings = ["TIME", "KIND", "GATEWAY", "USER", "OPERATION", "SCOPE", "VERDICT", "REASON", "NOTE"];
    match format {
        Format::Table => Ok(output::table(headings, records.iter().map(table_row))),
        Format::Json => records.iter().map(|record| Ok(serde_json::to_string(record)? + "\n")).collect(),
        Format::Csv => Ok(spreadsheet::csv(records.iter().map(csv_row))?),
    }
}

/// As in `signed by alice, Alice Liddell, as Approved (a comment)`.
fn signature_note(verb: &str, by: &Signature, full_name: &Option<String>, meaning: &Option<String>) -> String {
    let part = |before: &str, text: &Option<String>, after: &str| {
        text.as_ref().map(|text| format!("{before}{text}{after}")).unwrap_or_default()
    };
    let (full_name, meaning) = (part(", ", full_name, ""), part(", as ", meaning, ""));
    format!("{verb} by {}{full_name}{meaning}{}", by.user, part(" (", &by.comment, ")"))
}

/// Every row of a table is as wide as its widest, so a long value is shown in part. JSON and CSV have all of it.
fn value_note(value: &str) -> String {
    let start: String = value.chars().take(60).collect();
    format!("value {start:?}{}", if start.len() < value.len() { "…" } else { "" })
}

fn table_row(DetailedAuditRecord { record, write, .. }: &DetailedAuditRecord) -> [String; 9] {
    let (signer, verifier) = (record.signer.as_ref(), record.verifier.as_ref());
    let notes = [
        (record.count > 1).then(|| format!("{} times", record.count)),
        write.value.as_deref().map(value_note),
        write.upstream_status_text().map(|status| format!("upstream status {status}")),
        write.write_id.as_ref().map(|id| format!("write {id}")),
        signer.map(|by| signature_note("signed", by, &write.signer_full_name, &write.signer_meaning)),
        verifier.map(|by| signature_note("verified", by, &write.verifier_full_name, &write.verifier_meaning)),
        record.detail.clone(),
    ];
    let [gateway, user, operation, scope, reason] =
        [&record.gateway, &record.user, &record.operation, &record.scope, &record.reason].map(|it| text(it.as_ref()));
    let (verdict, note) = (text(record.verdict.as_ref()), notes.into_iter().flatten().collect::<Vec<_>>().join("; "));
    [output::time(record.time), record.kind.clone(), gateway, user, operation, scope, verdict, reason, note]
}

fn csv_row(DetailedAuditRecord { record, write, .. }: &DetailedAuditRecord) -> [String; COLUMNS.len()] {
    let (stamp, signer, verifier) = (record.stamp.as_ref(), record.signer.as_ref(), record.verifier.as_ref());
    [
        record.time.to_string(),
        record.kind.clone(),
        text(record.cluster.as_ref()),
        text(record.gateway.as_ref()),
        text(record.session.as_ref()),
        text(record.user.as_ref()),
        text(record.operation.as_ref()),
        text(record.scope.as_ref()),
        text(record.with.as_ref()),
        text(record.verdict.as_ref()),
        text(record.reason.as_ref()),
        text(stamp.map(|stamp| &stamp.generation)),
        text(stamp.map(|stamp| &stamp.digest)),
        text(stamp.map(|stamp| &stamp.membership)),
        text(signer.map(|by| &by.user)),
        text(signer.and_then(|by| by.comment.as_ref())),
        text(verifier.map(|by| &by.user)),
        text(verifier.and_then(|by| by.comment.as_ref())),
        record.count.to_string(),
        record.scopes.join("\n"),
        text(record.detail.as_ref()),
        text(write.value.as_ref()),
        write.upstream_status.map(|code| format!("0x{code:08X}")).unwrap_or_default(),
        text(write.write_id.as_ref()),
        text(write.signer_full_name.as_ref()),
        text(write.signer_meaning.as_ref()),
        text(write.verifier_full_name.as_ref()),
        text(write.verifier_meaning.as_ref()),
    ]
}
