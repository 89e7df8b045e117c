//! The snapshot in `data_dir`: the policies and key hashes that a replica serves if it starts without its database.
//!
//! `snapshot/state` is a line with the SHA-256 of the rest, and then JSON. It names each policy's file and digest.

use std::{
    collections::HashMap,
    fs,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use tagward_core::{Digest, Document, Generation, Moment, Name};
use tagward_store::{Key, Token};
use tokio::sync::Notify;

use crate::{
    clock::Dated,
    policies::Compiled,
    service::{Service, lock, off_thread},
    wiring::create_private_dir,
};

const FORMAT: u32 = 1;
const STATE: &str = "state";
/// A snapshot's dates lag by at most this, which only makes it older.
const REWRITE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct State {
    format: u32,
    confirmed: Dated,
    keys: Vec<Key>,
    generations: Vec<Saved>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    number: u64,
    token: Token,
    digest: Digest,
    confirmed: Dated,
}

#[derive(Debug)]
pub(crate) struct Snapshot {
    dir: PathBuf,
    /// The documents of generations that have no file yet.
    unwritten: Mutex<HashMap<Token, Arc<Document>>>,
    outdated: Notify,
    /// Held while writing: whether the last write failed.
    failing: Arc<tokio::sync::Mutex<bool>>,
}

impl Snapshot {
    pub(crate) fn new(data_dir: &Path) -> Self {
        let dir = data_dir.join("snapshot");
        Self { dir, unwritten: Mutex::default(), outdated: Notify::new(), failing: Arc::default() }
    }

    pub(crate) fn outdated(&self) {
        self.outdated.notify_one();
    }

    /// Keeps the document of a generation that has just become current, until it is written.
    pub(crate) fn keep(&self, token: Token, document: Arc<Document>) {
        let mut unwritten = lock(&self.unwritten);
        unwritten.retain(|_, earlier| earlier.cluster != document.cluster);
        unwritten.insert(token, document);
        self.outdated();
    }

    /// Appends the document of a generation that is enforced, in JSON.
    pub(crate) fn copy_document(&self, token: Token, out: &mut Vec<u8>) -> io::Result<()> {
        let unwritten = lock(&self.unwritten).get(&token).cloned();
        match unwritten {
            Some(document) => Ok(serde_json::to_writer(out, &document)?),
            None => io::Read::read_to_end(&mut fs::File::open(self.policy_file(token))?, out).map(drop),
        }
    }

    fn policy_file(&self, token: Token) -> PathBuf {
        self.dir.join(format!("{token}.json"))
    }

    fn write(&self, state: &State, documents: Vec<Option<Arc<Document>>>) -> io::Result<()> {
        create_private_dir(&self.dir)?;
        for (Saved { token, .. }, document) in state.generations.iter().zip(documents) {
            let Some(document) = document else {
                // Without one cluster, a restart would be ready and refuse that whole plant.
                let missing = |error: io::Error| io::Error::new(error.kind(), format!("{token}.json: {error}"));
                fs::metadata(self.policy_file(*token)).map_err(missing)?;
                continue;
            };
            self.replace(&self.policy_file(*token), |out| Ok(serde_json::to_writer(out, &document)?))?;
            lock(&self.unwritten).remove(token);
        }
        let json = serde_json::to_string(state)?;
        self.replace(&self.dir.join(STATE), |out| write!(out, "{}\n{json}", hex::encode(Sha256::digest(&json))))?;
        fs::File::open(&self.dir)?.sync_all()?;
        let kept: Vec<PathBuf> = state.generations.iter().map(|saved| self.policy_file(saved.token)).collect();
        let files = fs::read_dir(&self.dir)?.flatten().map(|entry| entry.path());
        files.filter(|file| !file.ends_with(STATE) && !kept.contains(file)).for_each(|file| _ = fs::remove_file(file));
        Ok(())
    }

    /// A crash leaves the old file or the new one, whole.
    fn replace(&self, file: &Path, fill: impl FnOnce(&mut BufWriter<&fs::File>) -> io::Result<()>) -> io::Result<()> {
        let temporary = tempfile::NamedTempFile::new_in(&self.dir)?;
        let mut out = BufWriter::with_capacity(1 << 16, temporary.as_file());
        fill(&mut out)?;
        out.into_inner()?.sync_all()?;
        temporary.persist(file).map(drop).map_err(|error| error.error)
    }

    /// All of it or nothing. `None` if there is no snapshot.
    fn read(&self) -> Result<Option<Restored>, String> {
        let bytes = match fs::read(self.dir.join(STATE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| error.to_string())?,
        };
        let parts = str::from_utf8(&bytes).ok().and_then(|text| text.split_once('\n'));
        let (_, json) = parts.filter(|(sum, json)| *sum == hex::encode(Sha256::digest(json))).ok_or("it is damaged")?;
        let state = serde_json::from_str::<State>(json).ok().filter(|state| state.format == FORMAT);
        let state = state.ok_or("it was written by a newer tagward")?;
        let moment = |dated: &Dated| dated.moment().ok_or("it is dated in the future: check the clock");
        let restore = |saved: &Saved| {
            let damaged = || format!("its file {}.json is missing or damaged", saved.token);
            let bytes = fs::read(self.policy_file(saved.token)).map_err(|_| damaged())?;
            let compiled = serde_json::from_slice(&bytes).ok().and_then(|document| Compiled::new(document).ok());
            let compiled = compiled.filter(|compiled| compiled.policy.digest() == saved.digest).ok_or_else(damaged)?;
            Ok((saved.number, saved.token, compiled, moment(&saved.confirmed)?))
        };
        let confirmed = moment(&state.confirmed)?;
        let generations = state.generations.iter().map(restore).collect::<Result<_, String>>()?;
        Ok(Some(Restored { confirmed, wall: state.confirmed.wall(), keys: state.keys, generations }))
    }
}

struct Restored {
    confirmed: Moment,
    wall: Timestamp,
    keys: Vec<Key>,
    generations: Vec<(u64, Token, Compiled, Moment)>,
}

impl Service {
    /// Loads the snapshot with the age that it had, and says whether there was a usable one.
    pub(super) async fn restore_snapshot(self: &Arc<Self>) -> bool {
        let service = Arc::clone(self);
        let read = off_thread(move || service.snapshot.read()).await.unwrap_or_else(|problem| Err(problem.detail));
        let refuse = |cause: &String| {
            self.metrics.snapshot_errors.inc();
            tracing::error!(dir = ?self.snapshot.dir, "refusing the snapshot: {cause}");
        };
        let Ok(Some(restored)) = read.inspect_err(refuse) else { return false };
        self.keys.set_time(restored.wall, restored.confirmed);
        self.keys.replace(restored.keys);
        for (number, token, compiled, confirmed) in restored.generations {
            self.enforce_saved(number, token, compiled, confirmed);
        }
        self.link.update(false, |status| status.confirmed = Some(restored.confirmed));
        true
    }

    /// Writes what the replica enforces now. It never overwrites a snapshot with less than the store holds.
    pub(crate) async fn save_snapshot(self: &Arc<Self>) {
        let mut failing = Arc::clone(&self.snapshot.failing).lock_owned().await;
        let Some(confirmed) = self.link.status().confirmed.filter(|_| self.link.is_loaded()) else { return };
        let saved = |generation: &Generation, token, confirmed| {
            let (number, digest) = (generation.number, generation.policy.digest());
            let document = lock(&self.snapshot.unwritten).get(&token).cloned();
            (Saved { number, token, digest, confirmed: Dated::of(confirmed) }, document)
        };
        let (generations, documents) = self.policies.enforced(saved).into_iter().unzip();
        let state = State { format: FORMAT, confirmed: Dated::of(confirmed), keys: self.keys.all(), generations };
        let service = Arc::clone(self);
        // The lock goes with the work, which outlives a caller that is cancelled. Two writers would each remove the
        // other's files.
        let write = move || {
            let (dir, result) = (&service.snapshot.dir, service.snapshot.write(&state, documents));
            if let Err(error) = &result {
                // What is left on disk may hold a revoked key or a superseded policy.
                let _ = fs::remove_file(dir.join(STATE));
                service.metrics.snapshot_errors.inc();
                if !*failing {
                    tracing::error!(%error, ?dir, "cannot write the snapshot: a restart will need the database");
                }
            }
            *failing = result.is_err();
        };
        if let Err(problem) = off_thread(write).await {
            tracing::error!(cause = problem.detail, "the writer of the snapshot failed");
        }
    }

    /// Reads again the documents whose files someone has removed, as to make room on a full disk.
    async fn fetch_lost_documents(&self) {
        let named = |it: &Generation, token, _| (it.policy.cluster().clone(), it.number, token);
        let enforced: Vec<(Name, u64, Token)> = self.policies.enforced(named);
        for (cluster, number, token) in enforced {
            let waiting = lock(&self.snapshot.unwritten).contains_key(&token);
            if !waiting
                && self.link.is_online()
                && !self.snapshot.policy_file(token).exists()
                && let Ok(loaded) = self.query("load", self.store.load(&cluster, number)).await
            {
                lock(&self.snapshot.unwritten).insert(loaded.token, loaded.document.into());
            }
        }
    }
}

pub(crate) async fn keep_snapshot(service: Arc<Service>) {
    let interval = REWRITE.min(service.settings.policy.max_staleness / 10);
    loop {
        if service.link.wait_for(REWRITE, |_| service.link.is_loaded()).await {
            service.fetch_lost_documents().await;
            service.save_snapshot().await;
            let _ = tokio::time::timeout(interval, service.snapshot.outdated.notified()).await;
        }
    }
}
