//! Two replicas behind `deploy/haproxy/haproxy.cfg`, and the probe that says when one is ready.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
};

use reqwest::Certificate;
use serde_json::json;
use tagward_testbed::{Api, Authority, Daemon, Replica, Reply, Run, eventually, lasting_port};

use crate::{
    events::Listener,
    manual,
    rig::{LEVEL, Rig, await_log, plant, sign},
};

const NAMES: [&str; 2] = ["a", "b"];

struct Balanced {
    haproxy: Daemon,
    /// Through HAProxy.
    gateway: Api,
    rig: Rig,
    ports: [u16; 2],
}

impl Balanced {
    fn start() -> (Self, [Replica; 2]) {
        let (authority, example) = (Authority::create(), manual::read("deploy/haproxy/haproxy.cfg"));
        let (ca_file, issued) = (authority.ca_file(), authority.issue("localhost"));
        let advice = example.split("Give the replicas ").nth(1).unwrap().split(':').next().unwrap();
        let rig = Rig::new(&format!("{advice}\ntls = {{ cert_file = 'both.pem', key_file = 'both.pem' }}"));
        let both = [issued.cert_file, issued.key_file].map(|file| fs::read_to_string(file).unwrap());
        rig.site.write("both.pem", &both.concat());
        fs::copy(&ca_file, rig.site.path("ca.pem")).unwrap();

        let (front, ports) = (format!("127.0.0.1:{}", lasting_port()), [lasting_port(), lasting_port()]);
        let replicas = [0, 1].map(|index| launch(&rig, NAMES[index], ports[index]));
        let changes = [
            ("bind :8470", &*format!("bind {front}")),
            ("/etc/haproxy/tagward.pem", "both.pem"),
            ("/etc/haproxy/replicas-ca.pem", "ca.pem"),
            ("192.0.2.11:8470", &format!("127.0.0.1:{}", ports[0])),
            ("192.0.2.12:8470", &format!("127.0.0.1:{}", ports[1])),
            ("tagward-a.example.test", "localhost"),
            ("tagward-b.example.test", "localhost"),
            // Within any machine's limit on open files.
            ("maxconn 4000", "maxconn 200"),
        ];
        rig.site.write("haproxy.cfg", &manual::adapted(&example, &changes));
        let haproxy = Daemon::start(Command::new("haproxy").args(["-f", "haproxy.cfg"]).current_dir(rig.site.path("")));
        let trusted = Certificate::from_pem(&fs::read(ca_file).unwrap());
        let gateway = Api::build(&format!("https://{front}"), |client| client.tls_certs_only(trusted));
        eventually("HAProxy serves", || Reply::try_of(gateway.request("GET", "/readyz")).is_ok());
        (Self { haproxy, gateway: gateway.with_key(&rig.site.gateway), rig, ports }, replicas)
    }

    fn restart(&self, index: usize, replica: Replica) -> Replica {
        let times = |state| self.haproxy.log().matches(&format!("replicas/{} is {state}", NAMES[index])).count();
        let (downs, ups) = (times("DOWN"), times("UP"));
        replica.stop();
        assert!(times("DOWN") > downs, "it ended while HAProxy still used it");
        let replica = launch(&self.rig, NAMES[index], self.ports[index]);
        eventually("HAProxy uses it again", || times("UP") > ups);
        replica
    }
}

fn launch(rig: &Rig, name: &str, port: u16) -> Replica {
    let replica = rig.launch(name, &[("LISTEN", &format!("127.0.0.1:{port}"))]);
    assert_eq!(rig.site.run_at(&replica, &["ready", "--wait", "90s", "--ca-file", "ca.pem"]).ok(), "Ready.\n");
    replica
}

/// Ends the load when the test ends, well or not.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_rolling_restart_under_load_fails_no_request_and_event_streams_pass() {
    let (balanced, [a, b]) = Balanced::start();
    let (gateway, database) = (&balanced.gateway, &balanced.rig.database);
    let admin = gateway.with_key(&balanced.rig.site.admin);
    admin.install(&plant("brewing"));
    // Successive requests go to the replicas in turn.
    let loaded = || admin.get("/v1/clusters").expect(200)["clusters"][0]["generation"] == 1;
    eventually("both enforce it", || (0..4).all(|_| loaded()));
    let lasting = gateway.sign_in("alice");
    let hears = |listener: &mut Listener, area| {
        let number = admin.install(&plant("brewing").replace("uns/lobby", area));
        listener.until(|event| event["event"] == "generation" && event["generation"] == number);
    };
    let mut listener = Listener::new(gateway);
    hears(&mut listener, "uns/yard");

    let (done, rounds) = (AtomicBool::new(false), [0, 0, 0, 0].map(AtomicU64::new));
    let _replicas = std::thread::scope(|threads| {
        let _stop = Stop(&done);
        for count in &rounds {
            threads.spawn(|| {
                for _ in (0..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                    let session = gateway.sign_in("alice");
                    for asker in [&session, &lasting].repeat(10) {
                        assert_eq!(gateway.reason(asker, "Read", LEVEL), "granted");
                    }
                    assert_eq!(sign(gateway, &session, "under load").expect(200)["verdict"], "Allow");
                    gateway.delete(&format!("/v1/sessions/{session}")).expect(204);
                    count.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        [(0, a), (1, b)].map(|(index, replica)| {
            let replica = balanced.restart(index, replica);
            for count in &rounds {
                let before = count.load(Ordering::Relaxed);
                eventually("the load goes on", || count.load(Ordering::Relaxed) > before + 1);
            }
            replica
        })
    });

    // Its replica has stopped, whichever it was.
    listener.ends();
    hears(&mut Listener::new(gateway), "uns/gate");
    let signed = || database.sql("SELECT count(*) FROM audit WHERE kind = 'decision' AND verdict = 'Allow'");
    let sent: u64 = rounds.iter().map(|count| count.load(Ordering::Relaxed)).sum();
    eventually("each signed write is recorded once", || signed() == sent.to_string());
    assert_eq!(database.sql("SELECT count(DISTINCT chain) FROM audit WHERE kind = 'decision'"), "2");
    assert_eq!(database.sql("SELECT count(*) FROM audit WHERE kind = 'gap'"), "0");
}

#[test]
fn the_probe_says_why_a_replica_is_not_ready_and_can_wait_for_it() {
    let rig = Rig::new("");
    rig.to_database.cut();
    let replica = rig.launch("a", &[]);
    await_log(&replica, "cannot poll the database");
    let url = replica.url().to_owned();
    let probe = |options: &[&str]| {
        Run::of(rig.site.command(&["ready", "--url", &url]).args(options).env_remove("TAGWARD_KEY"), "")
    };
    let cause = "it has not loaded its keys and policies from the database or a snapshot";
    let refused = probe(&["--json"]);
    assert_eq!((refused.code, refused.json()), (1, json!({ "ready": false, "cause": cause })));
    std::thread::scope(|threads| {
        let waiting = threads.spawn(|| probe(&["--wait", "90s"]));
        eventually("it asks again", || replica.metric("tagward_requests_total", &["/readyz", "503"]) > 2.0);
        rig.to_database.restore();
        assert_eq!(waiting.join().unwrap().ok(), "Ready.\n");
    });

    let nobody = format!("http://127.0.0.1:{}", lasting_port());
    let silent = rig.site.run(&["ready", "--url", &nobody]);
    assert!(silent.code == 1 && silent.out.starts_with(&format!("Not ready: no answer from {nobody}")), "{silent:?}");
    assert_eq!(rig.site.run(&["ready", "--url", "ldap://127.0.0.1"]).code, 2);
}
