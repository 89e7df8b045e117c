//! The event stream, read as a gateway without the client would.

use std::io::{BufRead, BufReader, Lines};

use reqwest::blocking::Response;
use serde_json::{Value, json};
use tagward_testbed::{Api, Site};

use crate::rig::{LEVEL, LOBBY, Rig, anonymous, plant};

pub(crate) struct Listener(Lines<BufReader<Response>>);

impl Listener {
    pub(crate) fn new(gateway: &Api) -> Self {
        let response = gateway.request("GET", "/v1/clusters/plant/events").send().unwrap();
        let header = |name| response.headers()[name].to_str().unwrap();
        assert_eq!([header("content-type"), header("x-accel-buffering")], ["text/event-stream", "no"]);
        Self(BufReader::new(response).lines())
    }

    /// The next event's data, with its name as `event`.
    fn next(&mut self) -> Option<Value> {
        let lines: Vec<String> = self.0.by_ref().take(3).map(Result::unwrap).collect();
        let [name, data, _] = lines.as_slice() else { return None };
        let mut event: Value = serde_json::from_str(data.strip_prefix("data: ").unwrap()).unwrap();
        event["event"] = name.strip_prefix("event: ").into();
        Some(event)
    }

    /// The events up to the first that is `wanted`.
    #[track_caller]
    pub(crate) fn until(&mut self, wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
        let mut events: Vec<Value> = Vec::new();
        while !events.last().is_some_and(&wanted) {
            events.push(self.next().unwrap());
            assert!(events.last().unwrap()["elapsed_ms"].as_u64().unwrap() < 100_000, "it never came");
        }
        events
    }

    #[track_caller]
    fn session(&mut self, id: &str, state: &str) -> Value {
        self.until(|event| event["id"] == id && event["state"] == state).pop().unwrap()
    }

    #[track_caller]
    pub(crate) fn ends(&mut self) {
        while let Some(event) = self.next() {
            assert!(event["elapsed_ms"].as_u64().unwrap() < 100_000, "it never ended");
        }
    }
}

#[test]
fn a_listener_hears_the_present_state_and_then_each_change_on_any_replica() {
    let rig = Rig::new("sessions.max_staleness = '2s'");
    let (a, b) = (rig.start("a", &[]), rig.start("b", &[]));
    a.admin.install(&plant("brewing"));
    let stranger = a.with_key(&rig.site.key("stranger", "--role gateway"));
    let (alice, others) =
        (a.gateway.sign_in("alice"), [anonymous(&stranger), a.gateway.open(json!({ "cluster": "other" }))]);
    let mut ours: Vec<String> = (0..20).map(|_| anonymous(&a.gateway)).chain([alice.clone()]).collect();
    crate::rig::await_generation(&b, 1);

    let mut listener = Listener::new(&b.gateway);
    let present = listener.until(|event| event["sessions_confirmed_ms_ago"].is_u64());
    assert_eq!(json!([present[0]["event"], present[0]["generation"]]), json!(["generation", 1]));
    let told: std::collections::BTreeSet<&str> = present.iter().filter_map(|event| event["id"].as_str()).collect();
    ours.sort();
    assert_eq!(Vec::from_iter(told), ours, "{others:?} are not its own");

    a.admin.install(&plant("packing"));
    listener.until(|event| event["event"] == "generation" && event["generation"] == 2);
    let later = anonymous(&a.gateway);
    listener.session(&later, "open");
    a.gateway.delete(&format!("/v1/sessions/{later}")).expect(204);
    listener.session(&later, "closed");

    // Nobody asks anything for Alice from here on.
    rig.ldap.remove_member("operators", "alice");
    listener.until(|event| event["session"]["groups"] == json!(["Ops, Night"]));
    rig.to_ldap.cut();
    assert_eq!(listener.session(&alice, "stale")["session"]["valid_for_ms"], 0);
    rig.to_ldap.restore();
    listener.session(&alice, "open");
    rig.ldap.lock_user("alice");
    listener.session(&alice, "disabled");
}

#[test]
fn a_stale_policy_is_told_and_so_is_its_recovery() {
    let rig = Rig::new("policy.max_staleness = '2s'");
    let replica = rig.start("a", &[]);
    let mut listener = Listener::new(&replica.gateway);
    assert_eq!(listener.next().unwrap()["refusal"], "no_policy");
    replica.admin.install(&plant("brewing"));
    rig.to_database.cut();
    listener.until(|event| event["event"] == "generation" && event["refusal"] == "policy_stale");
    rig.to_database.restore();
    listener.until(|event| event["event"] == "generation" && event["refusal"].is_null());
}

#[test]
fn only_a_listening_gateways_sessions_outlive_the_idle_expiry() {
    let site = Site::embedded("sessions.idle_expiry = '3s'");
    let silent = site.key("silent", "--role gateway");
    let replica = site.start();
    replica.admin.install(&plant("brewing"));
    let (mut listener, silent) = (Listener::new(&replica.gateway), replica.with_key(&silent));
    let (kept, lost) = (anonymous(&replica.gateway), anonymous(&silent));
    listener.until(|_| silent.get("/v1/sessions").expect(200)["sessions"] == json!([]));
    assert_eq!(
        [replica.gateway.reason(&kept, "Read", LOBBY), silent.reason(&lost, "Read", LEVEL)],
        ["granted", "unknown_session"]
    );
}

#[test]
fn a_listener_that_does_not_read_still_ends_up_with_the_truth() {
    let site = Site::embedded("");
    let replica = site.start();
    let mut listener = Listener::new(&replica.gateway);
    // Some 12 MB of events, which is more than the sockets hold.
    let channel = json!({ "endpoint": "e".repeat(15_000) });
    let ids: Vec<String> =
        (0..800).map(|_| replica.gateway.open(json!({ "cluster": "plant", "channel": channel }))).collect();
    ids.iter().step_by(8).for_each(|id| _ = replica.gateway.delete(&format!("/v1/sessions/{id}")).expect(204));
    let expected: std::collections::HashSet<&str> =
        ids.iter().enumerate().filter(|(n, _)| n % 8 != 0).map(|(_, id)| &**id).collect();
    replica.admin.install(&plant("brewing"));
    let mut open = std::collections::HashSet::new();
    let events = listener.until(|event| event["event"] == "heartbeat" && event["generation"] == 1);
    for (id, state) in events.iter().filter_map(|event| event["id"].as_str().zip(event["state"].as_str())) {
        _ = if state == "closed" { open.remove(id) } else { open.insert(id) };
    }
    assert_eq!(open, expected);
}

#[test]
fn a_stream_ends_with_its_key_and_with_the_service() {
    let site = Site::embedded("http.shutdown_timeout = '10m'");
    let (revoked, rotated) = (site.key("revoked", "--role gateway"), site.key("rotated", "--role gateway"));
    let replica = site.start();
    let [mut revoked, mut rotated, mut lasting] =
        [&revoked, &rotated, &site.gateway].map(|key| Listener::new(&replica.with_key(key)));
    site.run(&["keys", "revoke", "revoked"]).ok();
    revoked.ends();
    site.run(&["keys", "rotate", "rotated", "--grace", "1s"]).ok();
    rotated.ends();
    replica.admin.install(&plant("brewing"));
    lasting.until(|event| event["generation"] == 1);
    replica.stop();
    lasting.ends();
}
