//! A mirror's background work: listening to some replica, fetching new generations, and noticing bounds run out.

use std::{sync::Arc, time::Duration};

use reqwest::Method;
use tagward_api::{Code, Event, Heartbeat, MirroredPolicy};
use tagward_core::{Generation, Limits, Moment, Name, Policy};
use tokio::{sync::watch, time::sleep};

use super::{
    Shared,
    lineage::{Claim, Relation},
    lock,
    standing::Mirrored,
};
use crate::{
    Error, Events, clock,
    transport::{Repeat, Replica},
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const EXPIRY_TICK: Duration = Duration::from_millis(50);
/// After so many poor heartbeats in a row, another stream is tried.
const POOR_HEARTBEATS: u32 = 5;
/// A replica whose database has been away for this long may be missing generations that others have.
const OUT_OF_TOUCH_MS: u64 = 10_000;
/// How long the largest policy may take to begin, or may stall.
const FETCH_PATIENCE: Duration = Duration::from_secs(60);

pub(super) async fn follow(shared: Arc<Shared>) {
    let (source, sources) = watch::channel(0);
    let expire = async {
        loop {
            sleep(EXPIRY_TICK).await;
            lock(&shared.state).expire();
        }
    };
    tokio::join!(shared.listen(source), shared.keep_fetching(sources), expire);
}

impl Shared {
    /// `source` is told the number of the replica that is listened to.
    async fn listen(&self, source: watch::Sender<usize>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let (began, mut accepted, mut refused) = (clock::now(), false, false);
            for replica in self.client.0.replicas() {
                let ended = match Events::open(replica, &self.cluster, self.client.0.share).await {
                    Ok(events) => {
                        accepted = true;
                        source.send_if_modified(|number| std::mem::replace(number, replica.number) != replica.number);
                        lock(&self.state).connect(replica.origin());
                        self.read(events, replica).await
                    }
                    Err(error) => error,
                };
                refused |= matches!(ended.code(), Some(Code::InvalidKey | Code::Forbidden));
                replica.pass_over();
                let before = std::mem::replace(&mut lock(&self.state).connected, Err(Some(ended.clone())));
                if !matches!(before, Err(Some(_))) {
                    tracing::warn!(cluster = %self.cluster, error = %ended, "the mirror is not listening: trying again");
                }
            }
            // The service would answer no question with this key either.
            if refused && !accepted {
                lock(&self.state).lock_out(true);
            }
            let lasted = accepted && clock::now().since(began) > LONGEST_PAUSE;
            pause = if lasted { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
            sleep(clock::jitter(pause)).await;
        }
    }

    /// Takes up a stream's events, until it ends or another would serve better.
    async fn read(&self, mut events: Events, replica: Replica<'_>) -> Error {
        let (has_others, mut poor, mut first) = (self.client.0.replicas().len() > 1, 0, true);
        let leave = |cause: &str| Error::Unreachable { origin: replica.origin(), cause: cause.into(), sent: true };
        loop {
            let (policy, heartbeat) = match events.next().await {
                Ok(Event::Generation(policy)) => (policy, None),
                Ok(Event::Heartbeat(heartbeat)) => (heartbeat.policy, Some(heartbeat)),
                Ok(Event::Session(event)) => {
                    lock(&self.state).hear_of_session(event, events.sent);
                    continue;
                }
                Ok(_) => continue,
                Err(error) => return error,
            };
            let relation = lock(&self.state).hear_of_policy(Claim::new(&policy, events.sent), None);
            if relation == Relation::Successor {
                self.outdated.notify_one();
            }
            let behind = has_others && relation == Relation::Behind;
            if std::mem::take(&mut first) && behind {
                return leave("it enforces an older generation than the mirror");
            }
            let Some(heartbeat) = heartbeat else { continue };
            let late = self.take_heartbeat(&heartbeat, events.sent);
            let out_of_touch = has_others && policy.confirmed_ms_ago.is_none_or(|age| age > OUT_OF_TOUCH_MS);
            poor = if late || behind || out_of_touch { poor + 1 } else { 0 };
            if poor >= POOR_HEARTBEATS {
                return leave(if late { "its events come late" } else { "it lags behind the database" });
            }
        }
    }

    /// Says whether it came so late that a new stream would give more of each bound: through a slow start, a buffer,
    /// or the allowance for the clocks' drift.
    fn take_heartbeat(&self, heartbeat: &Heartbeat, sent: Moment) -> bool {
        let anchor = clock::anchor(sent, heartbeat.policy.elapsed_ms);
        if let Some(age) = heartbeat.sessions_confirmed_ms_ago {
            let closed = lock(&self.state).close_unlisted(anchor - Duration::from_millis(age));
            // One that a replica opened without its database may turn up there yet.
            closed.iter().for_each(|seat| self.outbox.close(Arc::clone(&seat.id)));
        }
        clock::now().since(anchor) > Duration::from_millis(heartbeat.interval_ms)
    }

    async fn keep_fetching(&self, mut source: watch::Receiver<usize>) {
        let mut pause = FIRST_PAUSE;
        loop {
            while !lock(&self.state).is_outdated() {
                pause = FIRST_PAUSE;
                self.outdated.notified().await;
            }
            let number = *source.borrow_and_update();
            let Some(replica) = self.client.0.replicas().find(|replica| replica.number == number) else { return };
            let fetched = tokio::select! {
                fetched = self.fetch(replica, FETCH_PATIENCE) => fetched,
                _ = source.changed() => continue,
            };
            let before = std::mem::replace(&mut lock(&self.state).fetch_error, fetched.clone().err());
            if let (Err(error), None) = (&fetched, before) {
                tracing::warn!(cluster = %self.cluster, %error, "the mirror cannot fetch the new generation yet");
            }
            if fetched != Ok(Relation::Successor) {
                sleep(clock::jitter(pause)).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    pub(super) async fn fetch_from_any(&self) -> Result<(), Error> {
        self.client.0.some_replica(Repeat::Freely, |replica, patience| self.fetch(replica, patience)).await.map(drop)
    }

    async fn fetch(&self, replica: Replica<'_>, patience: Duration) -> Result<Relation, Error> {
        let (sent, request) =
            (clock::now(), replica.request(Method::GET, &["clusters", self.cluster.as_str(), "policy"]));
        let (mut response, mut json) = (replica.within(patience, replica.send(request)).await?, Vec::new());
        while let Some(chunk) =
            replica.within(patience, async { response.chunk().await.map_err(|it| replica.lost(it)) }).await?
        {
            json.extend_from_slice(&chunk);
        }
        let cluster = self.cluster.clone();
        let compiled = tokio::task::spawn_blocking(move || compile(json, &cluster, sent)).await;
        let (claim, mirrored) =
            compiled.unwrap_or_else(|error| Err(error.to_string())).map_err(|it| replica.unreadable(it))?;
        let (generation, relation) =
            (mirrored.generation.number, lock(&self.state).hear_of_policy(claim, Some(mirrored.into())));
        if relation == Relation::Successor {
            tracing::info!(cluster = %self.cluster, generation, "the mirror enforces a generation");
        }
        Ok(relation)
    }
}

/// The digest shows that this build understood all of the document, and as the service did.
fn compile(json: Vec<u8>, cluster: &Name, sent: Moment) -> Result<(Claim, Mirrored), String> {
    let MirroredPolicy { state, settings, document }: MirroredPolicy =
        serde_json::from_slice(&json).map_err(|error| format!("the policy cannot be read: {error}"))?;
    drop(json);
    let claim = Claim::new(&state, sent);
    let policy = Policy::compile(&document).map_err(|faults| format!("the policy is invalid: {faults}"))?;
    let named = claim.generation.filter(|(_, digest)| *digest == policy.digest() && policy.cluster() == cluster);
    let (number, _) = named.ok_or("the policy is not the one that its digest names")?;
    let mut limits = Limits::NONE;
    (limits.path_depth, limits.segment_bytes) = (settings.path_depth, settings.segment_bytes);
    let generation = Generation { number, policy };
    Ok((claim, Mirrored { generation, limits, audit_allowed_reads: settings.audit_allowed_reads }))
}
