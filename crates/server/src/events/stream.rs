//! Opens a gateway's event stream, and writes its events and heartbeats.

use std::{sync::Arc, time::Duration};

use tagward_api::{Event, Heartbeat};
use tagward_core::{Digest, Moment, Name, Reason};
use tagward_store::Key;
use tokio_util::sync::CancellationToken;

use super::tracker::SessionTracker;
use crate::{
    changes::ChangeBus, clock, database::Database, keys::KeyRing, policies::PolicyRegistry, resources::Resources,
    sessions::Sessions,
};

const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// No change is published when a staleness bound runs out, so a stream checks at least this often.
const LONGEST_TICK: Duration = Duration::from_millis(500);
/// How long a new stream waits for a poll, so that its first events are not older than its request.
const CATCH_UP: Duration = Duration::from_millis(500);
const CHUNK_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(crate) struct EventStreams {
    /// The time between heartbeats.
    interval: Duration,
    policies: Arc<PolicyRegistry>,
    sessions: Sessions,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
    changes: ChangeBus,
    shutdown: CancellationToken,
}

impl EventStreams {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>, sessions: Sessions) -> Self {
        let Resources { settings, database, keys, changes, shutdown, .. } = from.clone();
        let bounds = [settings.sessions.max_staleness, settings.sessions.idle_expiry, settings.policy.max_staleness];
        let interval = bounds.into_iter().fold(LONGEST_INTERVAL, |least, it| least.min(it / 8)).max(SHORTEST_INTERVAL);
        Self { interval, policies, sessions, database, keys, changes, shutdown }
    }

    pub(crate) async fn open(&self, key: Arc<Key>, cluster: Name) -> Stream {
        let began = clock::now();
        if self.database.is_online() {
            self.database.catch_up_within(CATCH_UP).await;
        }
        let (sessions, database, changes) = (self.sessions.clone(), self.database.clone(), self.changes.subscribe());
        let mut sessions = SessionTracker::new(sessions, database, changes, key.name.clone(), cluster.clone());
        sessions.scan();
        Stream {
            source: self.clone(),
            key,
            cluster,
            began,
            sessions,
            sent: None,
            last_heartbeat: None,
            caught_up: false,
            heartbeat_deferred: false,
        }
    }
}

pub(crate) struct Stream {
    source: EventStreams,
    key: Arc<Key>,
    cluster: Name,
    began: Moment,
    sessions: SessionTracker,
    /// The generation's number, digest and refusal that were last sent.
    sent: Option<(Option<u64>, Option<Digest>, Option<Reason>)>,
    last_heartbeat: Option<Moment>,
    /// Whether all that the last scan found has been sent.
    caught_up: bool,
    /// Whether the heartbeat that is due has already waited for a new scan.
    heartbeat_deferred: bool,
}

fn write(chunk: &mut Vec<u8>, event: &Event) -> Option<()> {
    chunk.extend(["event: ", event.name(), "\ndata: "].into_iter().flat_map(str::bytes));
    serde_json::to_writer(&mut *chunk, event).ok()?;
    chunk.extend_from_slice(b"\n\n");
    Some(())
}

impl Stream {
    /// The next few events, or `None` once the key is revoked or the replica shuts down.
    pub(crate) async fn next(&mut self) -> Option<Vec<u8>> {
        let shutdown = self.source.shutdown.child_token();
        loop {
            if self.caught_up {
                let timeout = self.heartbeat_due().since(clock::now()).min(LONGEST_TICK);
                shutdown.run_until_cancelled(self.sessions.wait(timeout)).await?;
                self.sessions.scan();
            }
            self.source.keys.get(&self.key.hash).filter(|key| key.covers(&self.cluster) && !shutdown.is_cancelled())?;
            let chunk = self.next_chunk()?;
            if !chunk.is_empty() {
                return Some(chunk);
            }
        }
    }

    fn heartbeat_due(&self) -> Moment {
        self.last_heartbeat.unwrap_or(self.began) + self.source.interval
    }

    fn next_chunk(&mut self) -> Option<Vec<u8>> {
        let (mut chunk, policy) = (Vec::new(), self.source.policies.state(&self.cluster, self.began));
        // Read after the policy's state, so that an age counted back from its `elapsed_ms` is never too young.
        let now = clock::now();
        let state = (policy.generation, policy.digest, policy.refusal);
        if self.sent.replace(state) != Some(state) {
            write(&mut chunk, &Event::Generation(policy))?;
        }
        let had_backlog = !std::mem::replace(&mut self.caught_up, false) && self.last_heartbeat.is_some();
        while let Some(event) = self.sessions.next_event(self.began) {
            write(&mut chunk, &Event::Session(event))?;
            if chunk.len() >= CHUNK_BYTES {
                return Some(chunk);
            }
        }
        self.caught_up = true;
        // The first heartbeat marks the end of the initial state, so it waits for sessions that are still being read.
        let first = self.last_heartbeat.is_none() && !self.sessions.is_loading();
        if first || now >= self.heartbeat_due() {
            // The last scan is as old as the backlog, so the changes since then are sent first. That happens only once
            // for each heartbeat, or constant changes would keep a slow gateway from ever getting one.
            if had_backlog && !std::mem::replace(&mut self.heartbeat_deferred, true) {
                return Some(chunk);
            }
            (self.last_heartbeat, self.heartbeat_deferred) = (Some(now), false);
            let heartbeat = Heartbeat {
                policy,
                interval_ms: clock::millis(self.source.interval),
                sessions_confirmed_ms_ago: self.sessions.confirmed().map(|confirmed| clock::age_millis(confirmed, now)),
            };
            write(&mut chunk, &Event::Heartbeat(heartbeat))?;
        }
        Some(chunk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, name};

    #[tokio::test]
    async fn a_stream_sends_the_present_state_and_then_changes_until_its_key_is_revoked() {
        let fixture = Fixture::with_policy().await;
        let (session, _polls) = (fixture.open("s").await, fixture.answer_polls());
        let streams = EventStreams::new(&fixture.resources, fixture.policies.clone(), fixture.sessions.clone());
        let mut stream = streams.open(fixture.key.clone(), name("plant")).await;
        let mut next = async || stream.next().await.map(|chunk| String::from_utf8(chunk).unwrap());
        let first = next().await.unwrap();
        let events = first.lines().filter_map(|line| line.strip_prefix("event: "));
        assert_eq!(Vec::from_iter(events), ["generation", "session", "heartbeat"]);
        fixture.sessions.writer.close(&session).await.unwrap();
        assert!(next().await.unwrap().contains(r#""state":"closed""#));
        fixture.resources.keys.replace(Vec::new());
        assert_eq!(next().await, None);
    }

    #[tokio::test]
    async fn a_heartbeat_after_a_backlog_follows_the_changes_that_came_during_it() {
        let fixture = Fixture::with_policy().await;
        let (first, _polls) = (fixture.open("first").await, fixture.answer_polls());
        let streams = EventStreams::new(&fixture.resources, fixture.policies.clone(), fixture.sessions.clone());
        let mut stream = streams.open(fixture.key.clone(), name("plant")).await;
        stream.next().await.unwrap();
        let large = serde_json::json!({"cluster": "plant", "channel": {"endpoint": "e".repeat(15_000)}});
        for _ in 0..4 {
            fixture.sessions.opener.open(&fixture.key, crate::testing::from_json(large.clone())).await.unwrap();
        }
        assert!(stream.next().await.unwrap().len() >= CHUNK_BYTES);
        // While the gateway is not reading, a session closes and a heartbeat falls due.
        fixture.sessions.writer.close(&first).await.unwrap();
        stream.last_heartbeat = Some(clock::now() - LONGEST_INTERVAL);
        let mut text = String::new();
        while !text.contains("event: heartbeat") {
            text.push_str(str::from_utf8(&stream.next().await.unwrap()).unwrap());
        }
        assert!(text.contains(r#""state":"closed""#));
    }
}
