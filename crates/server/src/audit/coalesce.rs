//! Merges a session's repeated refusals to browse or read, of which one screen can cause thousands.

use std::{
    borrow::Cow,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use tagward_core::{Class, Operation, Verdict};
use tagward_store::{AuditKind, AuditRecord};

use super::records::weight;

const WINDOW: Duration = Duration::from_secs(1);
const SCOPES_KEPT: usize = 5;
/// Beyond this, refusals are written unmerged.
const MAX_HELD_BYTES: usize = 8 << 20;

#[derive(PartialEq, Eq, Hash)]
struct MergeKey {
    key_name: Option<Arc<str>>,
    session: Arc<str>,
    operation: Operation,
    reason: Option<Cow<'static, str>>,
    /// Keeps what a mirror reported apart from what the service saw.
    detail: Option<String>,
}

impl MergeKey {
    fn of(record: &AuditRecord) -> Option<Self> {
        if record.kind != AuditKind::Decision || record.verdict? == Verdict::Allow {
            return None;
        }
        let operation: Operation = record.operation.as_deref()?.parse().ok()?;
        if !matches!(operation.class(), Class::Browse | Class::Read) {
            return None;
        }
        let (key_name, reason) = (record.key_name.clone(), record.reason.clone());
        Some(Self { key_name, session: record.session.clone()?, operation, reason, detail: record.detail.clone() })
    }
}

#[derive(Default)]
pub(super) struct Coalescer {
    held: HashMap<MergeKey, (AuditRecord, Instant)>,
    bytes: usize,
}

impl Coalescer {
    /// Holds a record back, or merges it into one that is held. A record that it returns is ready to be written.
    pub(super) fn add(&mut self, record: AuditRecord, now: impl FnOnce() -> Instant) -> Option<AuditRecord> {
        let Some(key) = MergeKey::of(&record) else { return Some(record) };
        match self.held.get_mut(&key) {
            Some((first, _)) if record.time.duration_since(first.time).unsigned_abs() < WINDOW => {
                first.count = first.count.saturating_add(record.count);
                if first.scopes.len() < SCOPES_KEPT {
                    self.bytes -= weight(first);
                    merge_scopes(first, record);
                    self.bytes += weight(first);
                }
                None
            }
            _ if self.bytes > MAX_HELD_BYTES => Some(record),
            _ => {
                self.bytes += weight(&record);
                let earlier = self.held.insert(key, (record, now() + WINDOW));
                earlier.map(|(earlier, _)| earlier).inspect(|earlier| self.bytes -= weight(earlier))
            }
        }
    }

    /// Returns the records that have been held for a second by `now`, or all of them if there is no `now`.
    pub(super) fn release(&mut self, now: Option<Instant>) -> Vec<AuditRecord> {
        let over = self.held.extract_if(|_, (_, until)| now.is_none_or(|now| *until <= now));
        let mut released: Vec<_> = over.map(|(_, (record, _))| record).collect();
        self.bytes -= released.iter().map(weight).sum::<usize>();
        released.sort_by_key(|record| record.time);
        released
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }
}

fn merge_scopes(first: &mut AuditRecord, next: AuditRecord) {
    if first.scopes.is_empty() {
        first.scopes.extend(first.scope.clone());
    }
    for scope in next.scope.into_iter().chain(next.scopes) {
        if first.scopes.len() < SCOPES_KEPT && !first.scopes.contains(&scope) {
            first.scopes.push(scope);
        }
    }
}
