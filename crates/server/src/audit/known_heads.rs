//! What this replica knows of the chains' heads. It is on disk, so that a loss is noticed after a restart too.
//!
//! Calls that change it block. The change holds in memory even if it cannot be saved.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt as _, OpenOptionsExt as _},
    path::{Path, PathBuf},
    sync::Mutex,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tagward_store::ChainHead;

use crate::concurrency::lock;

/// The format's version is in the names, so that another version leaves these files alone.
const OWN_FILE: &str = "own-heads-1.json";
const SEEN_FILE: &str = "seen-heads-1.json";
/// A replica has a new chain whenever its host name or port changes.
const OWN_CHAINS: usize = 16;

/// The heads that other writers' chains had at the last look, and the losses that are not dealt with yet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seen {
    /// By the database's clock, as are all times here.
    pub(super) at: Timestamp,
    pub(super) heads: Vec<ChainHead>,
    pub(super) losses: Vec<Loss>,
}

/// The end of a chain that the database has lost, and that has not been added again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Loss {
    pub(super) head: ChainHead,
    pub(super) records: u64,
    /// A record of recovery from this time on settles the loss.
    pub(super) since: Timestamp,
    pub(super) noticed: Timestamp,
    /// Whether this replica is the one that adds them again.
    pub(super) own: bool,
}

pub(super) struct KnownHeads {
    dir: PathBuf,
    /// Where this replica's chains ended after its appends, the latest last.
    own: Mutex<Vec<ChainHead>>,
    seen: Mutex<Seen>,
    /// Held while `seen` is saved, so that nobody who reads it waits for the disk.
    saving_seen: Mutex<()>,
}

impl KnownHeads {
    pub(super) fn load(dir: &Path) -> Self {
        let (own, seen) = (Mutex::new(load(&dir.join(OWN_FILE))), Mutex::new(load(&dir.join(SEEN_FILE))));
        Self { dir: dir.into(), own, seen, saving_seen: Mutex::default() }
    }

    pub(super) fn own(&self) -> Vec<ChainHead> {
        lock(&self.own).clone()
    }

    pub(super) fn last_own(&self) -> Option<ChainHead> {
        lock(&self.own).last().cloned()
    }

    /// Only the holder of the turn to append may call this.
    pub(super) fn set_own(&self, heads: impl IntoIterator<Item = ChainHead>) -> io::Result<()> {
        let (before, mut own) = (self.own(), self.own());
        for head in heads.into_iter().filter(|head| !before.contains(head)) {
            own.retain(|other| other.chain != head.chain);
            own.extend(Some(head).filter(|head| head.seq > 0));
        }
        own.drain(..own.len().saturating_sub(OWN_CHAINS));
        if own == before {
            return Ok(());
        }
        lock(&self.own).clone_from(&own);
        save(&self.dir.join(OWN_FILE), &own)?.sync_data()
    }

    pub(super) fn seen(&self) -> Seen {
        lock(&self.seen).clone()
    }

    pub(super) fn change_seen(&self, change: impl FnOnce(&mut Seen)) -> io::Result<()> {
        let _saving = lock(&self.saving_seen);
        let (before, mut seen) = (self.seen(), self.seen());
        change(&mut seen);
        lock(&self.seen).clone_from(&seen);
        if (&seen.heads, &seen.losses) == (&before.heads, &before.losses) {
            return Ok(());
        }
        let file = save(&self.dir.join(SEEN_FILE), &seen)?;
        if seen.losses == before.losses { Ok(()) } else { file.sync_data() }
    }
}

/// Overwrites the start of the file with one line. That needs no free room, and costs less than replacing the file.
fn save(path: &Path, value: &impl Serialize) -> io::Result<File> {
    let file = File::options().mode(0o600).write(true).create(true).truncate(false).open(path)?;
    file.write_all_at((serde_json::to_string(value)? + "\n").as_bytes(), 0)?;
    Ok(file)
}

fn load<T: DeserializeOwned + Default>(path: &Path) -> T {
    let first_line = |bytes: Vec<u8>| -> io::Result<T> {
        Ok(serde_json::from_slice(bytes.split(|byte| *byte == b'\n').next().unwrap_or_default())?)
    };
    fs::read(path).and_then(first_line).unwrap_or_else(|error| {
        if error.kind() != io::ErrorKind::NotFound {
            tracing::warn!(%error, ?path, "cannot read the audit chains' heads: a loss since the last run may be missed");
        }
        T::default()
    })
}
