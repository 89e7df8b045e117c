//! The client against a mock of a newer service, which sends reasons, events and keys that the client does not know.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a helper that fails, fails its test")]

mod mock;

use std::time::Duration;

use mock::Mock;
use serde_json::{Value, json};
use tagward_client::{
    Authorize, Client, Event, Mirror, OpenSession, Operation, Reason, Rights, Ruling, Scope, Session, SessionState,
};

const BAD_USER_ACCESS_DENIED: u32 = 0x801F_0000;

fn start() -> (Mock, Client) {
    let mock = Mock::start();
    let client = Client::builder([&mock.url], "key").timeout(Duration::from_secs(60)).build().unwrap();
    (mock, client)
}

fn scope() -> Scope {
    "uns/kettle".parse().unwrap()
}

fn sign_in() -> OpenSession {
    OpenSession::with_password("brewery".parse().unwrap(), "op1", "password")
}

fn answer(verdict: &str, reason: &str, status_code: u32) -> Value {
    json!({"verdict": verdict, "reason": reason, "status_code": status_code, "provenance": [], "new_key": [1]})
}

fn with(mut object: Value, key: &str, value: impl Into<Value>) -> Value {
    object[key] = value.into();
    object
}

/// A session with unknown keys at every level, and with this `refusal`.
fn newer_session(id: &str, refusal: Option<&str>) -> Value {
    let mut session = with(mock::session(id), "new_key", 1);
    session["channel"] = json!({
        "security_mode": "Sign", "application": "urn:hmi", "trusted_application": true, "endpoint": "opc.tcp://plant",
        "zones": ["ControlRoom"], "new_key": 1,
    });
    session["membership"] = with(with(session["membership"].take(), "new_key", 1), "refusal", refusal);
    session
}

fn session_event(state: &str, session: Value) -> Value {
    json!({"id": session["id"], "opening": "1", "state": state, "session": session, "elapsed_ms": 0, "new_key": 1})
}

async fn ask(mock: &Mock, client: &Client, answer: Value) -> Ruling {
    mock.answer("POST /v1/authorize", answer);
    client.authorize(&Authorize::new("s1", Operation::Read, scope())).await
}

async fn open(mock: &Mock, mirror: &Mirror, session: Value) -> Session {
    mock.answer("POST /v1/sessions", session);
    mirror.open(sign_in()).await.unwrap()
}

fn read(session: &Session) -> Reason {
    session.authorize(Operation::Read, &scope())
}

async fn wait_for(session: &Session, reason: Reason) {
    let mut changes = session.changes();
    while read(session) != reason {
        tokio::time::timeout(Duration::from_secs(60), changes.next()).await.unwrap();
    }
}

#[tokio::test]
async fn an_unknown_reason_is_a_refusal_whatever_its_verdict_says() {
    let (mock, client) = start();
    for (verdict, status_code) in [("NotGranted", 0x80AB_0000), ("Allow", 0), ("Postponed", 0)] {
        let ruling = ask(&mock, &client, answer(verdict, "out_of_shift", status_code)).await;
        assert_eq!((ruling.allows(), ruling.reason(), ruling.status_code()), (false, None, BAD_USER_ACCESS_DENIED));
        assert!(ruling.error().unwrap().to_string().ends_with("this client does not know the reason `out_of_shift`"));
    }
    assert!(!ask(&mock, &client, answer("Postponed", "granted", 0)).await.allows());
    assert!(!ask(&mock, &client, answer("Allow", "granted", BAD_USER_ACCESS_DENIED)).await.allows());
    assert_eq!(ask(&mock, &client, answer("Postponed", "denied", 1)).await.reason(), Some(Reason::Denied));
}

#[tokio::test]
async fn unknown_keys_and_evidence_do_not_spoil_an_allow() {
    let (mock, client) = start();
    let provenance = json!([{"effect": "shift", "text": "new"}, {"effect": "allow", "text": "old", "new_key": 1}]);
    let stamp = json!({"generation": 7, "digest": mock::policy_state()["digest"], "membership": 1, "new_key": 1});
    let allow = with(with(answer("Allow", "granted", 0), "provenance", provenance), "stamp", stamp);
    let ruling = ask(&mock, &client, with(allow, "valid_for_ms", 1000)).await;
    assert!(ruling.allows());
    assert_eq!(ruling.stamp().unwrap().generation, 7);
    assert_eq!(ruling.provenance().iter().map(|evidence| &evidence.text).collect::<Vec<_>>(), ["old"]);
}

#[tokio::test]
async fn an_unknown_reason_refuses_only_its_item_of_a_batch() {
    let ((mock, client), scopes) = (start(), [scope(), scope(), scope()]);
    let results = [answer("Allow", "granted", 0), answer("Allow", "out_of_shift", 0), answer("Denied", "denied", 1)];
    mock.answer("POST /v1/authorize/batch", json!({"results": results, "new_key": 1}));
    let rulings = client.authorize_batch("s1", Operation::Read, &scopes).await;
    let reasons: Vec<_> = rulings.iter().map(Ruling::reason).collect();
    assert_eq!(reasons, [Some(Reason::Granted), None, Some(Reason::Denied)]);
    assert_eq!(rulings[1].status_code(), BAD_USER_ACCESS_DENIED);

    mock.answer("POST /v1/authorize/batch", json!({"results": results, "refusal": "out_of_shift"}));
    let rulings = client.authorize_batch("s1", Operation::Read, &scopes).await;
    assert_eq!(rulings.iter().map(Ruling::reason).collect::<Vec<_>>(), [None, None, Some(Reason::Denied)]);
}

#[tokio::test]
async fn permissions_leave_out_unknown_operations_and_are_empty_under_an_unknown_refusal() {
    let (mock, client) = start();
    let batch = json!({"results": [{"operations": ["Calibrate", "Read"], "new_key": 1}]});
    mock.answer("POST /v1/permissions", batch.clone());
    assert_eq!(client.permissions("s1", &[scope()]).await.unwrap(), [Rights::from_iter([Operation::Read])]);
    mock.answer("POST /v1/permissions", with(batch, "refusal", "out_of_shift"));
    assert_eq!(client.permissions("s1", &[scope()]).await.unwrap(), [Rights::default()]);
}

#[tokio::test]
async fn every_answer_with_a_session_keeps_its_channel_and_its_refusal() {
    let ((mock, client), session) = (start(), newer_session("s1", Some("out_of_shift")));
    for route in ["POST /v1/sessions", "GET /v1/sessions/s1", "POST /v1/sessions/s1/refresh"] {
        mock.answer(route, session.clone());
    }
    for info in [client.open_session(&sign_in()).await, client.session("s1").await, client.refresh_session("s1").await]
    {
        let info = info.unwrap();
        assert_eq!(info.membership.refusal, Some(Reason::NoGrant));
        assert_eq!(with(json!(info.channel), "new_key", 1), session["channel"]);
    }
}

#[tokio::test]
async fn a_stream_goes_on_after_unknown_events_states_and_reasons() {
    let (mock, client) = start();
    let refused = with(with(mock::policy_state(), "refusal", "frozen"), "new_key", 1);
    mock.send_event("shift_change", &json!(["anything"]));
    mock.send_event("session", &session_event("suspended", newer_session("s1", None)));
    mock.send_event("session", &with(session_event("moved", mock::session("s2")), "session", Value::Null));
    mock.send_event("generation", &refused);
    mock.send_event("heartbeat", &with(refused, "interval_ms", 60_000));

    let (mut events, mut seen) = (client.events(&sign_in().cluster).await.unwrap(), Vec::new());
    while seen.len() < 5 {
        let event = events.next().await.unwrap();
        seen.push(match &event {
            Event::Generation(policy) => (event.name(), None, policy.refusal),
            Event::Heartbeat(heartbeat) => (event.name(), None, heartbeat.policy.refusal),
            Event::Session(it) => {
                (event.name(), Some(it.state), it.session.as_ref().and_then(|it| it.membership.refusal))
            }
            _ => (event.name(), None, None),
        });
    }
    let refusal = Some(Reason::NoGrant);
    let expected = [
        ("generation", None, None),
        ("session", Some(SessionState::Disabled), refusal),
        ("session", Some(SessionState::Closed), None),
        ("generation", None, refusal),
        ("heartbeat", None, refusal),
    ];
    assert_eq!(seen, expected);
}

#[tokio::test]
async fn a_mirror_refuses_only_the_session_with_an_unknown_reason_or_state() {
    let (mock, client) = start();
    let mirror = Mirror::connect(client, sign_in().cluster).await.unwrap();
    let anonymous = |id, refusal| with(newer_session(id, refusal), "user", Value::Null);
    let untouched = open(&mock, &mirror, newer_session("untouched", None)).await;
    let from_the_start = open(&mock, &mirror, newer_session("from-the-start", Some("out_of_shift"))).await;
    assert_eq!(read(&from_the_start), Reason::AccountDisabled);

    mock.send_event("shift_change", &json!({}));
    for (before, event) in [
        (newer_session("a", None), session_event("open", newer_session("a", Some("out_of_shift")))),
        (newer_session("b", None), session_event("suspended", newer_session("b", None))),
        (anonymous("c", None), session_event("open", anonymous("c", Some("out_of_shift")))),
    ] {
        let session = open(&mock, &mirror, before).await;
        assert_eq!(read(&session), Reason::Granted);
        mock.send_event("session", &event);
        wait_for(&session, Reason::AccountDisabled).await;
    }
    assert_eq!((read(&untouched), mirror.status().error), (Reason::Granted, None));
}

#[tokio::test]
async fn a_mirror_refuses_everything_while_the_policy_has_an_unknown_refusal() {
    let (mock, client) = start();
    let mut policy = with(mock::policy(), "new_key", 1);
    (policy["state"]["new_key"], policy["settings"]["new_key"]) = (json!(1), json!(1));
    mock.answer("GET /v1/clusters/brewery/policy", policy);
    let mirror = Mirror::connect(client, sign_in().cluster).await.unwrap();
    let session = open(&mock, &mirror, mock::session("s1")).await;
    assert_eq!(read(&session), Reason::Granted);
    mock.send_event("generation", &with(mock::policy_state(), "refusal", "frozen"));
    wait_for(&session, Reason::NoPolicy).await;
    mock.send_event("generation", &mock::policy_state());
    wait_for(&session, Reason::Granted).await;
}

#[tokio::test]
async fn a_mirror_does_not_enforce_a_document_that_it_understands_only_in_part() {
    let (mock, client) = start();
    let document = with(mock::document(), "curfews", json!([]));
    mock.answer("GET /v1/clusters/brewery/policy", with(mock::policy(), "document", document));
    let error = Mirror::connect(client, sign_in().cluster).await.unwrap_err();
    assert!(error.to_string().contains("the policy cannot be read: unknown field `curfews`"), "{error}");
}
