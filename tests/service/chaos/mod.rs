//! Two replicas under load, through a seeded series of faults, installs and failovers. `TAGWARD_SEED` picks another
//! series, and `TAGWARD_SOAK` multiplies its length.

mod check;
mod host;
mod load;
mod servers;

use std::{thread, time::Duration};

use rand::{RngExt as _, SeedableRng as _, rngs::SmallRng, seq::SliceRandom as _};
use serde_json::{Value, json};
use tagward_testbed::{Postgres, Proxy, Run, eventually};

use self::{
    check::{History, check},
    host::Host,
    load::{ALL_SCOPES, Ending, Load, UNHEARD, policy},
    servers::Servers,
};
use crate::rig::{Rig, soak};

const ROUNDS: usize = 2;
const SETTINGS: &str = "sessions.max_staleness = '2s'\npolicy.max_staleness = '3s'\ndatabase.poll_interval = '200ms'";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Cut,
    Silence,
    CutInAnswer,
    Delay,
    NarrowLink,
    /// The host's names lead to the standby, or to a former primary.
    WrongServer,
    DirectoryCut,
    DirectorySilence,
    FullDisk,
    ClockStep,
    Restart,
    DatabaseCrash,
    StopReplicating,
    Promotion,
    Mend,
    MendAll,
}

/// Every kind of fault, in a random order.
fn round(random: &mut SmallRng) -> Vec<Fault> {
    use Fault::*;
    let mut faults = vec![Cut, Silence, CutInAnswer, Delay, NarrowLink, WrongServer, DirectoryCut, DirectorySilence];
    faults.extend([ClockStep, Restart, Restart, DatabaseCrash, Mend, Mend, MendAll, MendAll]);
    faults.shuffle(random);
    let mut places = [(); 3].map(|()| random.random_range(0..=faults.len()));
    places.sort_unstable();
    // No disk is full while the standby is behind: a replica cannot put back what it could not keep.
    for (place, fault) in places.into_iter().zip([FullDisk, StopReplicating, Promotion]).rev() {
        faults.insert(place, fault);
    }
    faults
}

/// The generation that a replica enforces, unless it cannot reach the primary.
fn enforced(host: &Host) -> Option<Value> {
    Some(host.replica().admin.get("/v1/clusters").json["clusters"][0].clone()).filter(|it| it["digest"].is_string())
}

/// Promotes the standby, which lacks a revocation, an install and a signed write that only `informed` is sure to know.
fn fail_over(rig: &Rig, load: &Load, servers: &mut Servers, hosts: &mut [Host; 2], informed: usize, leaver: &Leaver) {
    hosts[informed].mend(servers);
    let status = |host: &Host| host.replica().with_key(&leaver.key).get("/v1/sessions").status;
    // A key that a replica has never accepted cannot be seen to be revoked.
    eventually("the key is accepted", || status(&hosts[informed]) == 200);
    keys(rig, servers, &["revoke", &leaver.name]);
    eventually("the key is refused", || status(&hosts[informed]) == 401);
    load.work(hosts[informed].name);
    hosts[informed].link(Proxy::cut);
    servers.fail_over();
    hosts.iter().for_each(|host| host.learn(servers));
    servers.former_primary().unwrap().start();

    // The other has the first chance to put back an older policy, if its faults let it.
    for host in [1 - informed, informed] {
        hosts[host].mend(servers);
        let timeline = format!("\"number\":{}", servers.primaries().len());
        let seen = || std::fs::read_to_string(rig.site.path(hosts[host].name).join("seen.json")).unwrap_or_default();
        eventually("the replica follows the new primary", || {
            assert_eq!(status(&hosts[informed]), 401);
            seen().contains(&timeline)
        });
    }
    for host in hosts {
        eventually("the key is refused and no acknowledged install is lost", || {
            let Some(enforced) = enforced(host).filter(|_| status(host) == 401) else { return false };
            let acknowledged = load.told.lock().unwrap().installs.clone();
            let history = History::of(&servers.primaries());
            acknowledged.iter().all(|(_, installed)| history.find(installed).1 <= history.find(&enforced).1)
        });
    }
}

/// A key that the standby has, and whose revocation it will lack.
struct Leaver {
    name: String,
    key: String,
}

fn keys(rig: &Rig, servers: &Servers, arguments: &[&str]) -> String {
    let mut command = rig.site.command(&["keys"]);
    Run::of(command.args(arguments).env("TAGWARD_DATABASE_URL", servers.primary().url()), "").ok().trim().to_owned()
}

fn stop_replicating(rig: &Rig, servers: &Servers, hosts: &[Host; 2]) -> Leaver {
    hosts.iter().for_each(|host| host.machine.free_disk());
    let name = format!("leaver-{}", servers.primaries().len());
    let key = keys(rig, servers, &["create", &name, "--role", "gateway"]);
    servers.standby().catch_up_with(servers.primary());
    servers.standby().stop_replicating();
    Leaver { name, key }
}

/// The trail is whole once the replicas have emptied their spools.
fn await_trail(rig: &Rig, servers: &Servers, hosts: &[Host; 2]) {
    for host in hosts {
        eventually("the trail is verified", || {
            let verified = host.replica().admin.post("/v1/audit/verify", json!({}));
            // One replica may have seen a commit of which its writer never learned. It waits ten minutes for that.
            let is_awaited = |fault: &Value| fault.as_str().unwrap().contains("not added them again yet");
            verified.status == 200 && verified.json["faults"].as_array().unwrap().iter().all(is_awaited)
        });
        let spool = rig.site.path(host.name).join("audit-spool");
        eventually("the spool is replayed", || std::fs::read_dir(&spool).map_or(0, Iterator::count) == 0);
    }
    let fresh = rig.start("fresh", &[("DATABASE_URL", &servers.primary().url())]);
    rig.site.run_at(&fresh, &["audit", "verify"]).ok();
}

#[test]
fn every_answer_fits_its_stamp_and_nothing_acknowledged_is_lost() {
    let seed = std::env::var("TAGWARD_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (rig, mut random) = (Rig::on(Postgres::private(), SETTINGS), SmallRng::seed_from_u64(seed));
    let (load, mut servers) = (&Load::new(&rig.site), Servers::new(&rig.database));
    let mut hosts = ["a", "b"].map(|name| Host::new(&rig, &servers, name));
    // Before the hosts start, so that neither is ever without a policy.
    rig.start_direct("first").admin.install(&policy(0));
    hosts.iter_mut().for_each(|host| host.restart(&rig, load));
    let faults: Vec<Fault> = (0..ROUNDS * soak()).flat_map(|_| round(&mut random)).collect();

    thread::scope(|threads| {
        let _ending = Ending(load);
        (0..3).for_each(|caller| _ = threads.spawn(move || load.ask(seed * 3 + caller)));
        threads.spawn(move || load.hang_up(seed));
        hosts.iter().for_each(|host| _ = load.work(host.name));
        let (mut installs, mut leaver) = (Vec::new(), None);
        for (step, fault) in faults.into_iter().enumerate() {
            let (index, installer) = (random.random_range(0..2), hosts[random.random_range(0..2)].name);
            let (host, scopes) = (&mut hosts[index], random.random_range(0..=ALL_SCOPES));
            eprintln!("seed {seed}, step {step}: {fault:?} on {}", host.name);
            installs.push(threads.spawn(move || load.install(installer, scopes)));
            let size = random.random_range(0..1000);
            match fault {
                Fault::Cut => host.link(Proxy::cut),
                Fault::Silence => host.link(Proxy::freeze),
                Fault::CutInAnswer => host.link(|proxy| proxy.cut_after(size * 4)),
                Fault::Delay | Fault::NarrowLink => {
                    host.mend(&servers);
                    host.link(|proxy| match fault {
                        Fault::Delay => proxy.set_delay(Duration::from_millis(5 + size as u64 / 40)),
                        _ => proxy.set_bandwidth(Some(500_000 + size as u64 * 1000)),
                    });
                    // A slow link is no outage.
                    load.work(host.name);
                }
                Fault::WrongServer => {
                    host.mend(&servers);
                    host.replica().wait_until_ready();
                    let former = servers.former_primary();
                    host.lead_astray(former.unwrap_or(servers.standby()).port());
                    let cause = if former.is_some() { "is a former primary" } else { "is a standby" };
                    eventually("the server is refused", || {
                        let refusal = host.replica().admin.get("/v1/clusters");
                        refusal.status == 503 && refusal.text.contains(cause)
                    });
                }
                Fault::DirectoryCut => host.to_ldap.cut(),
                Fault::DirectorySilence => host.to_ldap.freeze(),
                Fault::FullDisk => host.machine.fill_disk(),
                Fault::ClockStep => host.machine.set_clock(["+0", "+10m", "+20m"][size % 3]),
                Fault::Restart => host.restart(&rig, load),
                Fault::DatabaseCrash => {
                    servers.primary().kill();
                    servers.primary().start();
                }
                Fault::StopReplicating => leaver = Some(stop_replicating(&rig, &servers, &hosts)),
                Fault::Promotion => fail_over(&rig, load, &mut servers, &mut hosts, index, &leaver.take().unwrap()),
                Fault::Mend => host.mend(&servers),
                Fault::MendAll => hosts.iter_mut().for_each(|host| host.mend(&servers)),
            }
            // How long the fault lasts. Nothing that is checked depends on it.
            thread::sleep(Duration::from_millis(random.random_range(50..500)));
        }
        hosts.iter_mut().for_each(|host| host.mend(&servers));
        installs.into_iter().for_each(|install| _ = install.join().unwrap());
        let last = load.work("a");
        eventually("both enforce it", || {
            hosts.iter().all(|host| enforced(host).is_some_and(|it| it["digest"] == last))
        });
        let unheard = format!("SELECT count(*) FROM audit WHERE verdict = 'Allow' AND signer_comment ^@ '{UNHEARD}'");
        eventually("a write is recorded whose caller did not wait", || servers.primary().sql(&unheard) != "0");
    });

    await_trail(&rig, &servers, &hosts);
    check(&History::of(&servers.primaries()), servers.primary(), &load.told.lock().unwrap());
}
