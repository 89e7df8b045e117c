//! Malformed requests, limits, stalled clients, overload and shutdown.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use serde_json::json;
use tagward_testbed::{PASSWORD, Proxy, Replica, Reply, Site, Slapd, eventually};

use crate::policy;

fn send(replica: &Replica, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", replica.port())).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

/// The head of a request to `/v1/authorize` whose body has not been sent.
fn head(key: &str, length: usize) -> String {
    format!("POST /v1/authorize HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {key}\r\ncontent-length: {length}\r\n\r\n")
}

/// All that arrives until the service hangs up.
fn rest(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let ended = stream.read_to_end(&mut bytes);
    assert!(ended.as_ref().err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset), "{ended:?}");
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_slip_in_a_request_is_a_problem_document_that_names_its_place() {
    let site = Site::embedded("");
    let replica = site.start();
    let question = |more: &str| format!(r#"{{"session": "s", "operation": "Read", "scope": "uns"{more}}}"#);
    let cases = [
        ("sessions", r#"{"cluster": "plant", "user": null}"#.into(), "user: invalid type: null"),
        ("sessions", r#"{"cluster": "plant", "user": ""}"#.into(), "user: a user cannot be empty"),
        ("sessions", r#"{"cluster": "plant", "usr": "a"}"#.into(), "usr: unknown field `usr`"),
        (
            "sessions",
            r#"{"cluster": "plant", "user": "a", "password": null}"#.into(),
            "password: a password must be a string",
        ),
        ("sessions", r#"{"cluster": "plant", "password": "a"}"#.into(), "password: it needs a `user`"),
        ("sessions", r#"{"cluster": "plant", "id": ""}"#.into(), "id: it must be 1 to 256 bytes"),
        ("sessions", r#"{"cluster": "plant", "channel": null}"#.into(), "channel: invalid type: null"),
        ("sessions", r#"{"cluster": "plant", "channel": ["Sign"]}"#.into(), "channel: invalid type: sequence"),
        ("sessions", r#"{"cluster": "plant", "channel": {"zones": null}}"#.into(), "channel.zones: invalid type: null"),
        (
            "sessions",
            r#"{"cluster": "plant", "channel": {"security_mode": "Sing"}}"#.into(),
            "channel.security_mode: unknown",
        ),
        ("sessions", r#"["plant"]"#.into(), "the body: invalid type: sequence"),
        ("authorize", question(r#", "with": null"#), "with: invalid type: null"),
        ("authorize", question(r#", "wiht": "uns""#), "wiht: unknown field"),
        ("authorize", question(r#", "scope": "other""#), "the body: duplicate field `scope`"),
        ("authorize", question(r#", "signature": {"user": "a"}"#), "signature: missing field `password`"),
        (
            "authorize",
            question("").replace("Read", "Raed"),
            "operation: unknown operation `Raed`: did you mean `Read`?",
        ),
        ("authorize", question("").replace("uns", "uns/../x"), "scope: `uns/../x` is not a path"),
        ("authorize", question("") + "{}", "the body: trailing characters"),
        ("authorize", question(&format!(r#", "with": {}"#, "[".repeat(100_000))), "with: invalid type: sequence"),
        ("authorize", String::new(), "the body: EOF"),
    ];
    for (route, body, expected) in cases {
        let detail = Reply::of(replica.gateway.request("POST", &format!("/v1/{route}")).body(body))
            .problem(400, "malformed_request");
        assert!(detail.starts_with(expected), "{detail:?} should begin {expected:?}");
    }
    replica.gateway.get("/v1/nothing").problem(404, "not_found");
    replica.gateway.get("/v1/authorize").problem(405, "method_not_allowed");
    replica.admin.get("/v1/clusters/%00/generations").problem(400, "malformed_request");
    replica.admin.get("/v1/audit?verdct=Allow").problem(400, "malformed_request");
}

#[test]
fn each_limit_is_named_and_can_be_raised() {
    let site = Site::embedded("limits.policy_rows = 3\nlimits.policy_bytes = 100000");
    let (replica, raised) =
        (site.start(), site.start_with(&[("LIMITS__PATH_DEPTH", "65"), ("LIMITS__SEGMENT_BYTES", "1025")]));
    let ask = |replica: &Replica, scope: String| {
        replica.gateway.post("/v1/authorize", json!({ "session": "s", "operation": "Read", "scope": scope }))
    };
    let (deep, long) =
        (|depth: usize| vec!["a"; depth].join("/"), |length: usize| format!("uns/{}", "a".repeat(length)));
    assert_eq!([deep(64), long(1024)].map(|scope| ask(&replica, scope).status), [200; 2]);
    assert_eq!([deep(65), long(1025)].map(|scope| ask(&raised, scope).status), [200; 2]);
    assert_eq!(
        ask(&replica, deep(65)).problem(400, "malformed_request"),
        "scope: the path's depth is 65, over the limit of 64 (limits.path_depth)"
    );
    assert!(ask(&replica, long(1025)).problem(400, "malformed_request").ends_with("1024 (limits.segment_bytes)"));

    let simulate = |count| {
        replica.admin.post(
            "/v1/clusters/plant/simulate",
            json!({ "checks": vec![json!({ "operation": "Read", "scope": "a" }); count] }),
        )
    };
    assert_eq!(simulate(10_000).status, 200);
    assert!(simulate(10_001).problem(413, "too_large").ends_with("10000 (limits.scopes)"));
    let refusal = rest(send(&replica, &(head(&site.gateway, (8 << 20) + 1) + &" ".repeat((8 << 20) + 1))));
    assert!(
        refusal.starts_with("HTTP/1.1 413") && refusal.contains("8388608 bytes (limits.request_bytes)"),
        "{refusal}"
    );

    let grant = "to: 'user:a', at: uns, allow: [Read]";
    assert!(replica.admin.try_install(&policy(&[grant; 3])).problem(413, "too_large").contains("limits.policy_rows"));
    let too_deep = policy(&[&format!("to: 'user:a', at: uns/{}, allow: [Read]", deep(64))]);
    for text in [too_deep, policy(&[&format!("to: 'user:a', at: {}, allow: [Read]", long(1025))])] {
        let refusal = replica.admin.try_install(&text).expect(422);
        assert!(refusal["faults"][0]["message"].as_str().unwrap().contains("(limits."), "{refusal}");
    }
    let unannounced = reqwest::blocking::Body::new(std::io::repeat(b'#').take(100_001));
    let reply = Reply::of(replica.admin.request("POST", "/v1/clusters/plant/generations").body(unannounced));
    assert!(reply.problem(413, "too_large").contains("limits.policy_bytes"));
    assert_eq!(replica.admin.install(&policy(&[grant; 2])), 1);
}

#[test]
fn alias_expansion_and_deep_nesting_in_a_policy_are_refused() {
    let site = Site::embedded("");
    let replica = site.start();
    let doubling = (1..40).map(|n| format!("- &a{n} [*a{0}, *a{0}]\n", n - 1)).collect::<String>();
    for text in
        [format!("cluster: plant\ngrants:\n- &a0 [x]\n{doubling}"), format!("{{\"grants\": {}", "[".repeat(100_000))]
    {
        let reply = replica.admin.try_install(&text);
        assert!(matches!(reply.status, 413 | 422), "{reply:?}");
    }
    assert_eq!(replica.admin.install(&policy(&[])), 1);
}

#[test]
fn a_key_is_checked_before_the_body_and_a_stalled_client_is_dropped() {
    let site = Site::embedded("http.header_timeout = '2s'\nhttp.body_timeout = '200ms'");
    let replica = site.start();
    assert!(rest(send(&replica, &head("nonsense", 1 << 30))).starts_with("HTTP/1.1 401"));
    let late = rest(send(&replica, &(head(&site.gateway, 100) + "{")));
    assert!(late.starts_with("HTTP/1.1 408") && late.contains("http.body_timeout"), "{late}");
    assert_eq!(rest(send(&replica, "POST /v1/auth")), "");
}

#[test]
fn strangers_make_way_for_gateways_and_beyond_that_connections_are_shed() {
    let site = Site::embedded("limits.connections = 4\nhttp.body_timeout = '5m'");
    let replica = site.start();
    let _strangers: Vec<_> = (0..30).map(|_| send(&replica, "GET /hea")).collect();
    let served = |_| {
        let mut stream = send(&replica, &(head(&site.gateway, 2) + "{}"));
        let mut start = [0; 12];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 400");
        stream
    };
    let _gateways: Vec<_> = (0..4).map(served).collect();
    let shed = rest(send(&replica, ""));
    assert!(shed.starts_with("HTTP/1.1 503") && shed.contains("limits.connections"), "{shed}");
}

#[test]
fn overload_is_shed_while_decisions_go_on_and_shutdown_finishes_what_is_in_flight() {
    let ldap = Slapd::start();
    let proxy = Proxy::start(ldap.port());
    let settings = format!(
        "limits.waiting_requests = 2\nhttp.shutdown_timeout = '80s'\n{}timeout = '80s'",
        ldap.settings_through(&[proxy.port()])
    );
    let site = Site::embedded(&settings);
    let replica = site.start();
    replica.admin.install(&policy(&["to: 'user:alice', at: uns, allow: [Read]"]));
    let session = replica.gateway.sign_in("alice");
    proxy.freeze();
    std::thread::scope(|threads| {
        let sign_ins: Vec<_> = (0..5).map(|_| threads.spawn(|| replica.gateway.try_sign_in("bob", PASSWORD))).collect();
        eventually("three are shed", || sign_ins.iter().filter(|sign_in| sign_in.is_finished()).count() == 3);
        assert_eq!(replica.gateway.reason(&session, "Read", "uns"), "granted");

        replica.signal_stop();
        eventually("the port is closed", || TcpStream::connect(("127.0.0.1", replica.port())).is_err());
        proxy.restore();
        let (finished, shed): (Vec<_>, Vec<_>) =
            sign_ins.into_iter().map(|it| it.join().unwrap()).partition(|reply| reply.status == 201);
        assert_eq!(finished.len(), 2);
        assert!(shed.iter().all(|reply| reply.problem(503, "overloaded").contains("limits.waiting_requests")
            && reply.headers["retry-after"] == "1"));
    });
    replica.stop();
}

#[test]
fn hashing_passwords_leaves_room_for_decisions() {
    let site = Site::embedded("limits.failing_accounts = 1000");
    let replica = site.start();
    let session = replica.gateway.open(json!({ "cluster": "plant" }));
    std::thread::scope(|threads| {
        let gateway = &replica.gateway;
        let guesses: Vec<_> =
            (0..60).map(|user| threads.spawn(move || gateway.try_sign_in(&format!("u{user}"), "x").status)).collect();
        let ended = || guesses.iter().filter(|guess| guess.is_finished()).count();
        eventually("hashing is under way", || ended() > 0);
        assert_eq!(gateway.reason(&session, "Read", "uns"), "no_policy");
        assert!(ended() < guesses.len(), "the decision waited behind every hash");
    });
}
