//! A mirror's background tasks: listen to a replica's events, fetch new generations, and notice when data expires.

use std::{sync::Arc, time::Duration};

use tagward_api::{Code, Event, Heartbeat, PolicyState};
use tagward_core::{Generation, Limits, Moment, Name, Policy};
use tokio::{sync::watch, time::sleep};

use super::{
    generations::{PolicyStatus, Relation},
    shared::Shared,
    snapshot::MirroredGeneration,
};
use crate::{
    Error, Events, clock,
    transport::{Replica, Retry},
    wire::{Lenient, MirroredPolicy},
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(2);
const EXPIRY_TICK: Duration = Duration::from_millis(50);
/// After this many late heartbeats in a row, a new stream is opened.
const MAX_LATE_HEARTBEATS: u32 = 5;
/// A replica that has been without its database for this long may lack generations that other replicas have.
const MAX_DATABASE_OUTAGE_MS: u64 = 10_000;
/// The longest wait for a stream to begin.
const OPEN_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest wait for a policy's download to begin, and then for each chunk of it.
const FETCH_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn follow(shared: Arc<Shared>) {
    let (source, sources) = watch::channel(0);
    let expire = async {
        loop {
            sleep(EXPIRY_TICK).await;
            shared.state().expire();
        }
    };
    tokio::join!(shared.listen(source), shared.keep_fetching(sources), expire);
}

fn has_database(policy: &PolicyState) -> bool {
    policy.confirmed_ms_ago.is_some_and(|age| age <= MAX_DATABASE_OUTAGE_MS)
}

impl Shared {
    /// Listens to one replica at a time, and sends that replica's number to `source`.
    ///
    /// It changes replicas only when it must: during a database outage, only the current one may know our sessions.
    async fn listen(&self, source: watch::Sender<usize>) {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some((replica, events)) = self.open_any().await {
                let began = clock::now();
                source.send_if_modified(|number| std::mem::replace(number, replica.number) != replica.number);
                self.state().connect(replica.origin());
                self.record_disconnect(self.read(events, replica).await);
                if clock::now().since(began) > MAX_PAUSE {
                    pause = FIRST_PAUSE;
                } else {
                    replica.prefer_next();
                }
            }
            sleep(clock::jitter(pause)).await;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    fn record_disconnect(&self, error: Error) {
        let before = std::mem::replace(&mut self.state().connected, Err(Some(error.clone())));
        if !matches!(before, Err(Some(_))) {
            tracing::warn!(cluster = %self.cluster, %error, "the mirror is not listening: trying again");
        }
    }

    async fn open(&self, replica: Replica<'_>) -> Result<Events, Error> {
        Events::open(replica, &self.cluster, self.client.0.url_timeout.min(OPEN_TIMEOUT)).await
    }

    async fn open_any(&self) -> Option<(Replica<'_>, Events)> {
        let mut refused = false;
        for replica in self.client.0.replicas() {
            match self.open(replica).await {
                Ok(events) => {
                    replica.prefer();
                    return Some((replica, events));
                }
                Err(error) => {
                    refused |= matches!(error.code(), Some(Code::InvalidKey | Code::Forbidden));
                    self.record_disconnect(error);
                }
            }
        }
        // The service would not answer any question with this key, so the mirror must not either.
        if refused {
            self.state().set_key_rejected(true);
        }
        None
    }

    /// Waits until `wanted` is true and another replica can reach the database, and returns that replica.
    async fn find_replica_with_database(&self, present: Replica<'_>, mut wanted: watch::Receiver<bool>) -> Replica<'_> {
        loop {
            if wanted.wait_for(|wanted| *wanted).await.is_ok() {
                for other in self.client.0.replicas().filter(|other| other.number != present.number) {
                    let Ok(mut events) = self.open(other).await else { continue };
                    if matches!(events.next().await, Ok(Event::Generation(policy)) if has_database(&policy)) {
                        return other;
                    }
                }
            }
            sleep(Duration::from_millis(MAX_DATABASE_OUTAGE_MS)).await;
        }
    }

    /// Applies a stream's events until it ends or a new stream would be better. Returns why it stopped.
    async fn read(&self, mut events: Events, replica: Replica<'_>) -> Error {
        let (has_others, mut late, mut first) = (self.client.0.replicas().len() > 1, 0, true);
        let leave = |cause: &str| Error::Unreachable { origin: replica.origin(), cause: cause.into(), sent: true };
        let (lost_database, wanted) = watch::channel(false);
        let mut better = std::pin::pin!(self.find_replica_with_database(replica, wanted));
        loop {
            let event = tokio::select! {
                event = events.next() => event,
                other = &mut better => {
                    other.prefer();
                    return leave("it has lost the database, and another replica has not");
                }
            };
            let (policy, heartbeat) = match event {
                Ok(Event::Generation(policy)) => (policy, None),
                Ok(Event::Heartbeat(heartbeat)) => (heartbeat.policy, Some(heartbeat)),
                Ok(Event::Session(event)) => {
                    self.state().apply_session_event(event, events.sent);
                    continue;
                }
                Ok(_) => continue,
                Err(error) => return error,
            };
            lost_database.send_replace(!has_database(&policy));
            let relation = self.state().apply_policy_status(PolicyStatus::new(&policy, events.sent), None);
            if relation == Relation::Successor {
                self.outdated.notify_one();
            }
            if std::mem::take(&mut first) && has_others && relation == Relation::Behind {
                replica.prefer_next();
                return leave("it enforces an older generation than the mirror");
            }
            let Some(heartbeat) = heartbeat else { continue };
            late = if self.apply_heartbeat(&heartbeat, events.sent) { late + 1 } else { 0 };
            if late >= MAX_LATE_HEARTBEATS {
                return leave("its events come late");
            }
        }
    }

    /// Closes the sessions that the service no longer has, and returns whether the heartbeat is late. A slow start, a
    /// buffer or the margin for clock drift shortens every time limit, and only a new stream resets that.
    fn apply_heartbeat(&self, heartbeat: &Heartbeat, sent: Moment) -> bool {
        let reported_at = clock::reported_at(sent, heartbeat.policy.elapsed_ms);
        if let Some(age) = heartbeat.sessions_confirmed_ms_ago {
            let closed = self.state().close_unlisted(reported_at - Duration::from_millis(age));
            // Close them at the service too: one that was opened during a database outage may still be written back.
            closed.iter().for_each(|inner| self.outbox.close(Arc::clone(&inner.id)));
        }
        clock::now().since(reported_at) > Duration::from_millis(heartbeat.interval_ms)
    }

    async fn keep_fetching(&self, mut source: watch::Receiver<usize>) {
        let mut pause = FIRST_PAUSE;
        loop {
            while !self.state().is_outdated() {
                pause = FIRST_PAUSE;
                self.outdated.notified().await;
            }
            let number = *source.borrow_and_update();
            let Some(replica) = self.client.0.replicas().find(|replica| replica.number == number) else { return };
            let fetched = tokio::select! {
                fetched = self.fetch(replica, FETCH_TIMEOUT) => fetched,
                _ = source.changed() => continue,
            };
            let before = std::mem::replace(&mut self.state().fetch_error, fetched.clone().err());
            if let (Err(error), None) = (&fetched, before) {
                tracing::warn!(cluster = %self.cluster, %error, "the mirror cannot fetch the new generation yet");
            }
            if fetched != Ok(Relation::Successor) {
                sleep(clock::jitter(pause)).await;
                pause = (pause * 2).min(MAX_PAUSE);
            }
        }
    }

    pub(super) async fn fetch_from_any(&self) -> Result<(), Error> {
        self.client.0.try_replicas(Retry::Always, |replica, timeout| self.fetch(replica, timeout)).await.map(drop)
    }

    async fn fetch(&self, replica: Replica<'_>, timeout: Duration) -> Result<Relation, Error> {
        let (sent, request) = (clock::now(), replica.get_unpooled(&self.cluster, "policy"));
        let (mut response, mut json) = (replica.with_timeout(timeout, replica.send(request)).await?, Vec::new());
        while let Some(chunk) = replica
            .with_timeout(timeout, async { response.chunk().await.map_err(|it| replica.unreachable(it)) })
            .await?
        {
            json.extend_from_slice(&chunk);
        }
        let cluster = self.cluster.clone();
        let compiled = tokio::task::spawn_blocking(move || compile(json, &cluster, sent)).await;
        let (status, mirrored) =
            compiled.unwrap_or_else(|error| Err(error.to_string())).map_err(|it| replica.unreadable(it))?;
        let (generation, relation) =
            (mirrored.generation.number, self.state().apply_policy_status(status, Some(mirrored.into())));
        if relation == Relation::Successor {
            tracing::info!(cluster = %self.cluster, generation, "the mirror enforces a generation");
        }
        Ok(relation)
    }
}

/// Compiles a fetched policy. A matching digest proves that this client read the document exactly as the service did.
fn compile(json: Vec<u8>, cluster: &Name, sent: Moment) -> Result<(PolicyStatus, MirroredGeneration), String> {
    let MirroredPolicy { state: Lenient(state), settings, document } =
        serde_json::from_slice(&json).map_err(|error| format!("the policy cannot be read: {error}"))?;
    drop(json);
    let status = PolicyStatus::new(&state, sent);
    let policy = Policy::compile(&document).map_err(|faults| format!("the policy is invalid: {faults}"))?;
    let named = status.generation.filter(|(_, digest)| *digest == policy.digest() && policy.cluster() == cluster);
    let (number, _) = named.ok_or("the policy is not the one that its digest names")?;
    let mut limits = Limits::NONE;
    (limits.path_depth, limits.segment_bytes) = (settings.path_depth, settings.segment_bytes);
    let generation = Generation { number, policy };
    Ok((status, MirroredGeneration { generation, limits, audit_allowed_reads: settings.audit_allowed_reads }))
}
