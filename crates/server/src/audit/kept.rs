//! Copies of the latest batches that the database has taken, to add again if it loses them. Every call blocks.
//!
//! The files have the spool's format. Each priority has half of the room, so a burst never displaces a signed write.

use std::{
    fs::{self, File},
    io::{self, Write as _},
    os::unix::fs::OpenOptionsExt as _,
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use prometheus_client::metrics::counter::Counter;
use tagward_store::{AuditBatch, ChainHead};

use super::{known_heads::KnownHeads, segment, spool::Priority};
use crate::{concurrency::lock, data_dir::create_private_dir};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// The database keeps a batch's receipt for at least 30 days. Without one, a copy would be added a second time.
const MAX_AGE: Duration = DAY.saturating_mul(7);
const MAX_FILE_BYTES: u64 = 4 << 20;

pub(super) struct Kept {
    pub(super) heads: KnownHeads,
    dir: PathBuf,
    /// The room of each priority.
    room: u64,
    open: Mutex<[Option<Open>; 2]>,
    errors: Counter,
    failing: AtomicBool,
    lock: Option<File>,
}

struct Open {
    file: File,
    length: u64,
    created: SystemTime,
}

impl Drop for Kept {
    fn drop(&mut self) {
        // A child process that is starting just now shares the handle, so closing it is not enough.
        self.lock.iter().for_each(|file| _ = file.unlock());
    }
}

impl Kept {
    /// Takes the first numbered folder in `parent` that no other process uses, so a restart finds its own again.
    pub(super) fn open(parent: &Path, limit: u64, errors: Counter) -> Self {
        let mut number = 0;
        let (dir, lock) = loop {
            number += 1;
            let dir = parent.join(number.to_string());
            let Ok(file) = create_private_dir(&dir).and_then(|()| File::open(&dir)) else { break (dir, None) };
            if !matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
                break (dir, Some(file));
            }
        };
        let (heads, open, failing) = (KnownHeads::load(&dir), Mutex::default(), false.into());
        Self { heads, dir, room: limit / 2, open, errors, failing, lock }
    }

    /// Keeps batches that were committed, and the head that they led to. A failure is counted and logged.
    pub(super) fn add(&self, batches: &[AuditBatch], priority: Priority, head: ChainHead) {
        let copied = if batches.is_empty() || self.room == 0 { Ok(()) } else { self.copy(batches, priority) };
        self.report(self.heads.set_own([head]).and(copied));
    }

    pub(super) fn report(&self, outcome: io::Result<()>) {
        let was_failing = self.failing.swap(outcome.is_err(), Ordering::Relaxed);
        let Err(error) = outcome else { return };
        self.errors.inc();
        if !was_failing {
            tracing::warn!(%error, dir = ?self.dir, "cannot keep audit records for adding again after a failover");
        }
    }

    fn copy(&self, batches: &[AuditBatch], priority: Priority) -> io::Result<()> {
        // Requests that share the core get it after each batch. Otherwise they would wait for a whole time slice.
        let encode = |batch| segment::encode(batch).inspect(|_| std::thread::yield_now());
        let lines: String = batches.iter().map(encode).collect::<Result<_, _>>()?;
        let file_bytes = MAX_FILE_BYTES.min(self.room / 8);
        let mut slots = lock(&self.open);
        let slot = priority.pick(slots.each_mut());
        // After a failure the file is given up, so that a torn line is its last.
        let mut open = match slot.take().filter(|open| open.created.elapsed().is_ok_and(|age| age < DAY)) {
            Some(open) => open,
            None => self.create(priority)?,
        };
        open.file.write_all(lines.as_bytes())?;
        if priority == Priority::High {
            open.file.sync_data()?;
        }
        open.length += lines.len() as u64;
        if open.length < file_bytes {
            *slot = Some(open);
        }
        Ok(())
    }

    fn create(&self, priority: Priority) -> io::Result<Open> {
        create_private_dir(&self.dir)?;
        let number = |path: &PathBuf| path.file_stem()?.to_str()?.parse::<u64>().ok();
        let number = self.files(priority)?.last().and_then(number).unwrap_or(0).saturating_add(1);
        let path = self.dir.join(format!("{number:012}.{}", extension(priority)));
        let mut file = File::options().mode(0o600).append(true).create_new(true).open(&path)?;
        file.write_all(segment::HEADER).inspect_err(|_| _ = fs::remove_file(&path))?;
        if priority == Priority::High {
            File::open(&self.dir)?.sync_all()?;
        }
        Ok(Open { file, length: 0, created: SystemTime::now() })
    }

    /// Removes the files that are too old or beyond the room, and gives the others, the oldest first.
    pub(super) fn files(&self, priority: Priority) -> io::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(&self.dir)?.flatten().map(|entry| entry.path());
        let mut paths: Vec<_> =
            paths.filter(|it| it.extension().is_some_and(|end| end == extension(priority))).collect();
        paths.sort();
        let (mut files, mut bytes) = (Vec::new(), 0);
        for path in paths.into_iter().rev() {
            let metadata = fs::metadata(&path)?;
            bytes += metadata.len();
            match bytes > self.room || metadata.modified()?.elapsed().is_ok_and(|age| age > MAX_AGE) {
                true => fs::remove_file(path)?,
                false => files.push(path),
            }
        }
        files.reverse();
        Ok(files)
    }
}

const fn extension(priority: Priority) -> &'static str {
    match priority {
        Priority::High => "signed",
        Priority::Normal => "other",
    }
}
