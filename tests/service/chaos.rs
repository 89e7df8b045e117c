//! Two replicas under load, through a seeded series of faults and installs. `TAGWARD_SEED` picks another series, and
//! `TAGWARD_SOAK` multiplies its length.

use std::{
    collections::HashMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use rand::{RngExt as _, SeedableRng as _, rngs::SmallRng};
use serde_json::{Value, json};
use tagward_testbed::{Api, PASSWORD, Postgres, Proxy, Replica, Reply, eventually};

use crate::{
    machine::Machine,
    rig::{Rig, SECURED, await_generation, signed, soak},
};

const STEPS: usize = 40;
const SETTINGS: &str = "sessions.max_staleness = '2s'\npolicy.max_staleness = '3s'\ndatabase.poll_interval = '200ms'";
const SCOPES: [&str; 5] = [SECURED, "uns/a", "uns/b", "uns/c", "uns/d"];

/// The generation `variant` allows the scopes whose bits are set in it, and says which variant it is.
fn policy(variant: u32) -> String {
    let scopes = (0..).zip(SCOPES).filter(|(bit, _)| variant >> bit & 1 == 1).map(|(_, scope)| scope.to_owned());
    let grant = |at| format!("to: 'group:operators', at: {at}, allow: [Read, Write]");
    let grants: Vec<String> = scopes.chain([format!("uns/variant/{variant}")]).map(grant).collect();
    let grants = crate::policy(&grants.iter().map(String::as_str).collect::<Vec<_>>());
    format!("{grants}nodes: [{{at: {SECURED}, classification: SecuredWrite}}]\n")
}

/// One replica, with its own machine and its own ways to the servers.
struct Host {
    name: &'static str,
    replica: Option<Replica>,
    machine: Machine,
    to_database: Proxy,
    to_ldap: Proxy,
}

impl Host {
    fn new(rig: &Rig, name: &'static str) -> Self {
        let (to_database, to_ldap) = (Proxy::start(rig.database.port()), Proxy::start(rig.ldap.port()));
        Self { name, replica: None, machine: Machine::new(&rig.site, name), to_database, to_ldap }
    }

    /// Kills the replica, if it runs, and starts another.
    fn restart(&mut self, rig: &Rig, balancer: &Balancer) {
        balancer.lock().unwrap().remove(self.name);
        self.replica = None;
        let database = rig.database.url_via(self.to_database.port());
        let ldap = format!("[\"ldaps://127.0.0.1:{}\"]", self.to_ldap.port());
        let overrides =
            [("DATABASE_URL", &*database), ("DATABASE__TIMEOUT", "2s"), ("LDAP__URLS", &ldap), ("LDAP__TIMEOUT", "2s")];
        let replica = Replica::launch(self.machine.host(rig.serve(self.name, &overrides)), &rig.site);
        balancer.lock().unwrap().insert(self.name, self.replica.insert(replica).gateway.clone());
    }

    fn mend(&self) {
        self.to_database.restore();
        self.to_ldap.restore();
        self.machine.free_disk();
    }
}

type Balancer = Mutex<HashMap<&'static str, Api>>;

/// What the clients were told.
#[derive(Default)]
struct Told {
    /// Each request with its answer.
    answers: Vec<(Value, Value)>,
    /// Each variant that was acknowledged, with the answer.
    installs: Vec<(u32, Value)>,
}

#[derive(Default)]
struct Load {
    balancer: Balancer,
    told: Mutex<Told>,
    done: AtomicBool,
}

impl Load {
    /// Sends to either replica. A fault may leave a request without an answer, or with a 503, and with nothing else.
    fn post(&self, random: &mut SmallRng, key: &str, path: &str, body: String) -> Option<Value> {
        let api = self.balancer.lock().unwrap().get(["a", "b"][random.random_range(0..2)])?.with_key(key);
        let reply =
            Reply::try_of(api.request("POST", path).header("content-type", "application/json").body(body)).ok()?;
        assert!(matches!(reply.status, 200 | 201 | 503), "{path}: {reply:?}");
        Some(reply.json).filter(|_| reply.status != 503)
    }

    fn ask(&self, key: &str, seed: u64) {
        let (mut random, mut session) = (SmallRng::seed_from_u64(seed), String::from("none yet"));
        for number in (0..).take_while(|_| !self.done.load(Ordering::Relaxed)) {
            thread::sleep(Duration::from_millis(5));
            let request = match SCOPES[random.random_range(0..SCOPES.len())] {
                SECURED => signed(&session, &format!("{seed}.{number}")),
                scope => json!({ "session": session, "operation": "Read", "scope": scope }),
            };
            let Some(answer) = self.post(&mut random, key, "/v1/authorize", request.to_string()) else { continue };
            if answer["reason"] == "unknown_session" {
                let sign_in = json!({ "cluster": "plant", "user": "alice", "password": PASSWORD }).to_string();
                let opened = self.post(&mut random, key, "/v1/sessions", sign_in);
                session = opened.map_or(session, |opened| opened["id"].as_str().unwrap().to_owned());
            }
            self.told.lock().unwrap().answers.push((request, answer));
        }
    }

    fn install(&self, key: &str, seed: u64, variant: u32) -> Option<u64> {
        let mut random = SmallRng::seed_from_u64(seed);
        let installed = self.post(&mut random, key, "/v1/clusters/plant/generations", policy(variant))?;
        self.told.lock().unwrap().installs.push((variant, installed.clone()));
        installed["generation"].as_u64()
    }

    /// Installs a policy that allows everything, and waits until a signed write has been allowed under it.
    fn work(&self, key: &str, variant: u32) -> u64 {
        let mut tries = 0..;
        let mut number = None;
        eventually("an install is acknowledged", || {
            number = self.install(key, tries.next().unwrap(), variant | 31);
            number.is_some()
        });
        let signed = |(request, answer): &(Value, Value)| {
            request["scope"] == SECURED
                && answer["verdict"] == "Allow"
                && answer["stamp"]["generation"].as_u64() == number
        };
        eventually("a signed write is allowed", || self.told.lock().unwrap().answers.iter().any(signed));
        number.unwrap()
    }
}

/// Ends the load also when the test fails.
struct Ending<'a>(&'a Load);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.done.store(true, Ordering::Relaxed);
    }
}

fn check(rig: &Rig, replica: &Replica, told: &Told) {
    let rows = rig.database.sql(
        "SELECT number, digest, substr(path, 13) FROM generations JOIN grants ON generation = generations.id \
         WHERE path LIKE 'uns/variant/%'",
    );
    let held: HashMap<u64, (&str, u32)> = (rows.lines().map(|row| row.split('|').collect::<Vec<_>>()))
        .map(|row| (row[0].parse().unwrap(), (row[1], row[2].parse().unwrap())))
        .collect();
    assert_eq!(held.len() as u64, rig.count("generations"));
    let variant_of = |stamp: &Value| {
        let (digest, variant) = held[&stamp["generation"].as_u64().unwrap()];
        assert_eq!(stamp["digest"], digest);
        variant
    };
    told.installs.iter().for_each(|(variant, installed)| assert_eq!(variant_of(installed), *variant));

    let recorded = rig.database.sql("SELECT signer_comment || ' ' || generation FROM audit WHERE verdict = 'Allow'");
    let (mut times, mut reasons) = (HashMap::<&str, u32>::new(), HashMap::<&str, u32>::new());
    recorded.lines().for_each(|line| *times.entry(line).or_default() += 1);
    for (request, answer) in &told.answers {
        let reason = answer["reason"].as_str().unwrap();
        *reasons.entry(reason).or_default() += 1;
        if ["unknown_session", "session_stale", "policy_stale"].contains(&reason) {
            assert_eq!(answer["verdict"], "NotGranted");
            continue;
        }
        assert!(answer["stamp"].is_object(), "{answer}");
        let bit = SCOPES.iter().position(|scope| request["scope"] == *scope).unwrap();
        let allowed = variant_of(&answer["stamp"]) >> bit & 1 == 1;
        let expected = if allowed { json!(["Allow", "granted"]) } else { json!(["NotGranted", "no_grant"]) };
        assert_eq!(json!([answer["verdict"], reason]), expected, "{request} got {answer}");
        if let Some(comment) = request["signature"]["comment"].as_str().filter(|_| allowed) {
            let record = format!("{comment} {}", answer["stamp"]["generation"]);
            assert_eq!(times.get(&*record), Some(&1), "the record of {request}");
        }
    }
    eventually("the trail is verified", || rig.site.run_at(replica, &["audit", "verify"]).code == 0);
    eprintln!("{} installs, {} signed writes, answers: {reasons:?}", told.installs.len(), times.len());
}

#[test]
fn every_answer_fits_its_stamp_and_nothing_acknowledged_is_lost() {
    let seed = std::env::var("TAGWARD_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (rig, load, mut random) =
        (Rig::on(Postgres::private(), SETTINGS), Load::default(), SmallRng::seed_from_u64(seed));
    let mut hosts = ["a", "b"].map(|name| Host::new(&rig, name));
    let (admin, gateway, load) = (&*rig.site.admin, &*rig.site.gateway, &load);
    // Before the hosts start, so that neither is ever without a policy.
    rig.start_direct("first").admin.install(&policy(0));
    hosts.iter_mut().for_each(|host| host.restart(&rig, &load.balancer));

    thread::scope(|threads| {
        let _ending = Ending(load);
        (0..3).for_each(|client| _ = threads.spawn(move || load.ask(gateway, seed * 3 + client)));
        load.work(admin, 0);
        let (mut faults, mut installs) = (Vec::new(), Vec::new());
        for step in 1..=STEPS * soak() {
            // Every kind comes once before any comes again.
            if faults.is_empty() {
                faults.extend(0..14);
            }
            let fault = faults.swap_remove(random.random_range(0..faults.len()));
            let host = &mut hosts[random.random_range(0..2)];
            eprintln!("seed {seed}, step {step}: fault {fault} on {}", host.name);
            let (choice, variant) = (random.random(), (step as u32) << 5 | random.random_range(0..32));
            installs.push(threads.spawn(move || load.install(admin, choice, variant)));
            match fault {
                0 => host.to_database.cut(),
                1 => host.to_database.freeze(),
                2 => host.to_database.cut_after(random.random_range(0..4000)),
                3 => host.to_ldap.cut(),
                4 => host.to_ldap.freeze(),
                5 => host.machine.fill_disk(),
                6 => host.machine.set_clock(["+0", "+10m", "+20m"][random.random_range(0..3)]),
                7 | 8 => host.restart(&rig, &load.balancer),
                9 => {
                    rig.database.kill();
                    rig.database.start();
                }
                10 | 11 => host.mend(),
                _ => hosts.iter().for_each(Host::mend),
            }
            // How long the fault lasts. Nothing that is checked depends on it.
            thread::sleep(Duration::from_millis(random.random_range(50..500)));
        }
        hosts.iter().for_each(Host::mend);
        installs.into_iter().for_each(|install| _ = install.join().unwrap());
        let last = load.work(admin, 1 << 30);
        hosts.iter().flat_map(|host| &host.replica).for_each(|replica| await_generation(replica, last));
    });

    let spooled =
        |host: &Host| std::fs::read_dir(rig.site.path(host.name).join("audit-spool")).map_or(0, Iterator::count);
    eventually("the spools are replayed", || hosts.iter().map(spooled).sum::<usize>() == 0);
    check(&rig, hosts[0].replica.as_ref().unwrap(), &load.told.lock().unwrap());
}
