//! Keeps the snapshot up to date with the keys and policies that the replica enforces.

use std::{sync::Arc, time::Duration};

use crate::{
    database::Database,
    keys::KeyRing,
    policies::PolicyRegistry,
    resources::Resources,
    snapshot::{SnapshotEntry, SnapshotFiles},
};

/// The snapshot is written at least this often. Its dates lag by at most this, which only makes it seem older.
const REWRITE: Duration = Duration::from_secs(30);

pub(crate) struct SnapshotKeeper {
    interval: Duration,
    snapshot: Arc<SnapshotFiles>,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
}

impl SnapshotKeeper {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        let Resources { settings, snapshot, database, keys, .. } = from.clone();
        Self { interval: REWRITE.min(settings.policy.max_staleness / 10), snapshot, policies, database, keys }
    }

    /// Writes the snapshot after each change and on a timer, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            if self.database.wait_for(REWRITE, |_| self.database.is_loaded()).await {
                self.fetch_lost_documents().await;
                self.save().await;
                let _ = tokio::time::timeout(self.interval, self.snapshot.until_outdated()).await;
            }
        }
    }

    /// Does nothing until the replica has loaded everything, so that a part never replaces a whole snapshot.
    pub(crate) async fn save(&self) {
        let confirmed = || self.database.health().confirmed.filter(|_| self.database.is_loaded());
        self.snapshot.save(|| Some((confirmed()?, self.keys.all(), self.policies.snapshot_entries()))).await;
    }

    /// Reads the documents again whose files someone has removed, for example to make room on a full disk.
    async fn fetch_lost_documents(&self) {
        for SnapshotEntry { cluster, number, token, unwritten, .. } in self.policies.snapshot_entries() {
            if unwritten.is_none()
                && self.database.is_online()
                && !self.snapshot.has_file(token)
                && let Ok(loaded) = self.database.query("load", |store| store.load(&cluster, number)).await
            {
                self.snapshot.keep_again(loaded.token, loaded.document.into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_file_that_was_removed_is_fetched_and_written_again() {
        let fixture = Fixture::with_policy().await;
        let keeper = SnapshotKeeper::new(&fixture.resources, fixture.policies.clone());
        keeper.save().await;
        std::fs::remove_dir_all(fixture.dir.path().join("snapshot")).unwrap();
        keeper.save().await;
        assert!(keeper.snapshot.restore().await.is_none());
        keeper.fetch_lost_documents().await;
        keeper.save().await;
        assert_eq!(keeper.snapshot.restore().await.unwrap().generations.len(), 1);
    }
}
