//! One gateway's event stream.
//!
//! Events are not queued. A stream remembers what it has told, and whenever its listener can take more, it tells how
//! the present differs from that. So a slow listener skips states, but never ends on a wrong one.

mod roster;

use std::{sync::Arc, time::Duration};

use tagward_api::{Event, Heartbeat, PolicyState};
use tagward_core::{Digest, Moment, Name, Reason};
use tagward_store::Key;

use self::roster::Roster;
use crate::{clock, service::Service};

const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// Nothing announces that time has run out, so a stream looks at least this often.
const LONGEST_TICK: Duration = Duration::from_millis(500);
/// How long a new stream waits for a poll, so that what it tells first is not older than its request.
const CATCH_UP: Duration = Duration::from_millis(500);
const CHUNK_BYTES: usize = 32 << 10;

/// Rounded up, so that nothing seems to have been confirmed later than it was.
fn age_ms(then: Moment, now: Moment) -> u64 {
    clock::millis(now.since(then)).saturating_add(1)
}

impl Service {
    /// How a cluster's policy stands, for a request that arrived at `began`.
    pub(crate) fn policy_state(&self, cluster: &Name, began: Moment) -> PolicyState {
        let (status, view) = (self.link.status(), self.policies.cache.view());
        let held = view.cluster(cluster);
        // A cluster whose generation is being loaded, or was rejected, is not one that the store lacks.
        let lacking = || status.online_since.is_some() && self.clusters(|name| name == cluster).is_empty();
        let confirmed = held.map(|held| held.confirmed()).or_else(|| status.confirmed.filter(|_| lacking()));
        let (fresh_until, now) = (held.map(|held| self.policy_fresh_until(held.confirmed())), clock::now());
        PolicyState {
            generation: held.map(|held| held.current().number),
            digest: held.map(|held| held.current().policy.digest()),
            refusal: fresh_until.map_or(Some(Reason::NoPolicy), |until| (now > until).then_some(Reason::PolicyStale)),
            valid_for_ms: fresh_until.map_or(0, |until| clock::millis(until.since(now))),
            confirmed_ms_ago: confirmed.map(|confirmed| age_ms(confirmed, now)),
            elapsed_ms: clock::millis(now.since(began)),
        }
    }
}

pub(crate) struct Stream {
    service: Arc<Service>,
    key: Arc<Key>,
    cluster: Name,
    began: Moment,
    interval: Duration,
    roster: Roster,
    told: Option<(Option<u64>, Option<Digest>, Option<Reason>)>,
    last_heartbeat: Option<Moment>,
    /// Whether all that the last look found has been told.
    resting: bool,
}

fn write(chunk: &mut Vec<u8>, event: &Event) -> Option<()> {
    chunk.extend(["event: ", event.name(), "\ndata: "].into_iter().flat_map(str::bytes));
    serde_json::to_writer(&mut *chunk, event).ok()?;
    chunk.extend_from_slice(b"\n\n");
    Some(())
}

impl Stream {
    pub(crate) async fn open(service: Arc<Service>, key: Arc<Key>, cluster: Name) -> Self {
        let (began, settings) = (clock::now(), &service.settings);
        let bounds = [settings.sessions.max_staleness, settings.sessions.idle_expiry, settings.policy.max_staleness];
        let interval = bounds.into_iter().fold(LONGEST_INTERVAL, |least, it| least.min(it / 8)).max(SHORTEST_INTERVAL);
        if service.link.is_online() {
            service.link.catch_up(CATCH_UP).await;
        }
        let mut roster = Roster::new(Arc::clone(&service), key.name.clone(), cluster.clone());
        roster.look();
        Self { service, key, cluster, began, interval, roster, told: None, last_heartbeat: None, resting: false }
    }

    /// The next few events, or nothing once the key is revoked or the service closes.
    pub(crate) async fn next(&mut self) -> Option<Vec<u8>> {
        let closing = self.service.closing.child_token();
        loop {
            if self.resting {
                let due = self.last_heartbeat.unwrap_or(self.began) + self.interval;
                closing.run_until_cancelled(self.roster.wait(due.since(clock::now()).min(LONGEST_TICK))).await?;
                self.roster.look();
            }
            let key = self.service.keys.get(&self.key.hash);
            key.filter(|key| key.covers(&self.cluster) && !closing.is_cancelled())?;
            let chunk = self.tell()?;
            if !chunk.is_empty() {
                return Some(chunk);
            }
        }
    }

    fn tell(&mut self) -> Option<Vec<u8>> {
        let (mut chunk, policy) = (Vec::new(), self.service.policy_state(&self.cluster, self.began));
        // Taken after the policy's, so that an age which is counted back from `elapsed_ms` errs on the early side.
        let now = clock::now();
        let state = (policy.generation, policy.digest, policy.refusal);
        if self.told.replace(state) != Some(state) {
            write(&mut chunk, &Event::Generation(policy))?;
        }
        self.resting = false;
        while let Some(event) = self.roster.next_event(self.began) {
            write(&mut chunk, &Event::Session(event))?;
            if chunk.len() >= CHUNK_BYTES {
                return Some(chunk);
            }
        }
        self.resting = true;
        // The first one ends the present state, so it waits a while for sessions that are being read from the store.
        let first = self.last_heartbeat.is_none() && !self.roster.is_loading();
        if first || now >= self.last_heartbeat.unwrap_or(self.began) + self.interval {
            self.last_heartbeat = Some(now);
            let heartbeat = Heartbeat {
                policy,
                interval_ms: clock::millis(self.interval),
                sessions_confirmed_ms_ago: self.roster.confirmed().map(|confirmed| age_ms(confirmed, now)),
            };
            write(&mut chunk, &Event::Heartbeat(heartbeat))?;
        }
        Some(chunk)
    }
}
