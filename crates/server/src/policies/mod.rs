//! The policies that a replica enforces: from the store's rows to the generation cache.

mod denies;
mod install;
mod loading;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tagward_api::ClusterInfo;
use tagward_core::{Document, Faults, Generation, GenerationCache, Moment, Name, Policy, TestFailure};
use tagward_store::Token;
use tokio::sync::Notify;

pub(crate) use self::{denies::watch_denies, install::Source};
use crate::{
    clock,
    service::{Service, lock},
};

/// A document that is valid and passes its tests, with its trie.
pub(crate) struct Compiled {
    pub(crate) document: Arc<Document>,
    pub(crate) policy: Policy,
    took: Duration,
}

impl Compiled {
    /// Takes long: call it off the request threads.
    pub(crate) fn new(document: Arc<Document>) -> Result<Self, Faults> {
        let began = Instant::now();
        let policy = Policy::compile(&document)?;
        let took = began.elapsed();
        let failures: Vec<_> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
        if failures.is_empty() { Ok(Self { document, policy, took }) } else { Err(Faults(failures)) }
    }
}

/// How one cluster stands against the store.
#[derive(Debug, Default)]
struct Progress {
    /// Of the generation enforced.
    token: Option<Token>,
    build_time: Duration,
    /// When that was swapped in. A poll that began earlier says nothing about it.
    swapped: Option<Moment>,
    /// Whether this process has loaded any generation of it from the store, and not only from the snapshot.
    from_store: bool,
    loading: bool,
    /// Why the store's latest generation is not the one enforced.
    obstacle: Option<Obstacle>,
}

#[derive(Debug)]
struct Obstacle {
    /// The generation that will never load. Without one, loading is tried again.
    token: Option<Token>,
    cause: String,
}

#[derive(Debug, Default)]
pub(crate) struct Policies {
    pub(crate) cache: GenerationCache,
    /// Locked around every change to the cache, so that the two agree. Readers of the cache never take it.
    progress: Mutex<HashMap<Name, Progress>>,
    swapped: Notify,
}

impl Policies {
    /// Makes this the cluster's only generation. Requests in flight keep theirs.
    fn swap(&self, progress: &mut Progress, (number, token): (u64, Token), compiled: Compiled, confirmed: Moment) {
        let Compiled { policy, took, .. } = compiled;
        let (cluster, digest, rows) = (policy.cluster().clone(), policy.digest(), policy.rows());
        let former = self.cache.view().cluster(&cluster).map(|cluster| Arc::clone(cluster.current()));
        self.cache.replace(Arc::new(Generation { number, policy }), confirmed);
        former.into_iter().for_each(|former| _ = tokio::spawn(retire(former)));
        tracing::info!(?cluster, generation = number, %digest, rows, "enforcing");
        let (token, swapped) = (Some(token), Some(clock::now()));
        *progress = Progress { token, build_time: took, swapped, obstacle: None, ..*progress };
        self.swapped.notify_one();
    }

    fn current_number(&self, cluster: &Name) -> Option<u64> {
        self.cache.view().cluster(cluster).map(|cluster| cluster.current().number)
    }

    /// Maps each generation enforced, with its token and when it was confirmed. None is swapped meanwhile.
    pub(crate) fn enforced<T>(&self, map: impl Fn(&Generation, Token, Moment) -> T) -> Vec<T> {
        let (progress, view) = (lock(&self.progress), self.cache.view());
        let entry = |(name, progress): (&Name, &Progress)| {
            let cluster = view.cluster(name)?;
            Some(map(cluster.current(), progress.token?, cluster.confirmed()))
        };
        progress.iter().filter_map(entry).collect()
    }
}

/// Outlasts the requests in flight, so as to free a generation off their threads: a large one takes many milliseconds.
async fn retire(generation: Arc<Generation>) {
    tokio::time::sleep(Duration::from_millis(100)).await;
    tokio::task::spawn_blocking(move || drop(generation));
}

impl Service {
    /// Enforces a generation from the snapshot.
    pub(crate) fn enforce_saved(&self, number: u64, token: Token, compiled: Compiled, confirmed: Moment) {
        let mut progress = lock(&self.policies.progress);
        let progress = progress.entry(compiled.policy.cluster().clone()).or_default();
        self.policies.swap(progress, (number, token), compiled, confirmed);
    }

    /// Enforces a generation that the store holds, and has the snapshot follow.
    fn enforce(&self, progress: &mut Progress, (number, token): (u64, Token), compiled: Compiled, confirmed: Moment) {
        self.snapshot.keep(token, Arc::clone(&compiled.document));
        self.policies.swap(progress, (number, token), compiled, confirmed);
        self.sessions.news.tell(crate::sessions::Change::Other);
    }

    /// The last moment at which a generation that was confirmed then may be used.
    pub(crate) fn policy_fresh_until(&self, confirmed: Moment) -> Moment {
        confirmed + self.settings.policy.max_staleness
    }

    pub(crate) fn clusters(&self, seen: impl Fn(&Name) -> bool) -> Vec<ClusterInfo> {
        let (progress, view, now) = (lock(&self.policies.progress), self.policies.cache.view(), clock::now());
        let info = |(name, progress): (&Name, &Progress)| {
            let cluster = view.cluster(name);
            ClusterInfo {
                name: cluster.map_or(name, |cluster| cluster.current().policy.cluster()).clone(),
                generation: cluster.map(|cluster| cluster.current().number),
                digest: cluster.map(|cluster| cluster.current().policy.digest()),
                valid_for_ms: cluster.map(|it| clock::millis(self.policy_fresh_until(it.confirmed()).since(now))),
                rejected: progress.obstacle.as_ref().map(|obstacle| obstacle.cause.clone()),
            }
        };
        let mut clusters: Vec<_> = progress.iter().filter(|(name, _)| seen(name)).map(info).collect();
        clusters.sort_by(|a, b| a.name.cmp(&b.name));
        clusters
    }

    pub(crate) fn set_generation_gauges(&self) {
        let (metrics, now) = (&self.metrics, clock::now());
        let (progress, view) = (lock(&self.policies.progress), self.policies.cache.view());
        [&metrics.generation, &metrics.generation_rows, &metrics.generation_behind]
            .into_iter()
            .for_each(|it| it.clear());
        [&metrics.generation_age_seconds, &metrics.generation_build_seconds].into_iter().for_each(|it| it.clear());
        for (name, progress) in progress.iter() {
            let labels = name.into();
            metrics.generation_behind.get_or_create(&labels).set(progress.obstacle.is_some().into());
            let Some(cluster) = view.cluster(name) else { continue };
            metrics.generation.get_or_create(&labels).set(cluster.current().number as i64);
            metrics.generation_rows.get_or_create(&labels).set(cluster.current().policy.rows() as i64);
            metrics.generation_age_seconds.get_or_create(&labels).set(now.since(cluster.confirmed()).as_secs_f64());
            metrics.generation_build_seconds.get_or_create(&labels).set(progress.build_time.as_secs_f64());
        }
    }
}
