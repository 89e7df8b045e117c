//! The hash of a policy's content, whatever the order of its rows.

use std::{fmt, io::Write as _, str::FromStr};

use serde::Serialize;
use sha2::{Digest as _, Sha256};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    Document, Grant,
    text::{ParseError, Quoted, as_text},
};

/// A short hash of a policy's content: 32 hex digits.
///
/// It distinguishes policies, but does not prove who wrote one. Replicas of different versions compare digests, so the
/// way it is computed must never change.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 16]);

impl Document {
    /// The digest of every row, tests included, as spelled. The cluster's name counts in its folded form.
    pub fn digest(&self) -> Digest {
        let mut rows = self.row_hashes();
        rows.sort_unstable();
        let mut hash = Sha256::new_with_prefix(self.cluster.key());
        hash.update([0]);
        rows.iter().for_each(|row| hash.update(row.to_le_bytes()));
        let full: [u8; 32] = hash.finalize().into();
        Digest(full.first_chunk().copied().unwrap_or_default())
    }

    /// One hash for each row. Rows that two documents share have equal hashes.
    pub fn row_hashes(&self) -> Vec<u128> {
        let mut rows = RowHasher { buffer: Vec::new(), hashes: Vec::with_capacity(self.rows()) };
        rows.section(b's', &self.namespaces, as_json);
        rows.section(b'r', &self.roles, as_json);
        rows.section(b'g', &self.grants, grant);
        rows.section(b'n', &self.nodes, as_json);
        rows.section(b't', &self.tests, as_json);
        rows.hashes
    }
}

struct RowHasher {
    buffer: Vec<u8>,
    hashes: Vec<u128>,
}

impl RowHasher {
    fn section<T>(&mut self, tag: u8, rows: &[T], encode: fn(&T, &mut Vec<u8>)) {
        for row in rows {
            self.buffer.clear();
            self.buffer.push(tag);
            encode(row, &mut self.buffer);
            self.hashes.push(xxh3_128(&self.buffer));
        }
    }
}

fn as_json<T: Serialize>(row: &T, out: &mut Vec<u8>) {
    // This cannot fail: these types always serialise, and writing to a `Vec` always succeeds.
    let _ = serde_json::to_writer(out, row);
}

/// A policy may have millions of grants, so they are not encoded as JSON. NUL separates fields, since none contains it.
fn grant(grant: &Grant, out: &mut Vec<u8>) {
    for bits in [grant.allow, grant.deny] {
        out.extend(bits.map_or(u32::MAX, |bits| bits.bits()).to_le_bytes());
    }
    if let Some(to) = &grant.to {
        let _ = write!(out, "{to}");
    }
    for field in [grant.preset.map(|preset| preset.as_str()), grant.security_group.as_ref().map(|name| name.as_str())] {
        out.push(0);
        out.extend(field.unwrap_or_default().as_bytes());
    }
    for segment in grant.at.iter().flat_map(|at| at.segments()) {
        out.push(0);
        out.extend(segment.as_str().as_bytes());
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 32];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = hex::FromHex::from_hex(text);
        bytes.map(Self).map_err(|_| ParseError::new(format!("{} is not a digest", Quoted(text))))
    }
}

as_text!(Digest, { "type": "string" });
