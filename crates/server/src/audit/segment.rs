//! The format of a spool file: a line with its version, then a line for each batch.
//!
//! A batch's line is `CHECKSUM EVENTS RECORDS JSON`. Each stands alone, so damage to one costs only that one.

use sha2::{Digest as _, Sha256};
use tagward_store::{AuditBatch, AuditKind, AuditRecord, Token};

const MAGIC: &str = "tagward-audit-spool ";
pub(super) const HEADER: &[u8] = b"tagward-audit-spool 1\n";

fn short_hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes).get(..16).unwrap_or_default())
}

pub(super) fn events(records: &[AuditRecord]) -> u64 {
    records.iter().fold(0, |sum, record| sum.saturating_add(record.count))
}

pub(super) fn encode(batch: &AuditBatch) -> serde_json::Result<String> {
    let body = format!("{} {} {}", events(&batch.records), batch.records.len(), serde_json::to_string(batch)?);
    Ok(format!("{} {body}\n", short_hash(body.as_bytes())))
}

pub(super) fn encode_all(batches: &[AuditBatch]) -> serde_json::Result<String> {
    batches.iter().map(encode).collect()
}

/// A batch id that is the same whenever `text` is.
pub(super) fn id_from(text: &str) -> Result<Token, tagward_store::Error> {
    short_hash(text.as_bytes()).parse()
}

/// The lines of a file, or nothing if another version of tagward wrote it.
fn lines(bytes: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let mut lines = bytes.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).peekable();
    let version = |line: &[u8]| str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.parse::<u32>().ok();
    match lines.peek().and_then(|line| version(line)) {
        Some(1) => _ = lines.next(),
        Some(_) => return None,
        // A damaged first line is treated as any other.
        None => {}
    }
    Some(lines)
}

fn number(line: &[u8], index: usize) -> Option<u64> {
    str::from_utf8(line.split(|byte| *byte == b' ').nth(index)?).ok()?.parse().ok()
}

/// How many records a file claims to hold.
pub(super) fn count(bytes: &[u8]) -> usize {
    lines(bytes).into_iter().flatten().filter_map(|line| number(line, 2)).fold(0, u64::saturating_add) as usize
}

pub(super) struct Contents {
    /// In order, with a gap record in the place of each damaged line.
    pub(super) batches: Vec<AuditBatch>,
    /// The events in damaged lines, as far as they can be told.
    pub(super) lost: u64,
}

/// Reads a file of this version.
pub(super) fn decode(name: &str, bytes: &[u8]) -> Option<Contents> {
    let mut contents = Contents { batches: vec![], lost: 0 };
    for (index, line) in lines(bytes)?.enumerate() {
        if let Some(batch) = decode_line(line) {
            contents.batches.push(batch);
            continue;
        }
        let count = number(line, 1).filter(|count| *count <= u32::MAX.into()).unwrap_or(1);
        let detail = Some(format!("batch {} of the spool file {name} is torn or damaged", index + 1));
        // The same id each time, so that replaying the file again adds no second gap record.
        let id = id_from(&format!("{name} {index}")).ok()?;
        let gap = AuditRecord { count, detail, ..AuditRecord::new(AuditKind::Gap) };
        contents.batches.push(AuditBatch { id, records: [gap].into() });
        contents.lost += count;
    }
    Some(contents)
}

/// The batches of a file, without those that are damaged.
pub(super) fn intact_batches(bytes: &[u8]) -> Vec<AuditBatch> {
    lines(bytes).into_iter().flatten().filter_map(decode_line).collect()
}

fn decode_line(line: &[u8]) -> Option<AuditBatch> {
    let (checksum, body) = str::from_utf8(line).ok()?.split_once(' ')?;
    if checksum != short_hash(body.as_bytes()) {
        return None;
    }
    serde_json::from_str(body.splitn(3, ' ').nth(2)?).ok()
}
