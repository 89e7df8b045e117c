//! A record as a row of the table `audit`, and the hash that chains it to the row before.

use std::{borrow::Cow, fmt};

use sha2::{Digest as _, Sha256};
use tagward_core::{Name, fold};

use super::{AuditEntry, AuditKind, AuditRecord, AuditStamp, Signatory};
use crate::{
    Error,
    database::{Lines, Row, json, time_text},
    error::Result,
};

/// The hash covers every other column, so a change to anything that a search uses is detected.
pub(super) const COLUMNS: &str = "chain, seq, at, kind, cluster, key_name, session, user_name, operation, scope, \
    with_scope, verdict, reason, generation, digest, membership, signer, signer_comment, verifier, verifier_comment, \
    count, scopes, detail, cluster_key, user_keys, scope_keys, hash";

/// Room for the longest path within the default limits.
const MAX_TEXT_BYTES: usize = 66_000;
const MAX_SCOPES: usize = 100;

/// SHA-256 over the hash before, in hex, and the row's other columns as COPY writes them, each followed by a tab.
pub(super) fn link(previous: &str, columns: &str) -> String {
    hex::encode(Sha256::new_with_prefix(previous).chain_update(columns).finalize())
}

fn storable(text: &str) -> Cow<'_, str> {
    match text.get(..text.floor_char_boundary(MAX_TEXT_BYTES)).unwrap_or_default() {
        kept if kept.len() < text.len() => format!("{}…", kept.replace('\0', "\u{fffd}")).into(),
        _ if text.contains('\0') => text.replace('\0', "\u{fffd}").into(),
        _ => text.into(),
    }
}

fn storable_number(number: u64) -> u64 {
    number.min(i64::MAX as u64)
}

/// A folded name or scope as it is stored in `user_keys` or `scope_keys`: between a line break and `end`.
pub(super) fn search_key(text: &str, end: &'static str) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        let text = storable(text);
        let folded = fold(&text);
        let folded = if folded.contains('\n') { folded.replace('\n', "\u{fffd}").into() } else { folded };
        write!(f, "\n{folded}{end}")
    })
}

pub(super) const USER_END: &str = "\n";
pub(super) const SCOPE_END: &str = "/";

fn search_keys<'a>(texts: impl Iterator<Item = &'a str> + Clone, end: &'static str) -> Option<impl fmt::Display> {
    let any = texts.clone().next().is_some();
    any.then_some(fmt::from_fn(move |f| texts.clone().try_for_each(|text| write!(f, "{}", search_key(text, end)))))
}

/// Adds a record's row, and gives its hash.
pub(super) fn write(lines: &mut Lines, chain: &str, seq: u64, previous: &str, record: &AuditRecord) -> Result<String> {
    let start = lines.as_str().len();
    let AuditRecord { cluster, stamp, signer, verifier, .. } = record;
    lines.field(chain).field(seq).field(time_text(record.time)).field(record.kind.as_str());
    for text in [
        cluster.as_ref().map(Name::as_str),
        record.key_name.as_deref(),
        record.session.as_deref(),
        record.user.as_deref(),
        record.operation.as_deref(),
        record.scope.as_deref(),
        record.with.as_deref(),
        record.verdict.map(|verdict| verdict.as_str()),
        record.reason.as_deref(),
    ] {
        lines.optional(text.map(storable));
    }
    lines.optional(stamp.map(|stamp| storable_number(stamp.generation))).optional(stamp.map(|stamp| stamp.digest));
    lines.optional(stamp.map(|stamp| storable_number(stamp.membership)));
    for signatory in [signer, verifier] {
        lines.optional(signatory.as_ref().map(|signatory| storable(&signatory.user)));
        lines.optional(signatory.as_ref().and_then(|signatory| signatory.comment.as_deref()).map(storable));
    }
    let scopes = record.scopes.iter().take(MAX_SCOPES).map(String::as_str);
    let listed: Vec<_> = scopes.clone().map(storable).collect();
    lines.field(storable_number(record.count)).optional((!listed.is_empty()).then(|| json(&listed)).transpose()?);
    lines.optional(record.detail.as_deref().map(storable)).optional(cluster.as_ref().map(|name| storable(name.key())));
    let signatories = [signer, verifier].into_iter().flatten().map(|signatory| signatory.user.as_str());
    lines.optional(search_keys(record.user.as_deref().into_iter().chain(signatories), USER_END));
    let named = [record.scope.as_deref(), record.with.as_deref()].into_iter().flatten();
    lines.optional(search_keys(named.chain(scopes), SCOPE_END));
    let hash = link(previous, lines.as_str().get(start..).unwrap_or_default());
    lines.field(&hash).end_row();
    Ok(hash)
}

/// What verifying needs of a stored row.
pub(super) struct Covered {
    pub(super) seq: u64,
    /// The text that its hash should cover.
    pub(super) text: Lines,
    pub(super) hash: String,
    /// The `count` of a gap record.
    pub(super) gap: Option<u64>,
}

pub(super) fn covered(mut row: Row) -> Result<Covered> {
    let (mut lines, mut seq, mut is_gap, mut gap) = (Lines::default(), 0, false, None);
    for column in COLUMNS.split(", ") {
        match column {
            "seq" => {
                seq = row.number()?;
                lines.field(seq)
            }
            // A time that cannot be read is an alteration like any other.
            "at" => lines.optional(row.time().ok().map(time_text)),
            "kind" => {
                let kind: Option<String> = row.take()?;
                is_gap = kind.as_deref() == Some(AuditKind::Gap.as_str());
                lines.optional(kind)
            }
            "count" => {
                let count: Option<i64> = row.take()?;
                gap = is_gap.then(|| count.unwrap_or(0).max(0).unsigned_abs());
                lines.optional(count)
            }
            "generation" | "membership" => lines.optional(row.take::<Option<i64>>()?),
            "hash" => break,
            _ => lines.optional(row.take::<Option<String>>()?),
        };
    }
    Ok(Covered { seq, text: lines, hash: row.take()?, gap })
}

pub(super) fn read(mut row: Row) -> Result<AuditEntry> {
    fn text(row: &mut Row) -> Result<Option<String>> {
        row.take()
    }
    fn parsed<T: std::str::FromStr<Err: fmt::Display>>(row: &mut Row) -> Result<Option<T>> {
        text(row)?.map(|text| text.parse().map_err(Error::failed)).transpose()
    }
    fn signatory(row: &mut Row) -> Result<Option<Box<Signatory>>> {
        let (user, comment) = (text(row)?, text(row)?);
        Ok(user.map(|user| Box::new(Signatory { user, comment })))
    }
    let row = &mut row;
    let (chain, seq) = (row.take()?, row.number()?);
    let record = AuditRecord {
        time: row.time()?,
        kind: row.parse()?,
        cluster: parsed(row)?,
        key_name: text(row)?.map(Into::into),
        session: text(row)?.map(Into::into),
        user: text(row)?.map(Into::into),
        operation: text(row)?.map(Into::into),
        scope: text(row)?,
        with: text(row)?,
        verdict: parsed(row)?,
        reason: text(row)?.map(Into::into),
        stamp: match (row.optional_number()?, parsed(row)?, row.optional_number()?) {
            (Some(generation), Some(digest), Some(membership)) => Some(AuditStamp { generation, digest, membership }),
            _ => None,
        },
        signer: signatory(row)?,
        verifier: signatory(row)?,
        count: row.number()?,
        scopes: text(row)?.map_or(Ok(vec![]), |list| serde_json::from_str(&list)).map_err(Error::failed)?,
        detail: text(row)?,
    };
    Ok(AuditEntry { chain, seq, record })
}
