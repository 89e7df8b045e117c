//! Builds audit records, and bounds their size.

use tagward_core::{Operation, Path, Policy, Reason, Scope};
use tagward_store::{AuditBatch, AuditRecord};

use super::{error::AuditError, segment};

/// The most that a record keeps of any text that a caller chose.
pub(crate) const MAX_TEXT_BYTES: usize = 4096;

pub(crate) fn clipped(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_TEXT_BYTES)).unwrap_or_default()
}

/// A node that was named by id is recorded by its path, so that a search by prefix finds it.
pub(crate) fn scope_text(policy: Option<&Policy>, scope: &Scope) -> String {
    let path = scope.id().and_then(|id| policy?.path_of(id));
    let mut text = path.as_ref().or(scope.path()).map_or_else(|| scope.to_string(), Path::to_string);
    text.truncate(clipped(&text).len());
    text
}

pub(crate) fn decision_record(
    operation: Operation,
    reason: Reason,
    policy: Option<&Policy>,
    scope: &Scope,
    with: Option<&Scope>,
) -> AuditRecord {
    let text = |scope: &Scope| scope_text(policy, scope);
    AuditRecord { scope: Some(text(scope)), with: with.map(text), ..AuditRecord::decision(operation, reason) }
}

/// About how much memory a record takes.
pub(super) fn weight(record: &AuditRecord) -> usize {
    let AuditRecord { session, user, scope, with, detail, reason, signer, verifier, scopes, .. } = record;
    let texts =
        [session.as_deref(), user.as_deref(), scope.as_deref(), with.as_deref(), detail.as_deref(), reason.as_deref()];
    let signed = [signer, verifier].into_iter().flatten();
    size_of::<AuditRecord>()
        + texts.into_iter().flatten().map(str::len).sum::<usize>()
        + signed.map(|by| by.user.len() + by.comment.as_ref().map_or(0, String::len)).sum::<usize>()
        + scopes.iter().map(String::len).sum::<usize>()
}

pub(super) fn batch_weight(batch: &AuditBatch) -> usize {
    batch.records.iter().map(weight).sum()
}

pub(super) fn events_in(records: &[Vec<AuditRecord>]) -> u64 {
    records.iter().map(|records| segment::events(records)).fold(0, u64::saturating_add)
}

pub(super) fn into_batches(records: Vec<Vec<AuditRecord>>) -> Result<Vec<AuditBatch>, AuditError> {
    let batches: Result<_, _> = records.into_iter().map(AuditBatch::new).collect();
    batches.map_err(|error| AuditError::Spool(error.to_string()))
}
