//! Brings each cluster to the generation that the store holds as its latest.

use std::sync::Arc;

use tagward_core::{Moment, Name};
use tagward_store::{Error, Head, Token};
use tokio::{runtime::Handle, sync::Semaphore};

use super::{Compiled, Obstacle};
use crate::service::{Service, lock, off_thread};

/// A load holds a whole document and a connection. Two let a small cluster pass a large one.
static LOADS: Semaphore = Semaphore::const_new(2);

impl Service {
    /// Takes up the heads of a poll that began then. Says whether each is now enforced, or known not to load.
    pub(crate) fn follow_heads(self: &Arc<Self>, heads: &[Head], began: Moment) -> bool {
        let mut clusters = lock(&self.policies.progress);
        clusters.retain(|name, progress| {
            let kept =
                progress.loading || progress.swapped > Some(began) || heads.iter().any(|head| head.cluster == *name);
            if !kept {
                self.rewound(name, 0);
                self.policies.cache.invalidate(name);
                self.snapshot.outdated();
            }
            kept
        });
        let mut settled = true;
        for head in heads {
            let progress = clusters.entry(head.cluster.clone()).or_default();
            let rejected = progress.obstacle.as_ref().is_some_and(|obstacle| obstacle.token == Some(head.token));
            if progress.token == Some(head.token) {
                self.policies.cache.confirm(&head.cluster, head.number, began);
                progress.obstacle = None;
            } else if !rejected && progress.swapped <= Some(began) {
                // A steady flow of new generations must not keep a replica from ever being ready.
                settled &= progress.obstacle.is_some() || progress.from_store;
                if !std::mem::replace(&mut progress.loading, true) {
                    tokio::spawn(Arc::clone(self).load(head.clone(), began));
                }
            }
        }
        settled
    }

    fn rewound(&self, cluster: &Name, latest: u64) {
        if let Some(enforced) = self.policies.current_number(cluster).filter(|enforced| *enforced >= latest) {
            self.metrics.database_rewinds.inc();
            let what =
                "the database no longer holds the generation enforced, as after a restore: following the database";
            tracing::error!(?cluster, enforced, latest, "{what}");
        }
    }

    async fn load(self: Arc<Self>, head: Head, seen: Moment) {
        let loaded = self.read(&head).await;
        let mut clusters = lock(&self.policies.progress);
        let progress = clusters.entry(head.cluster.clone()).or_default();
        progress.loading = false;
        match loaded {
            // An install on this replica came between. The next poll tells which of the two is the latest.
            _ if progress.swapped > Some(seen) => {}
            Ok((token, compiled)) => {
                self.rewound(&head.cluster, head.number);
                self.enforce(progress, (head.number, token), compiled, seen);
                progress.from_store = true;
            }
            Err(None) => return,
            Err(Some(obstacle)) => {
                let (permanent, cause) = (obstacle.token.is_some(), &obstacle.cause);
                if permanent || progress.obstacle.is_none() {
                    self.metrics.generations_rejected.inc();
                    let what = "rejecting a generation: the last good one serves on, and begins to age";
                    tracing::error!(cluster = ?head.cluster, generation = head.number, ?cause, "{what}");
                }
                progress.obstacle = Some(obstacle);
                if !permanent {
                    return;
                }
            }
        }
        self.link.nudge();
    }

    /// There is no obstacle in a database that is merely away.
    async fn read(self: &Arc<Self>, head: &Head) -> Result<(Token, Compiled), Option<Obstacle>> {
        let _turn = LOADS.acquire().await;
        let obstacle =
            |permanent: bool, cause: String| Some(Obstacle { token: permanent.then_some(head.token), cause });
        // Taking a million rows off the socket is work too, so it has a thread of its own.
        let (service, cluster, number) = (Arc::clone(self), head.cluster.clone(), head.number);
        let load = move || Handle::current().block_on(service.query("load", service.store.load(&cluster, number)));
        let generation = match off_thread(load).await.map_err(|problem| obstacle(false, problem.detail))? {
            Ok(generation) => generation,
            Err(error @ (Error::Unavailable(_) | Error::NotFound(_))) => {
                tracing::warn!(cluster = ?head.cluster, generation = head.number, %error, "cannot load a generation yet");
                return Err(None);
            }
            Err(error) => return Err(obstacle(matches!(error, Error::Unreadable { .. }), error.to_string())),
        };
        let invalid = |cause: String| obstacle(true, format!("generation {} is invalid: {cause}", head.number));
        if generation.document.cluster != head.cluster {
            return Err(invalid("it is filed under another cluster than it names".into()));
        }
        let compiled = off_thread(move || Compiled::new(generation.document.into())).await;
        let compiled = compiled.map_err(|problem| invalid(problem.detail))?;
        Ok((generation.token, compiled.map_err(|faults| invalid(faults.to_string()))?))
    }
}
