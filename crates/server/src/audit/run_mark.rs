//! Notices that an earlier process was killed, and records in the audit trail that its queued records are lost.
//!
//! Each process holds a locked file in `running/`, and removes it once its last record is written.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use tagward_store::{AuditKind, AuditRecord};
use tempfile::NamedTempFile;

use super::auditor::Auditor;
use crate::data_dir::create_private_dir;

pub(crate) struct RunMark {
    dir: PathBuf,
    /// The file, which is locked for as long as it is open.
    own: Option<(File, PathBuf)>,
}

impl RunMark {
    /// A disk without room for the mark does not keep a replica from starting.
    pub(crate) fn set(data_dir: &Path) -> Self {
        let dir = data_dir.join("running");
        let create = || -> io::Result<_> {
            create_private_dir(&dir)?;
            // It gets its name only once it is locked.
            let file = NamedTempFile::with_prefix_in("process-", &dir)?;
            file.as_file().lock()?;
            let path = file.path().with_extension("lock");
            Ok((file.persist(&path)?, path))
        };
        let own = create().inspect_err(|error| tracing::warn!(%error, ?dir, "cannot mark this process as running"));
        Self { own: own.ok(), dir }
    }

    /// Leaves a gap record for each mark whose process is gone.
    pub(crate) fn report_others(&self, auditor: Auditor) -> impl Future<Output = ()> + use<> {
        let paths = fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let abandoned = |path: PathBuf| Some((File::open(&path).ok().filter(|file| file.try_lock().is_ok())?, path));
        let marks: Vec<_> =
            paths.filter(|path| path.extension().is_some_and(|end| end == "lock")).filter_map(abandoned).collect();
        async move {
            for (_lock, path) in marks {
                let what = "the replica did not stop cleanly, so records that were still in its memory are lost";
                tracing::warn!("{what}");
                let gap = AuditRecord { count: 0, detail: Some(what.into()), ..AuditRecord::new(AuditKind::Gap) };
                if auditor.record_durably(gap).await.is_ok() {
                    // If it stays, the next start only says the same again.
                    let _ = fs::remove_file(path);
                }
            }
        }
    }

    /// Call it after a clean shutdown, in which no record was lost.
    pub(crate) fn remove(self) {
        if let Some((_lock, path)) = self.own {
            let _ = fs::remove_file(path);
        }
    }
}
