//! The mirror: it follows the service, fails closed on time, never goes back, and reports.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tagward_client::{
    Code, Credentials, Mirror, Monitored, OpenSession,
    Operation::{Browse, Read, Write},
    Reason, Session,
};
use tagward_testbed::{PASSWORD, Proxy, Site, eventually};

use crate::{
    client::{as_user, at, client, cluster, wait},
    rig::{LEVEL, LOBBY, Rig, SECURED, anonymous, await_database, await_generation, await_records, plant, records},
};

const MIRROR: &str = "--role gateway --mirror";

fn connect(ports: &[u16], key: &str) -> Mirror {
    wait(Mirror::connect(client(ports, key), cluster())).unwrap()
}

fn guest(mirror: &Mirror) -> Session {
    wait(mirror.open(OpenSession::anonymous(cluster()))).unwrap()
}

/// Sleeps on the session's changes, as a subscription does, until reading there gets that answer.
#[track_caller]
fn await_reason(session: &Session, scope: &str, reason: Reason) {
    let (mut item, mut changes) = (Monitored::new(Read, at(scope)), session.changes());
    while item.check(session) != reason {
        let changed = wait(async { tokio::time::timeout(Duration::from_secs(90), changes.next()).await });
        assert!(changed.is_ok(), "it stayed {}, and never became {reason}", item.check(session));
    }
}

fn await_listening(mirror: &Mirror, port: u16) {
    eventually("it listens there", || mirror.status().connected == Some(format!("http://127.0.0.1:{port}")));
}

#[test]
fn a_subscriber_that_asks_nothing_loses_and_regains_access() {
    let rig = Rig::new("sessions.max_staleness = '3s'");
    let (key, a, b) = (rig.site.key("mirror", MIRROR), rig.start("a", &[]), rig.start("b", &[]));
    let mirror = connect(&[b.port()], &key);
    let alice = wait(mirror.open(as_user("ALICE"))).unwrap();
    assert_eq!((alice.user().unwrap().as_str(), alice.authorize(Browse, &at(LEVEL)).allows()), ("alice", false));
    let by_dn = plant("brewing").replace("group:operators", "group:cn=plant,ou=groups,dc=example,dc=test");
    for (policy, reason) in [(&by_dn, Reason::Granted), (&plant("packing"), Reason::NoGrant), (&by_dn, Reason::Granted)]
    {
        a.admin.install(policy);
        await_reason(&alice, LEVEL, reason);
    }
    rig.ldap.remove_member("operators", "alice");
    await_reason(&alice, LEVEL, Reason::NoGrant);
    rig.ldap.add_member("operators", "alice");
    await_reason(&alice, LEVEL, Reason::Granted);
    rig.ldap.lock_user("alice");
    await_reason(&alice, LEVEL, Reason::AccountDisabled);
    a.with_key(&key).delete(&format!("/v1/sessions/{}", alice.id())).expect(204);
    await_reason(&alice, LEVEL, Reason::UnknownSession);
    assert!(alice.is_closed() && mirror.session(alice.id()).is_none());
}

#[test]
fn cut_off_it_fails_closed_within_each_bound_and_buffered_events_extend_nothing() {
    let site = Site::embedded("sessions.max_staleness = '2s'\npolicy.max_staleness = '3s'");
    site.add_user("alice", &["operators"]);
    let (key, replica) = (site.key("mirror", MIRROR), site.start());
    replica.admin.install(&plant("brewing"));
    let proxy = Proxy::start(replica.port());
    let mirror = connect(&[proxy.port()], &key);
    let (alice, guest, closed) = (wait(mirror.open(as_user("alice"))).unwrap(), guest(&mirror), guest(&mirror));
    await_listening(&mirror, proxy.port());
    await_reason(&alice, LEVEL, Reason::Granted);

    proxy.freeze();
    let cut = Instant::now();
    replica.with_key(&key).delete(&format!("/v1/sessions/{}", closed.id())).expect(204);
    eventually("both bounds run out", || {
        let (asked, reasons) = (cut.elapsed().as_secs(), [&alice, &guest].map(|it| it.authorize(Read, &at(LOBBY))));
        assert!(
            (asked < 2 || !reasons[0].allows()) && (asked < 3 || !reasons[1].allows()),
            "{reasons:?} after {asked} s"
        );
        reasons == [Reason::SessionStale, Reason::PolicyStale]
    });
    assert_eq!((guest.permissions(&at(LOBBY)).mask(), guest.valid_for()), (0, Duration::ZERO));
    proxy.drop_silently();
    proxy.restore();
    await_reason(&alice, LEVEL, Reason::Granted);
    await_reason(&closed, LOBBY, Reason::UnknownSession);

    // An event that waited in a buffer is read when the time that it speaks of is over.
    let mut events = wait(client(&[replica.port()], &key).events(&cluster())).unwrap();
    let opened = Instant::now();
    proxy.cut();
    await_reason(&guest, LOBBY, Reason::PolicyStale);
    eventually("the bound has passed", || opened.elapsed() > Duration::from_secs(4));
    let tagward_client::Event::Generation(first) = wait(events.next()).unwrap() else {
        panic!("the policy comes first")
    };
    assert!(events.time_left(first.elapsed_ms, first.valid_for_ms).is_zero());
}

#[test]
fn a_lagging_replica_cannot_take_it_back_and_a_restored_database_can() {
    let rig = Rig::new("sessions.max_staleness = '4s'");
    let (key, a, b) = (rig.site.key("mirror", MIRROR), rig.start_direct("a"), rig.start("b", &[]));
    await_generation(&b, a.admin.install(&plant("lobby").replace("uns/lobby, allow: [Read]", "uns, allow: [Read]")));
    let backup = rig.database.dump();
    rig.cut_database(&b);
    // The policy comes from a replica without its database.
    assert_eq!(connect(&[b.port()], &key).status().generation, Some(1));
    a.admin.install(&plant("brewing"));
    let (route, to_b) = (Proxy::start(a.port()), Proxy::start(b.port()));
    let mirror = connect(&[route.port()], &key);
    let guest = guest(&mirror);
    await_listening(&mirror, route.port());

    route.point_at(to_b.port());
    route.cut();
    route.restore();
    eventually("it has had several heartbeats from the lagging replica", || to_b.bytes_from_server() > 1500);
    assert_eq!((mirror.status().generation, guest.authorize(Read, &at(LEVEL))), (Some(2), Reason::NoGrant));
    let choosy = connect(&[a.port(), b.port()], &key);
    await_listening(&choosy, a.port());

    rig.database.restore(&backup);
    eventually("it follows the database", || choosy.status().generation == Some(1));
    rig.to_database.restore();
    eventually("so does the other", || mirror.status().generation == Some(1));
    a.stop();
    await_listening(&choosy, b.port());
}

#[test]
fn it_leaves_a_replica_without_the_database_only_for_one_with_it_and_keeps_its_sessions() {
    let rig = Rig::new("sessions.max_staleness = '4s'");
    let (key, a) = (rig.site.key("mirror", MIRROR), rig.start("a", &[]));
    a.admin.install(&plant("brewing"));
    let to_database = Proxy::start(rig.database.port());
    let b = rig.start("b", &[("DATABASE_URL", &rig.database.url_via(to_database.port()))]);
    let to_b = Proxy::start(b.port());
    let mirror = connect(&[a.port(), to_b.port()], &key);
    await_listening(&mirror, a.port());
    to_database.cut();
    await_database(&b, false);
    let (stored, seen_by_b) = (guest(&mirror), || b.metric("tagward_generation_age_seconds", &[]));
    // So that the other's word is the older.
    eventually("the other has been without it for a while", || seen_by_b() > 2.0);
    rig.cut_database(&a);
    let provisional = guest(&mirror);
    eventually("it has looked at the other", || to_b.bytes_from_server() > 0 && to_b.open_connections() == 0);
    assert_eq!(mirror.status().connected.as_deref(), Some(a.url()));

    to_database.restore();
    await_listening(&mirror, to_b.port());
    b.with_key(&key).delete(&format!("/v1/sessions/{}", stored.id())).expect(204);
    await_reason(&stored, LOBBY, Reason::UnknownSession);
    let heard = to_b.bytes_from_server();
    eventually("more heartbeats have come", || to_b.bytes_from_server() > heard + 1000);
    assert_eq!(provisional.authorize(Read, &at(LOBBY)), Reason::Granted);
}

#[test]
fn a_read_allocates_nothing() {
    let site = Site::embedded("");
    let (key, replica) = (site.key("mirror", MIRROR), site.start());
    replica.admin.install(&plant("brewing"));
    let (guest, lobby) = (guest(&connect(&[replica.port()], &key)), at(LOBBY));
    let mut item = Monitored::new(Read, lobby.clone());
    let mut ask = || {
        assert!(
            guest.authorize(Read, &lobby).allows()
                && item.check(&guest).allows()
                && guest.permissions(&lobby).allows(Read)
        )
    };
    // A thread's first use sets its slot up.
    ask();
    assert_eq!(allocation_counter::measure(ask).count_total, 0);
}

#[test]
fn writes_and_refusals_reach_the_audit_trail_even_after_an_outage() {
    let site = Site::embedded("");
    site.add_user("alice", &["operators"]);
    let (key, replica) = (site.key("mirror", MIRROR), site.start());
    replica.admin.install(&plant("brewing"));
    let proxy = Proxy::start(replica.port());
    let mirror = connect(&[proxy.port()], &key);
    let alice = wait(mirror.open(as_user("alice"))).unwrap();
    let sign = |password| {
        wait(alice.authorize_signed(Write, &at(SECURED), Credentials::new("alice", password), None)).reason()
    };
    assert_eq!([sign("wrong"), sign(PASSWORD)], [Some(Reason::InvalidSignature), Some(Reason::Granted)]);

    proxy.cut();
    assert_eq!(sign(PASSWORD), None);
    assert_eq!(alice.authorize_batch(Write, &[at(LEVEL), at(SECURED)]), [Reason::Granted, Reason::SignatureRequired]);
    assert!(alice.authorize(Read, &at(LEVEL)).allows());
    (0..1000).for_each(|number| assert!(!alice.authorize(Browse, &at(&format!("uns/packing/{number}"))).allows()));
    assert!(wait(alice.close()).is_err() && mirror.status().unreported >= 3);
    assert_eq!(alice.refusal(), Some(Reason::UnknownSession));
    proxy.restore();

    let reported = || {
        let mut all = records(&replica.admin, "kind=decision&user=alice");
        all.retain(|record| record["detail"] == "reported by the gateway's mirror");
        all
    };
    eventually("all are recorded", || reported().iter().map(|it| it["count"].as_u64().unwrap()).sum::<u64>() == 1002);
    let writes = reported().into_iter().filter(|record| record["operation"] == "Write");
    let writes: Value =
        writes.map(|it| json!([it["scope"], it["reason"], it["gateway"], it["stamp"]["generation"]])).collect();
    assert_eq!(writes, json!([[LEVEL, "granted", "mirror", 1], [SECURED, "signature_required", "mirror", 1]]));
    eventually("it is closed at the service", || wait(mirror.client().sessions(None)).unwrap().is_empty());
}

#[test]
fn a_report_cannot_speak_for_another_gateways_session() {
    let site = Site::embedded("");
    site.add_user("alice", &[]);
    let (key, replica) = (site.key("mirror", MIRROR), site.start());
    let theirs = replica.gateway.try_sign_in("alice", PASSWORD).expect(201);
    let decision = json!({
        "session": theirs["id"], "opening": theirs["opening"], "user": "alice", "operation": "Write", "scopes": [LEVEL],
        "reason": "granted", "count": 1, "ms_ago": 0,
    });
    let report = |count| {
        replica
            .with_key(&key)
            .post("/v1/clusters/plant/reports", json!({ "decisions": vec![&decision; count], "lost": 7 }))
    };
    assert_eq!(
        report(1001).problem(413, "too_large"),
        "a report holds at most 1000 decisions, each with at most 5 scopes"
    );
    report(1).expect(204);
    let record = await_records(&replica.admin, "kind=decision", 1).remove(0);
    let detail = "reported by the gateway's mirror, for a session that is not open; it names the user `alice`";
    assert_eq!(json!([record["gateway"], record["user"], record["detail"]]), json!(["mirror", null, detail]));
    assert_eq!(await_records(&replica.admin, "kind=gap", 1)[0]["count"], 7);
}

#[test]
fn it_needs_its_key_and_leaves_no_session_behind() {
    let site = Site::embedded("");
    let (key, replica) = (site.key("mirror", MIRROR), site.start());
    replica.admin.install(&plant("brewing"));
    let refused = wait(Mirror::connect(client(&[replica.port()], &site.gateway), cluster())).unwrap_err();
    assert_eq!(refused.to_string(), "this route needs a key created with --mirror (403 forbidden)");

    let [earlier, _stray] = [(); 2].map(|()| anonymous(&replica.with_key(&key)));
    let mirror = wait(async { Mirror::start(client(&[replica.port()], &key), cluster()) });
    let kept = wait(mirror.attach(&earlier)).unwrap();
    assert_eq!(wait(mirror.close_strays()), Ok(1));
    drop(guest(&mirror));
    eventually("a dropped session is closed", || wait(mirror.client().sessions(None)).unwrap().len() == 1);
    await_reason(&kept, LOBBY, Reason::Granted);

    let next = site.run(&["keys", "rotate", "mirror", "--grace", "0s"]).ok();
    await_reason(&kept, LOBBY, Reason::NoPolicy);
    assert_eq!(mirror.status().error.unwrap().code(), Some(Code::InvalidKey));
    mirror.client().set_key(&next).unwrap();
    await_reason(&kept, LOBBY, Reason::Granted);
}
