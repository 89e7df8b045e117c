//! The folder where batches wait for the database. Every call blocks.
//!
//! A process adds only to a file that it created and holds locked. Any process replays a file that it can lock, so the
//! files of one that has died are picked up, and two never work on the same one.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Read as _, Write as _},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use tagward_store::AuditBatch;

use super::{error::AuditError, segment};
use crate::{concurrency::lock, data_dir::create_private_dir};

const SEGMENT_BYTES: u64 = 4 << 20;
/// How the name of a file of high priority ends. Version 0.1.0 replays it like any other.
const HIGH_ENDING: &str = "-signed.spool";

/// Each priority has files of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    /// Records that must be durable, such as signed writes. They may use the last tenth of the room.
    High,
    Normal,
}

impl Priority {
    /// Chooses from a pair that has one item for each priority.
    pub(super) fn pick<T>(self, [high, normal]: [T; 2]) -> T {
        if self == Self::High { high } else { normal }
    }

    fn of(path: &Path) -> Self {
        if path.to_string_lossy().ends_with(HIGH_ENDING) { Self::High } else { Self::Normal }
    }
}

pub(super) struct Spool {
    dir: PathBuf,
    limit: u64,
    open: [Mutex<Option<Open>>; 2],
    /// Whether this process has spooled something that is not replayed yet.
    pending: [AtomicBool; 2],
    /// For each file: the length at which its records were counted, and their number.
    counted: Mutex<HashMap<PathBuf, (u64, usize)>>,
}

struct Open {
    file: File,
    length: u64,
}

/// A file that this process has locked in order to replay it.
pub(super) struct Claimed {
    path: PathBuf,
    _lock: File,
    pub(super) contents: segment::Contents,
}

impl Claimed {
    pub(super) fn remove(self) -> io::Result<()> {
        fs::remove_file(&self.path)
    }
}

impl Spool {
    pub(super) fn new(dir: PathBuf, limit: u64) -> Self {
        Self { dir, limit, open: Default::default(), pending: Default::default(), counted: Mutex::default() }
    }

    fn open(&self, priority: Priority) -> MutexGuard<'_, Option<Open>> {
        lock(priority.pick(self.open.each_ref()))
    }

    pub(super) fn is_pending(&self) -> bool {
        self.pending.iter().any(|pending| pending.load(Ordering::Relaxed))
    }

    /// The files with their lengths, the oldest first.
    fn files(&self) -> io::Result<Vec<(PathBuf, u64)>> {
        let entries = match fs::read_dir(&self.dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(vec![]),
            entries => entries?,
        };
        // Another process may remove a file meanwhile.
        let sized = entries.flatten().filter_map(|entry| Some((entry.path(), entry.metadata().ok()?.len())));
        let mut files: Vec<_> = sized.filter(|(path, _)| path.extension().is_some_and(|end| end == "spool")).collect();
        files.sort();
        Ok(files)
    }

    /// The bytes and the records in the folder.
    pub(super) fn size(&self) -> io::Result<(u64, usize)> {
        let mut counted = lock(&self.counted);
        let count = |(path, length): (PathBuf, u64)| {
            let known = counted.get(&path).copied().filter(|(at, _)| *at == length);
            let size = known.unwrap_or_else(|| (length, segment::count(&fs::read(&path).unwrap_or_default())));
            (path, size)
        };
        *counted = self.files()?.into_iter().map(count).collect();
        Ok((counted.values().map(|size| size.0).sum(), counted.values().map(|size| size.1).sum()))
    }

    /// Adds all of the batches or none, and syncs them.
    pub(super) fn append(&self, batches: &[AuditBatch], priority: Priority) -> Result<(), AuditError> {
        let lines = segment::encode_all(batches).map_err(io::Error::from)?;
        let mut slot = self.open(priority);
        let files = self.files()?;
        let needed = files.iter().map(|(_, length)| length).sum::<u64>() + (segment::HEADER.len() + lines.len()) as u64;
        if needed > priority.pick([self.limit, self.limit / 10 * 9]) {
            return Err(AuditError::SpoolFull(self.limit));
        }
        // After a failure the file is given up, since a failed sync leaves it in doubt.
        let mut open = match slot.take().filter(|open| open.length < SEGMENT_BYTES && is_linked(&open.file)) {
            Some(open) => open,
            None => self.create(files.last().map(|(path, _)| path.as_path()), priority)?,
        };
        open.add(lines.as_bytes())?;
        *slot = Some(open);
        priority.pick(self.pending.each_ref()).store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Files are numbered from the last, not by the clock, which can step back.
    fn create(&self, last: Option<&Path>, priority: Priority) -> io::Result<Open> {
        create_private_dir(&self.dir)?;
        let number = |path: &Path| path.file_name()?.to_str()?.split_once('-')?.0.parse::<u64>().ok();
        let number = last.and_then(number).unwrap_or(0).saturating_add(1);
        loop {
            let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
            let path = self.dir.join(format!("{number:012}-{random:016x}{}", priority.pick([HIGH_ENDING, ".spool"])));
            let file = File::options().mode(0o600).append(true).create_new(true).open(&path)?;
            file.lock()?;
            // Before the lock, another process may have found it empty and removed it.
            if !path.try_exists()? {
                continue;
            }
            let mut open = Open { file, length: 0 };
            open.add(segment::HEADER).inspect_err(|_| _ = fs::remove_file(&path))?;
            for folder in self.dir.ancestors().take(2).filter(|folder| !folder.as_os_str().is_empty()) {
                File::open(folder)?.sync_all()?;
            }
            return Ok(open);
        }
    }

    /// Lets other processes replay the files that this one has been adding to.
    pub(super) fn close(&self) -> io::Result<()> {
        self.open.iter().filter_map(|slot| lock(slot).take()).try_for_each(|open| open.file.unlock())
    }

    /// The oldest file that nobody is working on; failing that, the one that this process has been adding to.
    pub(super) fn claim(&self, priority: Priority) -> io::Result<Option<Claimed>> {
        loop {
            if let Some(claimed) = self.claim_closed(priority)? {
                return Ok(Some(claimed));
            }
            let mut slot = self.open(priority);
            match slot.take() {
                // A child process that is starting just now shares the handle, so closing it is not enough.
                Some(open) => open.file.unlock()?,
                None => {
                    priority.pick(self.pending.each_ref()).store(false, Ordering::Relaxed);
                    return Ok(None);
                }
            }
        }
    }

    fn claim_closed(&self, priority: Priority) -> io::Result<Option<Claimed>> {
        for (path, _) in self.files()?.into_iter().filter(|(path, _)| Priority::of(path) == priority) {
            let mut file = match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                file => file?,
            };
            if file.try_lock().is_err() || !path.try_exists()? {
                continue;
            }
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes)?;
            // A file of another version stays for the binary that wrote it, and shows in the spool's size.
            if let Some(contents) = segment::decode(&path.file_name().unwrap_or_default().to_string_lossy(), &bytes) {
                return Ok(Some(Claimed { path, _lock: file, contents }));
            }
        }
        Ok(None)
    }
}

impl Open {
    fn add(&mut self, bytes: &[u8]) -> io::Result<()> {
        let written = self.file.write_all(bytes).and_then(|()| self.file.sync_data());
        // The caller accounts for a batch that failed, so no half of it should stay.
        written.inspect_err(|_| _ = self.file.set_len(self.length))?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

/// Whether the file still has a name: what is synced to one that was deleted to make room is not durable.
fn is_linked(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tagward_store::{AuditKind, AuditRecord};

    use super::*;

    #[test]
    fn a_full_disk_is_named_and_the_next_batch_goes_to_a_new_file() {
        let dir = tempfile::tempdir().unwrap();
        let spool = Spool::new(dir.path().into(), 1 << 20);
        *spool.open(Priority::High) =
            Some(Open { file: File::options().write(true).open("/dev/full").unwrap(), length: 0 });
        let batches = [AuditBatch::new(vec![AuditRecord::new(AuditKind::SignIn)]).unwrap()];
        let error = spool.append(&batches, Priority::High).unwrap_err();
        assert_eq!(error.to_string(), "the disk that holds the audit spool is full");
        spool.append(&batches, Priority::High).unwrap();
        assert_eq!(spool.claim(Priority::High).unwrap().unwrap().contents.batches, batches);
    }
}
