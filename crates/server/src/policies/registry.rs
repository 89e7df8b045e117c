//! Holds the generation that each cluster enforces, and brings it up to the latest one in the store.
//!
//! A generation is *confirmed* each time that a poll shows it to be the store's latest. It may be used for
//! `policy.max_staleness` after that.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use tagward_api::{ClusterInfo, PolicyState};
use tagward_core::{
    CacheView, Enforced, Evaluation, Generation, GenerationCache, Membership, Moment, Name, Policy, Principal, Reason,
};
use tagward_store::{Head, Origin, Published, Token};
use tokio::sync::Notify;

use super::loader::{LoadError, Loader};
use crate::{
    changes::{Change, ChangeBus},
    clock,
    compiled::Compiled,
    concurrency::lock,
    database::Database,
    metrics::Metrics,
    resources::Resources,
    snapshot::{GenerationId, SnapshotEntry, SnapshotFiles},
};

/// How far one cluster has followed the store.
#[derive(Debug, Default)]
struct Progress {
    /// The token of the generation enforced. Unlike its number, a token is never used again after a restore.
    token: Option<Token>,
    origin: Option<Origin>,
    build_time: Duration,
    /// When that generation was swapped in. A poll that began earlier says nothing about it.
    swapped: Option<Moment>,
    /// Whether this process has loaded a generation from the store, and not only from the snapshot.
    from_store: bool,
    loading: bool,
    /// Why the store's latest generation is not the one enforced.
    error: Option<LoadError>,
}

/// One cluster's generation, as it was when the view was taken. A swap does not change a view.
pub(crate) struct PolicyView<'a> {
    cluster: &'a Name,
    cache: CacheView,
    max_staleness: Duration,
}

impl PolicyView<'_> {
    pub(crate) fn policy(&self) -> Option<&Policy> {
        Some(&self.cache.cluster(self.cluster)?.current().policy)
    }

    /// The evaluator for someone with this membership. `principal` must have been derived from [`Self::policy`].
    pub(crate) fn evaluation<'a>(&'a self, membership: Membership, principal: Option<&'a Principal>) -> Evaluation<'a> {
        let enforced = self.cache.cluster(self.cluster).zip(principal).map(|(cluster, principal)| Enforced {
            generation: cluster.current(),
            fresh_until: cluster.confirmed() + self.max_staleness,
            principal,
        });
        Evaluation { cluster: self.cluster, membership, enforced, now: clock::now() }
    }
}

pub(crate) struct PolicyRegistry {
    cache: GenerationCache,
    /// Locked around every change to the cache, so that the two agree. Decisions never take this lock.
    progress: Mutex<HashMap<Name, Progress>>,
    swapped: Notify,
    max_staleness: Duration,
    loader: Loader,
    database: Arc<Database>,
    snapshot: Arc<SnapshotFiles>,
    changes: ChangeBus,
    metrics: Arc<Metrics>,
}

impl PolicyRegistry {
    pub(crate) fn new(from: &Resources) -> Self {
        let Resources { database, snapshot, changes, metrics, .. } = from.clone();
        let (cache, progress, swapped) = Default::default();
        let (max_staleness, loader) = (from.settings.policy.max_staleness, Loader::new(database.clone()));
        Self { cache, progress, swapped, max_staleness, loader, database, snapshot, changes, metrics }
    }

    pub(crate) fn view<'a>(&self, cluster: &'a Name) -> PolicyView<'a> {
        PolicyView { cluster, cache: self.cache.view(), max_staleness: self.max_staleness }
    }

    pub(crate) fn current(&self, cluster: &Name) -> Option<Arc<Generation>> {
        self.cache.view().cluster(cluster).map(|cluster| Arc::clone(cluster.current()))
    }

    pub(crate) fn all_current(&self) -> Vec<Arc<Generation>> {
        self.cache.view().clusters().map(|cluster| Arc::clone(cluster.current())).collect()
    }

    pub(crate) fn confirmed(&self, cluster: &Name) -> Option<Moment> {
        self.cache.view().cluster(cluster).map(|cluster| cluster.confirmed())
    }

    /// Returns after the next swap of any cluster's generation. Only one task may wait here.
    pub(crate) async fn until_swapped(&self) {
        self.swapped.notified().await;
    }

    /// Applies the result of a poll that `began` then: `heads` has each cluster's latest generation. Returns whether
    /// every cluster is ready to serve, or is known to have a generation that cannot be loaded.
    pub(crate) fn follow_heads(self: &Arc<Self>, heads: &[Head], began: Moment) -> bool {
        let mut clusters = lock(&self.progress);
        clusters.retain(|name, progress| {
            let kept =
                progress.loading || progress.swapped > Some(began) || heads.iter().any(|head| head.cluster == *name);
            if !kept {
                self.report_rewind(name, 0);
                self.cache.invalidate(name);
                self.snapshot.mark_outdated();
            }
            kept
        });
        let mut ready = true;
        for head in heads {
            let progress = clusters.entry(head.cluster.clone()).or_default();
            let rejected = progress.error.as_ref().is_some_and(|error| error.rejected == Some(head.token));
            if progress.token == Some(head.token) {
                self.cache.confirm(&head.cluster, head.number, began);
                progress.error = None;
                if std::mem::replace(&mut progress.origin, head.origin) != head.origin {
                    self.snapshot.mark_outdated();
                }
            } else if !rejected && progress.swapped <= Some(began) {
                // One load from the store is enough, or a steady flow of new generations would keep a replica unready.
                ready &= progress.error.is_some() || progress.from_store;
                if !std::mem::replace(&mut progress.loading, true) {
                    tokio::spawn(Arc::clone(self).load(head.clone(), began));
                }
            }
        }
        ready
    }

    /// Logs and counts it if the store's `latest` generation is not later than the one enforced.
    fn report_rewind(&self, cluster: &Name, latest: u64) {
        if let Some(enforced) = self.current(cluster).map(|it| it.number).filter(|enforced| *enforced >= latest) {
            self.metrics.database_rewinds.inc();
            let what =
                "the database no longer holds the generation enforced, as after a restore: following the database";
            tracing::error!(?cluster, enforced, latest, "{what}");
        }
    }

    async fn load(self: Arc<Self>, head: Head, polled: Moment) {
        let loaded = self.loader.load(&head).await;
        let mut clusters = lock(&self.progress);
        let progress = clusters.entry(head.cluster.clone()).or_default();
        progress.loading = false;
        match loaded {
            // This replica installed a generation during the load. The next poll shows which of the two is the latest.
            _ if progress.swapped > Some(polled) => {}
            Ok(Some((token, compiled))) => {
                self.report_rewind(&head.cluster, head.number);
                self.enforce(
                    progress,
                    GenerationId { number: head.number, token, origin: head.origin },
                    compiled,
                    polled,
                );
                progress.from_store = true;
            }
            Ok(None) => return,
            Err(error) => {
                let (permanent, cause) = (error.rejected.is_some(), &error.cause);
                if permanent || progress.error.is_none() {
                    self.metrics.generations_rejected.inc();
                    let what = "rejecting a generation: the last good one serves on, and begins to age";
                    tracing::error!(cluster = ?head.cluster, generation = head.number, ?cause, "{what}");
                }
                progress.error = Some(error);
                if !permanent {
                    return;
                }
            }
        }
        self.database.request_poll();
    }

    /// Enforces a generation that this replica has just published, without waiting for a poll. Returns false if a
    /// generation with the same or a higher number is enforced instead.
    pub(crate) fn enforce_published(&self, published: Published, compiled: Compiled, confirmed: Moment) -> bool {
        let Published { number, token, origin, .. } = published;
        let (mut clusters, cluster) = (lock(&self.progress), compiled.policy.cluster());
        let is_later = self.current(cluster).is_none_or(|current| current.number < number);
        let progress = clusters.entry(cluster.clone()).or_default();
        if is_later && progress.token != Some(token) {
            self.enforce(progress, GenerationId { number, token, origin }, compiled, confirmed);
        }
        progress.token == Some(token)
    }

    /// Enforces a generation from the snapshot.
    pub(crate) fn enforce_restored(&self, id: GenerationId, compiled: Compiled, confirmed: Moment) {
        let mut clusters = lock(&self.progress);
        self.swap(clusters.entry(compiled.policy.cluster().clone()).or_default(), id, compiled, confirmed);
    }

    /// Enforces a generation that the store holds, and tells the snapshot and the event streams.
    fn enforce(&self, progress: &mut Progress, id: GenerationId, compiled: Compiled, confirmed: Moment) {
        self.snapshot.keep(id.token, Arc::clone(&compiled.document));
        self.swap(progress, id, compiled, confirmed);
        self.changes.publish(Change::Other);
    }

    /// Makes this the cluster's only generation. Requests that are under way finish on the previous one.
    fn swap(&self, progress: &mut Progress, id: GenerationId, compiled: Compiled, confirmed: Moment) {
        let (GenerationId { number, token, origin }, Compiled { policy, build_time, .. }) = (id, compiled);
        let (cluster, digest, rows) = (policy.cluster().clone(), policy.digest(), policy.rows());
        let previous = self.current(&cluster);
        self.cache.replace(Arc::new(Generation { number, policy }), confirmed);
        previous.into_iter().for_each(|previous| _ = tokio::spawn(free_later(previous)));
        tracing::info!(?cluster, generation = number, %digest, rows, "enforcing");
        let (token, swapped) = (Some(token), Some(clock::now()));
        *progress = Progress { token, origin, build_time, swapped, error: None, ..*progress };
        self.swapped.notify_one();
    }

    /// Every generation enforced, as of one moment.
    pub(crate) fn snapshot_entries(&self) -> Vec<SnapshotEntry> {
        let (clusters, view) = (lock(&self.progress), self.cache.view());
        let entry = |(name, progress): (&Name, &Progress)| {
            let (cluster, token) = (view.cluster(name)?, progress.token?);
            let (Generation { number, policy }, confirmed) = (&**cluster.current(), cluster.confirmed());
            let (cluster, digest, unwritten) =
                (policy.cluster().clone(), policy.digest(), self.snapshot.unwritten(token));
            Some(SnapshotEntry {
                cluster,
                number: *number,
                token,
                digest,
                confirmed,
                origin: progress.origin,
                unwritten,
            })
        };
        clusters.iter().filter_map(entry).collect()
    }

    /// The clusters for which `visible` holds, by name.
    pub(crate) fn clusters(&self, visible: impl Fn(&Name) -> bool) -> Vec<ClusterInfo> {
        let (clusters, view, now) = (lock(&self.progress), self.cache.view(), clock::now());
        let info = |(name, progress): (&Name, &Progress)| {
            let cluster = view.cluster(name);
            ClusterInfo {
                name: cluster.map_or(name, |cluster| cluster.current().policy.cluster()).clone(),
                generation: cluster.map(|cluster| cluster.current().number),
                digest: cluster.map(|cluster| cluster.current().policy.digest()),
                valid_for_ms: cluster.map(|it| clock::millis((it.confirmed() + self.max_staleness).since(now))),
                rejected: progress.error.as_ref().map(|error| error.cause.clone()),
            }
        };
        let mut clusters: Vec<_> = clusters.iter().filter(|(name, _)| visible(name)).map(info).collect();
        clusters.sort_by(|a, b| a.name.cmp(&b.name));
        clusters
    }

    /// What a gateway is told about a cluster's policy, for a request that arrived at `began`.
    pub(crate) fn state(&self, name: &Name, began: Moment) -> PolicyState {
        let (health, view) = (self.database.health(), self.cache.view());
        let cluster = view.cluster(name);
        // A poll can also confirm that there is no policy. That is not so while one is loading, or was rejected.
        let has_none = || health.online_since.is_some() && !lock(&self.progress).contains_key(name);
        let confirmed = cluster.map(|it| it.confirmed()).or_else(|| health.confirmed.filter(|_| has_none()));
        let (fresh_until, now) = (cluster.map(|it| it.confirmed() + self.max_staleness), clock::now());
        PolicyState {
            generation: cluster.map(|it| it.current().number),
            digest: cluster.map(|it| it.current().policy.digest()),
            refusal: fresh_until.map_or(Some(Reason::NoPolicy), |until| (now > until).then_some(Reason::PolicyStale)),
            valid_for_ms: fresh_until.map_or(0, |until| clock::millis(until.since(now))),
            confirmed_ms_ago: confirmed.map(|confirmed| clock::age_millis(confirmed, now)),
            elapsed_ms: clock::millis(now.since(began)),
        }
    }

    pub(crate) fn set_gauges(&self) {
        let (metrics, now) = (&self.metrics, clock::now());
        let (clusters, view) = (lock(&self.progress), self.cache.view());
        [&metrics.generation, &metrics.generation_rows, &metrics.generation_behind].iter().for_each(|it| it.clear());
        [&metrics.generation_age_seconds, &metrics.generation_build_seconds].iter().for_each(|it| it.clear());
        for (name, progress) in clusters.iter() {
            let labels = name.into();
            metrics.generation_behind.get_or_create(&labels).set(progress.error.is_some().into());
            let Some(cluster) = view.cluster(name) else { continue };
            metrics.generation.get_or_create(&labels).set(cluster.current().number as i64);
            metrics.generation_rows.get_or_create(&labels).set(cluster.current().policy.rows() as i64);
            metrics.generation_age_seconds.get_or_create(&labels).set(now.since(cluster.confirmed()).as_secs_f64());
            metrics.generation_build_seconds.get_or_create(&labels).set(progress.build_time.as_secs_f64());
        }
    }
}

/// Freeing a large generation takes many milliseconds. This keeps it until the requests that use it have ended, so that
/// none of them is the last owner and has to do that.
async fn free_later(generation: Arc<Generation>) {
    tokio::time::sleep(Duration::from_millis(100)).await;
    tokio::task::spawn_blocking(move || drop(generation));
}
