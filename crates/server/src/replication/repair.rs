//! Puts back what the database has lost, where following it would give access that was taken away.
//!
//! A promoted standby or a restored backup may lack the last changes. A key that this replica has seen revoked is revoked
//! again. After a promotion, the generation that it enforces is published again. A restore from a dump has no promotion,
//! and may be meant to bring an older policy back, so there the database's policy is followed.

use std::{collections::HashSet, path::PathBuf, sync::Arc, time::Duration};

use jiff::Timestamp;
use tagward_core::Document;
use tagward_store::{AuditRecord, Changes, Error, GenerationSummary, Install, Key, KeyHash};
use tokio::sync::watch;

use crate::{
    concurrency::off_thread,
    database::Database,
    keys::KeyRing,
    metrics::Metrics,
    policies::PolicyRegistry,
    resources::Resources,
    seen::Seen,
    snapshot::{SnapshotEntry, SnapshotFiles},
};

/// Who made a repair, in the history and the audit trail.
const AUTHOR: &str = "(repair)";
/// In the message of a repair, this comes before the time of the first publication. Other replicas read that.
const LOST: &str = ", which a failover had lost, first published ";
const REVOCATIONS_KEPT: usize = 10_000;
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Repairer {
    seen: watch::Sender<Seen>,
    data_dir: PathBuf,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
    snapshot: Arc<SnapshotFiles>,
    metrics: Arc<Metrics>,
}

impl Repairer {
    pub(super) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        let Resources { data_dir, database, keys, snapshot, metrics, .. } = from.clone();
        let seen = watch::Sender::new(Seen::read(&data_dir));
        Self { seen, data_dir, policies, database, keys, snapshot, metrics }
    }

    /// Writes what has been seen to its file after each change, for ever. No poll waits for the disk.
    pub(super) async fn keep_file(&self) {
        let (mut changes, mut failing) = (self.seen.subscribe(), false);
        while failing || changes.changed().await.is_ok() {
            let (seen, dir) = (changes.borrow_and_update().clone(), self.data_dir.clone());
            let written =
                off_thread(move || seen.write(&dir)).await.unwrap_or_else(|it| Err(std::io::Error::other(it)));
            if let Err(error) = &written {
                if !failing {
                    tracing::warn!(%error, dir = ?self.data_dir, "cannot write seen.json yet");
                }
                tokio::time::sleep(RETRY).await;
            }
            failing = written.is_err();
        }
    }

    /// Notes what a poll shows, before it is applied. `complete` says that it does not continue the one before.
    pub(super) fn observe(&self, changes: &Changes, complete: bool) {
        let live: HashSet<KeyHash> = changes.keys.iter().map(|key| key.hash).collect();
        // A key that has only expired may come back by right, if the database's clock was wrong.
        let was_ended =
            |key: &&Key| !live.contains(&key.hash) && (key.replaced.is_some() || !key.is_expired(changes.now));
        let before = if complete { Vec::new() } else { self.keys.all() };
        let ended: Vec<KeyHash> = before.iter().filter(was_ended).map(|key| key.hash).collect();
        self.seen.send_if_modified(|seen| {
            let (timeline, count) = (seen.timeline, seen.revoked.len());
            seen.timeline = changes.timeline.or(timeline);
            // One that is back although nothing was lost has had its row mended.
            seen.revoked.retain(|hash| !live.contains(hash));
            let modified = seen.timeline != timeline || seen.revoked.len() != count || !ended.is_empty();
            seen.revoked.extend(ended);
            seen.revoked.drain(..seen.revoked.len().saturating_sub(REVOCATIONS_KEPT));
            modified
        });
    }

    /// Repairs what a poll shows to be lost. Returns whether the database has changed, so that the poll is out of date.
    pub(super) async fn repair(&self, changes: &Changes, complete: bool) -> Result<bool, Error> {
        let mut repaired = complete && self.revoke_again(changes).await?;
        // At every poll, since a load or an install on the former primary may end after the first poll of the new one.
        for enforced in self.policies.snapshot_entries() {
            if let Some((origin, timeline)) = enforced.origin.zip(changes.timeline)
                && timeline.follows(origin.timeline)
            {
                repaired |= self.publish_again(changes, enforced, origin.published).await?;
            }
        }
        if repaired {
            self.metrics.database_rewinds.inc();
        }
        Ok(repaired)
    }

    async fn revoke_again(&self, changes: &Changes) -> Result<bool, Error> {
        let back = Vec::from_iter(changes.keys.iter().filter(|key| self.seen.borrow().revoked.contains(&key.hash)));
        for key in &back {
            let record = AuditRecord::admin(AUTHOR, "revoke_key", key.name.as_str());
            self.database.query("revoke_secret", |store| store.revoke_secret(key, record)).await?;
            tracing::error!(key = ?key.name, "the database had lost the revocation of a key: revoked it again");
        }
        Ok(!back.is_empty())
    }

    async fn publish_again(
        &self,
        changes: &Changes,
        enforced: SnapshotEntry,
        published: Timestamp,
    ) -> Result<bool, Error> {
        let (cluster, number) = (&enforced.cluster, enforced.number);
        let polled = changes.heads.iter().find(|head| head.cluster == *cluster).map_or(0, |head| head.number);
        if polled >= number {
            return Ok(false);
        }
        let history = self.database.query("history", |store| store.history(cluster)).await?;
        // A later policy stands, whether someone has installed it or another replica has put it back.
        if let Some(latest) = history.first().filter(|it| it.number != polled || first_published(it) >= published) {
            return Ok(latest.number != polled);
        }
        let Some(document) = self.document(&enforced).await else {
            tracing::error!(?cluster, number, "cannot publish a lost generation again: the snapshot lacks it");
            return Ok(false);
        };
        let message = format!("generation {number}{LOST}{published}");
        let audit = AuditRecord::admin(AUTHOR, "install", &message);
        let install =
            Install { author: AUTHOR.into(), message: Some(message), if_match: Some(polled), audit: Some(audit) };
        match self.database.query("publish", |store| store.publish(document, install)).await {
            Ok(published) if published.created => {
                let what = "the new primary lacked the generation enforced: published it again";
                tracing::error!(?cluster, lost = number, generation = published.number, "{what}");
                Ok(true)
            }
            Ok(_) => Ok(false),
            // Another replica was quicker.
            Err(Error::Superseded { .. }) => Ok(true),
            Err(error) => Err(error),
        }
    }

    async fn document(&self, enforced: &SnapshotEntry) -> Option<Arc<Document>> {
        let (files, token, digest) = (Arc::clone(&self.snapshot), enforced.token, enforced.digest);
        let read = move || {
            let document: Document = serde_json::from_str(files.read_json(token).ok()?.get()).ok()?;
            (document.digest() == digest).then(|| Arc::new(document))
        };
        if enforced.unwritten.is_some() { enforced.unwritten.clone() } else { off_thread(read).await.ok()? }
    }
}

/// A repair is only as new as the generation that it puts back.
fn first_published(generation: &GenerationSummary) -> Timestamp {
    let message = generation.message.as_deref().filter(|_| generation.author == AUTHOR);
    message.and_then(|message| message.split_once(LOST)?.1.parse().ok()).unwrap_or(generation.published)
}
