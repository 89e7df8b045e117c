//! A mirror's background work: listening to some replica, fetching new generations, and noticing bounds run out.

use std::{sync::Arc, time::Duration};

use tagward_api::{Code, Event, Heartbeat, MirroredPolicy, PolicyState};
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
/// After so many late heartbeats in a row, a new stream is opened.
const LATE_HEARTBEATS: u32 = 5;
/// A replica whose database has been away for this long may be missing generations that others have.
const OUT_OF_TOUCH_MS: u64 = 10_000;
/// The longest wait for a stream to begin.
const OPEN_PATIENCE: Duration = Duration::from_secs(5);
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

fn is_in_touch(policy: &PolicyState) -> bool {
    policy.confirmed_ms_ago.is_some_and(|age| age <= OUT_OF_TOUCH_MS)
}

impl Shared {
    /// `source` is told the number of the replica that is listened to.
    ///
    /// It leaves a replica only for a reason: while the database is away, that one alone may hold the sessions.
    async fn listen(&self, source: watch::Sender<usize>) {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some((replica, events)) = self.open_any().await {
                let began = clock::now();
                source.send_if_modified(|number| std::mem::replace(number, replica.number) != replica.number);
                lock(&self.state).connect(replica.origin());
                self.note_loss(self.read(events, replica).await);
                if clock::now().since(began) > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                } else {
                    replica.pass_over();
                }
            }
            sleep(clock::jitter(pause)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    fn note_loss(&self, error: Error) {
        let before = std::mem::replace(&mut lock(&self.state).connected, Err(Some(error.clone())));
        if !matches!(before, Err(Some(_))) {
            tracing::warn!(cluster = %self.cluster, %error, "the mirror is not listening: trying again");
        }
    }

    async fn open(&self, replica: Replica<'_>) -> Result<Events, Error> {
        Events::open(replica, &self.cluster, self.client.0.share.min(OPEN_PATIENCE)).await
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
                    self.note_loss(error);
                }
            }
        }
        // The service would answer no question with this key either.
        if refused {
            lock(&self.state).lock_out(true);
        }
        None
    }

    /// Waits until `wanted` says so, and another replica has the database.
    async fn find_better(&self, present: Replica<'_>, mut wanted: watch::Receiver<bool>) -> Replica<'_> {
        loop {
            if wanted.wait_for(|wanted| *wanted).await.is_ok() {
                for other in self.client.0.replicas().filter(|other| other.number != present.number) {
                    let Ok(mut events) = self.open(other).await else { continue };
                    if matches!(events.next().await, Ok(Event::Generation(policy)) if is_in_touch(&policy)) {
                        return other;
                    }
                }
            }
            sleep(Duration::from_millis(OUT_OF_TOUCH_MS)).await;
        }
    }

    /// Takes up a stream's events, until it ends or another would serve better.
    async fn read(&self, mut events: Events, replica: Replica<'_>) -> Error {
        let (has_others, mut poor, mut first) = (self.client.0.replicas().len() > 1, 0, true);
        let leave = |cause: &str| Error::Unreachable { origin: replica.origin(), cause: cause.into(), sent: true };
        let (out_of_touch, wanted) = watch::channel(false);
        let mut better = std::pin::pin!(self.find_better(replica, wanted));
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
                    lock(&self.state).hear_of_session(event, events.sent);
                    continue;
                }
                Ok(_) => continue,
                Err(error) => return error,
            };
            out_of_touch.send_replace(!is_in_touch(&policy));
            let relation = lock(&self.state).hear_of_policy(Claim::new(&policy, events.sent), None);
            if relation == Relation::Successor {
                self.outdated.notify_one();
            }
            if std::mem::take(&mut first) && has_others && relation == Relation::Behind {
                replica.pass_over();
                return leave("it enforces an older generation than the mirror");
            }
            let Some(heartbeat) = heartbeat else { continue };
            poor = if self.take_heartbeat(&heartbeat, events.sent) { poor + 1 } else { 0 };
            if poor >= LATE_HEARTBEATS {
                return leave("its events come late");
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
        let (sent, request) = (clock::now(), replica.follow(&self.cluster, "policy"));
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
