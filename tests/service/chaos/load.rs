//! The callers, and what they were told.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    thread,
    time::Duration,
};

use rand::{RngExt as _, SeedableRng as _, rngs::SmallRng};
use serde_json::{Value, json};
use tagward_testbed::{Api, PASSWORD, Replica, Reply, Site, eventually};

use crate::rig::{SECURED, signed};

pub(super) const SCOPES: [&str; 5] = [SECURED, "uns/a", "uns/b", "uns/c", "uns/d"];
pub(super) const ALL_SCOPES: u32 = 31;
/// How the comment begins of a signed write whose caller does not wait.
pub(super) const UNHEARD: &str = "unheard";

/// The generation `variant` allows the scopes whose bits are set in it, and says which variant it is.
pub(super) fn policy(variant: u32) -> String {
    let scopes = (0..).zip(SCOPES).filter(|(bit, _)| variant >> bit & 1 == 1).map(|(_, scope)| scope.to_owned());
    let grant = |at| format!("to: 'group:operators', at: {at}, allow: [Read, Write]");
    let grants: Vec<String> = scopes.chain([format!("uns/variant/{variant}")]).map(grant).collect();
    let grants = crate::policy(&grants.iter().map(String::as_str).collect::<Vec<_>>());
    format!("{grants}nodes: [{{at: {SECURED}, classification: SecuredWrite}}]\n")
}

pub(super) struct Answer {
    /// The caller's seed and the replica's process id. The answers of such a pair are in order.
    pub(super) between: (u64, u32),
    pub(super) request: Value,
    pub(super) answer: Value,
}

#[derive(Default)]
pub(super) struct Told {
    pub(super) answers: Vec<Answer>,
    /// Each variant that was acknowledged, with the answer.
    pub(super) installs: Vec<(u32, Value)>,
}

pub(super) struct Load<'a> {
    site: &'a Site,
    /// The replicas that run, with their process ids.
    balancer: Mutex<BTreeMap<&'static str, (Api, u32)>>,
    pub(super) told: Mutex<Told>,
    /// The one that was opened last.
    session: Mutex<String>,
    installs: AtomicU32,
    done: AtomicBool,
}

/// Ends the load also when the test fails.
pub(super) struct Ending<'a>(pub(super) &'a Load<'a>);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.done.store(true, Ordering::Relaxed);
    }
}

fn sign_in() -> String {
    json!({ "cluster": "plant", "user": "alice", "password": PASSWORD }).to_string()
}

fn either(random: &mut SmallRng) -> &'static str {
    ["a", "b"][random.random_range(0..2)]
}

impl<'a> Load<'a> {
    pub(super) fn new(site: &'a Site) -> Self {
        let (balancer, told, done) = Default::default();
        Self { site, balancer, told, session: Mutex::new("none yet".into()), installs: 1.into(), done }
    }

    pub(super) fn add(&self, host: &'static str, replica: &Replica) {
        self.balancer.lock().unwrap().insert(host, (replica.gateway.clone(), replica.pid()));
    }

    pub(super) fn remove(&self, host: &str) {
        self.balancer.lock().unwrap().remove(host);
    }

    /// A fault may leave a request without an answer, or with a 503, and with nothing else. Gives the answer and who
    /// gave it. The caller hangs up after `patience`.
    fn post(&self, host: &str, path: &str, body: String, patience: Option<Duration>) -> Option<(Value, u32)> {
        let (api, process) = self.balancer.lock().unwrap().get(host)?.clone();
        let key = if path.ends_with("/generations") { &self.site.admin } else { &self.site.gateway };
        let mut request = api.with_key(key).request("POST", path).header("content-type", "application/json").body(body);
        if let Some(patience) = patience {
            request = request.timeout(patience);
        }
        let reply = Reply::try_of(request).ok()?;
        assert!(matches!(reply.status, 200 | 201 | 503), "{path}: {reply:?}");
        (reply.status != 503).then_some((reply.json, process))
    }

    fn rounds(&self, pause: Duration) -> impl Iterator<Item = u64> {
        (0..).inspect(move |_| thread::sleep(pause)).take_while(|_| !self.done.load(Ordering::Relaxed))
    }

    /// Reads and signs writes on either replica, until the load ends.
    pub(super) fn ask(&self, seed: u64) {
        let (mut random, mut session) = (SmallRng::seed_from_u64(seed), String::from("none yet"));
        for number in self.rounds(Duration::from_millis(5)) {
            let request = match SCOPES[random.random_range(0..SCOPES.len())] {
                SECURED => signed(&session, &format!("{seed}.{number}")),
                scope => json!({ "session": session, "operation": "Read", "scope": scope }),
            };
            let posted = self.post(either(&mut random), "/v1/authorize", request.to_string(), None);
            let Some((answer, process)) = posted else { continue };
            if answer["reason"] == "unknown_session"
                && let Some((opened, _)) = self.post(either(&mut random), "/v1/sessions", sign_in(), None)
            {
                session = opened["id"].as_str().unwrap().to_owned();
                self.session.lock().unwrap().clone_from(&session);
            }
            self.told.lock().unwrap().answers.push(Answer { between: (seed, process), request, answer });
        }
    }

    /// Signs in and signs writes with the right password, but hangs up within milliseconds, until the load ends. If that
    /// counted as a wrong password, the other callers would get 429.
    pub(super) fn hang_up(&self, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        for number in self.rounds(Duration::from_millis(150)) {
            let (path, body) = match random.random() {
                true => ("/v1/sessions", sign_in()),
                false => {
                    ("/v1/authorize", signed(&self.session.lock().unwrap(), &format!("{UNHEARD}.{number}")).to_string())
                }
            };
            let patience = Duration::from_millis(random.random_range(1..20));
            self.post(either(&mut random), path, body, Some(patience));
        }
    }

    /// Installs a policy that was never installed before. `scopes` has the bits of those that it allows.
    pub(super) fn install(&self, host: &str, scopes: u32) -> Option<Value> {
        let variant = self.installs.fetch_add(1, Ordering::Relaxed) << SCOPES.len() | scopes;
        let (installed, _) = self.post(host, "/v1/clusters/plant/generations", policy(variant), None)?;
        self.told.lock().unwrap().installs.push((variant, installed.clone()));
        Some(installed)
    }

    /// Installs a policy that allows everything, and waits until this host has allowed a signed write under it. Gives
    /// its digest.
    pub(super) fn work(&self, host: &str) -> Value {
        let (mut session, mut digest) = (None, Value::Null);
        eventually("an install is acknowledged and a signed write is allowed under it", || {
            session = session.take().or_else(|| self.post(host, "/v1/sessions", sign_in(), None));
            let Some(((opened, _), installed)) = session.as_ref().zip(self.install(host, ALL_SCOPES)) else {
                return false;
            };
            digest = installed["digest"].clone();
            let request = signed(opened["id"].as_str().unwrap(), digest.as_str().unwrap());
            let Some((answer, process)) = self.post(host, "/v1/authorize", request.to_string(), None) else {
                return false;
            };
            session.take_if(|_| answer["reason"] == "unknown_session");
            let allowed = answer["verdict"] == "Allow" && answer["stamp"]["digest"] == digest;
            self.told.lock().unwrap().answers.push(Answer { between: (u64::MAX, process), request, answer });
            allowed
        });
        digest
    }
}
