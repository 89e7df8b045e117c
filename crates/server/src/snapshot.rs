//! The snapshot in `data_dir`: the policies and key hashes that a replica serves if it starts without its database.
//!
//! `snapshot/state` is a line with the SHA-256 of the rest, and then JSON. It names each policy's file and digest.

use std::{
    collections::HashMap,
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest as _, Sha256};
use tagward_core::{Digest, Document, Moment, Name};
use tagward_store::{Key, Origin, Token};
use tokio::sync::Notify;

use crate::{
    clock::PortableTime,
    compiled::Compiled,
    concurrency::{lock, off_thread},
    data_dir::{create_private_dir, replace_file},
    metrics::Metrics,
};

const FORMAT: u32 = 1;
const STATE: &str = "state";

/// The content of the file `state`.
#[derive(Serialize, Deserialize)]
struct State {
    format: u32,
    confirmed: PortableTime,
    keys: Vec<Key>,
    generations: Vec<Saved>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    number: u64,
    token: Token,
    digest: Digest,
    confirmed: PortableTime,
    /// Version 0.1.0 neither writes nor reads it.
    #[serde(skip_serializing_if = "Option::is_none")]
    origin: Option<Origin>,
}

/// Which generation of a cluster it is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct GenerationId {
    pub(crate) number: u64,
    pub(crate) token: Token,
    pub(crate) origin: Option<Origin>,
}

/// A generation that the replica enforces, as the snapshot needs it.
pub(crate) struct SnapshotEntry {
    pub(crate) cluster: Name,
    pub(crate) number: u64,
    pub(crate) token: Token,
    pub(crate) digest: Digest,
    pub(crate) confirmed: Moment,
    pub(crate) origin: Option<Origin>,
    /// Its document, until that has been written to a file.
    pub(crate) unwritten: Option<Arc<Document>>,
}

/// What a snapshot held.
pub(crate) struct Restored {
    /// When the database last confirmed the keys, on this process's clock and on the wall clock.
    pub(crate) confirmed: (Moment, Timestamp),
    pub(crate) keys: Vec<Key>,
    /// Each with when it was last confirmed.
    pub(crate) generations: Vec<(GenerationId, Compiled, Moment)>,
}

#[derive(Debug)]
pub(crate) struct SnapshotFiles {
    dir: PathBuf,
    metrics: Arc<Metrics>,
    /// The documents of generations that have no file yet.
    unwritten: Mutex<HashMap<Token, Arc<Document>>>,
    outdated: Notify,
    /// Whether the last write failed. It is locked during a write.
    failing: Arc<tokio::sync::Mutex<bool>>,
}

impl SnapshotFiles {
    pub(crate) fn new(data_dir: &Path, metrics: Arc<Metrics>) -> Self {
        let dir = data_dir.join("snapshot");
        Self { dir, metrics, unwritten: Mutex::default(), outdated: Notify::new(), failing: Arc::default() }
    }

    pub(crate) fn mark_outdated(&self) {
        self.outdated.notify_one();
    }

    pub(crate) async fn until_outdated(&self) {
        self.outdated.notified().await;
    }

    /// Keeps the document of a generation that has just become current, until it is written.
    pub(crate) fn keep(&self, token: Token, document: Arc<Document>) {
        let mut unwritten = lock(&self.unwritten);
        unwritten.retain(|_, earlier| earlier.cluster != document.cluster);
        unwritten.insert(token, document);
        self.mark_outdated();
    }

    /// Keeps a document again whose file has been removed. A later generation of its cluster stays as well.
    pub(crate) fn keep_again(&self, token: Token, document: Arc<Document>) {
        lock(&self.unwritten).insert(token, document);
    }

    pub(crate) fn unwritten(&self, token: Token) -> Option<Arc<Document>> {
        lock(&self.unwritten).get(&token).cloned()
    }

    pub(crate) fn has_file(&self, token: Token) -> bool {
        self.policy_file(token).exists()
    }

    /// A generation's document in JSON, from its file. This blocks.
    pub(crate) fn read_json(&self, token: Token) -> io::Result<Box<RawValue>> {
        Ok(RawValue::from_string(fs::read_to_string(self.policy_file(token))?)?)
    }

    fn policy_file(&self, token: Token) -> PathBuf {
        self.dir.join(format!("{token}.json"))
    }

    /// Writes the confirmation time, keys and generations that `collect` returns. It is called when no other write is
    /// under way, so an older state never replaces a newer one. A failure is counted and logged.
    pub(crate) async fn save(
        self: &Arc<Self>,
        collect: impl FnOnce() -> Option<(Moment, Vec<Key>, Vec<SnapshotEntry>)>,
    ) {
        let mut failing = Arc::clone(&self.failing).lock_owned().await;
        let (Some((confirmed, keys, entries)), files) = (collect(), Arc::clone(self)) else { return };
        // The lock moves into the job, which goes on if the caller is cancelled. Two writers at once would each remove
        // the other's files.
        let write = move || {
            let result = files.write(confirmed, keys, &entries);
            if let Err(error) = &result {
                // What is left on disk may hold a revoked key or a superseded policy.
                let _ = fs::remove_file(files.dir.join(STATE));
                files.metrics.snapshot_errors.inc();
                if !*failing {
                    tracing::error!(%error, dir = ?files.dir, "cannot write the snapshot: a restart will need the database");
                }
            }
            *failing = result.is_err();
        };
        if let Err(error) = off_thread(write).await {
            tracing::error!(cause = error.to_string(), "the writer of the snapshot failed");
        }
    }

    fn write(&self, confirmed: Moment, keys: Vec<Key>, entries: &[SnapshotEntry]) -> io::Result<()> {
        create_private_dir(&self.dir)?;
        let mut state = State { format: FORMAT, confirmed: PortableTime::of(confirmed), keys, generations: Vec::new() };
        for &SnapshotEntry { number, token, digest, confirmed, origin, ref unwritten, cluster: _ } in entries {
            state.generations.push(Saved { number, token, digest, confirmed: PortableTime::of(confirmed), origin });
            let Some(document) = unwritten else {
                // If one cluster were missing, a restarted replica would be ready and refuse that whole plant.
                let missing = |error: io::Error| io::Error::new(error.kind(), format!("{token}.json: {error}"));
                fs::metadata(self.policy_file(token)).map_err(missing)?;
                continue;
            };
            replace_file(&self.policy_file(token), |out| Ok(serde_json::to_writer(out, document)?))?;
            lock(&self.unwritten).remove(&token);
        }
        let json = serde_json::to_string(&state)?;
        replace_file(&self.dir.join(STATE), |out| write!(out, "{}\n{json}", hex::encode(Sha256::digest(&json))))?;
        fs::File::open(&self.dir)?.sync_all()?;
        let kept: Vec<PathBuf> = entries.iter().map(|entry| self.policy_file(entry.token)).collect();
        let files = fs::read_dir(&self.dir)?.flatten().map(|entry| entry.path());
        files.filter(|file| !file.ends_with(STATE) && !kept.contains(file)).for_each(|file| _ = fs::remove_file(file));
        Ok(())
    }

    /// Reads the whole snapshot. Returns `None` if there is none, or if any part of it is unusable, which is logged.
    pub(crate) async fn restore(self: &Arc<Self>) -> Option<Restored> {
        let files = Arc::clone(self);
        off_thread(move || files.read()).await.unwrap_or_else(|error| Err(error.to_string())).unwrap_or_else(|cause| {
            self.metrics.snapshot_errors.inc();
            tracing::error!(dir = ?self.dir, "refusing the snapshot: {cause}");
            None
        })
    }

    fn read(&self) -> Result<Option<Restored>, String> {
        let bytes = match fs::read(self.dir.join(STATE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| error.to_string())?,
        };
        let parts = str::from_utf8(&bytes).ok().and_then(|text| text.split_once('\n'));
        let (_, json) = parts.filter(|(sum, json)| *sum == hex::encode(Sha256::digest(json))).ok_or("it is damaged")?;
        let state = serde_json::from_str::<State>(json).ok().filter(|state| state.format == FORMAT);
        let state = state.ok_or("it was written by a newer tagward")?;
        let moment = |time: &PortableTime| time.moment().ok_or("it is dated in the future: check the clock");
        let restore = |saved: &Saved| {
            let damaged = || format!("its file {}.json is missing or damaged", saved.token);
            let bytes = fs::read(self.policy_file(saved.token)).map_err(|_| damaged())?;
            let compiled = serde_json::from_slice(&bytes).ok().and_then(|document| Compiled::new(document).ok());
            let compiled = compiled.filter(|compiled| compiled.policy.digest() == saved.digest).ok_or_else(damaged)?;
            let id = GenerationId { number: saved.number, token: saved.token, origin: saved.origin };
            Ok((id, compiled, moment(&saved.confirmed)?))
        };
        let confirmed = (moment(&state.confirmed)?, state.confirmed.wall());
        let generations = state.generations.iter().map(restore).collect::<Result<_, String>>()?;
        Ok(Some(Restored { confirmed, keys: state.keys, generations }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_snapshot_is_restored_whole_or_not_at_all() {
        let fixture = Fixture::with_policy().await;
        let (files, keys) = (&fixture.resources.snapshot, fixture.resources.keys.all());
        assert!(files.restore().await.is_none());
        let token = fixture.policies.snapshot_entries()[0].token;
        files.save(|| Some((crate::clock::now(), keys.clone(), fixture.policies.snapshot_entries()))).await;
        let restored = files.restore().await.unwrap();
        assert_eq!((restored.keys, restored.generations[0].0.token), (keys, token));
        assert!(files.unwritten(token).is_none() && files.read_json(token).is_ok());

        fs::write(files.policy_file(token), "{").unwrap();
        assert!(files.restore().await.is_none() && files.read_json(token).is_err());
        assert_eq!(files.metrics.snapshot_errors.get(), 1);
    }
}
