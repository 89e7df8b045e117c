//! The Rust client: its deadlines, its failover, what it repeats, and TLS.

use std::{sync::LazyLock, time::Duration};

use tagward_client::{
    Authorize, Client, Code, Credentials, Error, Monitored, Name, OpenSession, Operation, Reason, Scope,
};
use tagward_testbed::{Authority, PASSWORD, Proxy, Site, eventually};
use tokio::runtime::Runtime;

use crate::rig::{LEVEL, LOBBY, SECURED, plant};

/// Runs on a runtime that goes on between calls, as a mirror needs.
pub(crate) fn wait<T>(work: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(work)
}

pub(crate) fn cluster() -> Name {
    "plant".parse().unwrap()
}

pub(crate) fn at(path: &str) -> Scope {
    path.parse().unwrap()
}

pub(crate) fn as_user(user: &str) -> OpenSession {
    OpenSession::with_password(cluster(), user, PASSWORD)
}

fn through(ports: &[u16], key: &str, timeout: Duration) -> Client {
    Client::builder(ports.iter().map(|port| format!("http://127.0.0.1:{port}")), key).timeout(timeout).build().unwrap()
}

pub(crate) fn client(ports: &[u16], key: &str) -> Client {
    through(ports, key, Duration::from_secs(60))
}

#[test]
fn the_client_moves_on_to_a_replica_that_answers_and_any_failure_is_a_refusal() {
    let site = Site::embedded("");
    site.add_user("alice", &["operators"]);
    let replica = site.start();
    replica.admin.install(&plant("brewing"));
    let [first, second] = [(); 2].map(|()| Proxy::start(replica.port()));
    let client = client(&[first.port(), second.port()], &site.gateway);
    let mut request = as_user("alice");
    request.id = Some("a/b ?%".into());
    let id = wait(client.open_session(&request)).unwrap().id;
    let (question, scopes) = (Authorize::new(&id, Operation::Read, at(LEVEL)), [at(LEVEL), at("uns/packing")]);

    first.cut();
    let ruling = wait(client.authorize(&question));
    assert!(ruling.allows() && ruling.valid_for() > Duration::ZERO && !ruling.provenance().is_empty());
    assert_eq!(ruling.stamp(), wait(client.session(&id)).unwrap().stamp);
    let batch = || {
        wait(client.authorize_batch(&id, Operation::Read, &scopes))
            .iter()
            .map(|it| it.status_code())
            .collect::<Vec<_>>()
    };
    assert_eq!(batch(), [0, 0x801F_0000]);
    assert_eq!(wait(client.permissions(&id, &scopes)).unwrap()[0].user_access_level(), 3);
    let wrong = wait(client.open_session(&OpenSession::with_password(cluster(), "alice", "wrong"))).unwrap_err();
    assert_eq!(wrong.code(), Some(Code::InvalidCredentials));

    second.cut();
    let ruling = wait(client.authorize(&question));
    assert_eq!((ruling.allows(), ruling.reason(), ruling.status_code()), (false, None, 0x801F_0000));
    assert!(ruling.error().unwrap().to_string().starts_with("no answer from http://127.0.0.1:"));
    assert_eq!(batch(), [0x801F_0000; 2]);

    first.restore();
    assert_eq!(wait(client.sessions(None)).unwrap()[0].id, id);
    (0..2).for_each(|_| wait(client.close_session(&id)).unwrap());
    assert_eq!(wait(client.authorize(&question)).reason(), Some(Reason::UnknownSession));
}

#[test]
fn a_request_that_may_have_arrived_is_repeated_only_where_that_is_harmless() {
    let site = Site::embedded("");
    let replica = site.start();
    let [first, second] = [(); 2].map(|()| Proxy::start(replica.port()));
    second.freeze();
    let fresh = || through(&[first.port(), second.port()], &site.gateway, Duration::from_secs(2));
    let mut signed = Authorize::new("s", Operation::Write, at(SECURED));
    signed.signature = Some(Credentials::new("alice", PASSWORD));
    first.cut();
    assert!(matches!(wait(fresh().authorize(&signed)).error(), Some(Error::Unreachable { sent: true, .. })));
    assert!(matches!(wait(fresh().open_session(&as_user("alice"))), Err(Error::Unreachable { sent: true, .. })));
    assert_eq!(second.connections(), 0);

    first.freeze();
    signed.signature = None;
    eventually("a question goes on to the second", || {
        !wait(fresh().authorize(&signed)).allows() && second.connections() > 0
    });
}

#[test]
fn a_monitored_item_asks_again_only_when_its_stamp_differs_or_its_time_is_up() {
    let site = Site::embedded("");
    let replica = site.start();
    replica.admin.install(&plant("brewing"));
    let client = client(&[replica.port()], &site.gateway);
    let session = wait(client.open_session(&OpenSession::anonymous(cluster()))).unwrap();
    let mut item = Monitored::new(Operation::Read, at(LOBBY));
    let mut ask =
        |stamp| (wait(item.ask(&client, &session.id, stamp)).allows(), replica.metric("tagward_decisions_total", &[]));
    assert_eq!([ask(session.stamp), ask(session.stamp)], [(true, 1.0); 2]);
    let mut events = wait(client.events(&cluster())).unwrap();
    replica.admin.install(&crate::policy(&[]));
    while !matches!(wait(events.next()).unwrap(), tagward_client::Event::Generation(it) if it.generation == Some(2)) {}
    let stamp = wait(client.session(&session.id)).unwrap().stamp;
    assert_eq!([ask(stamp), ask(stamp), ask(None)], [(false, 2.0), (false, 2.0), (false, 3.0)]);

    let hasty = site.start_with(&[("POLICY__MAX_STALENESS", "1s")]);
    let client = self::client(&[hasty.port()], &site.gateway);
    eventually("its time runs out", || {
        let _ = wait(item.ask(&client, &session.id, stamp));
        hasty.metric("tagward_decisions_total", &[]) >= 2.0
    });
}

#[test]
fn the_client_checks_the_service_and_shows_its_own_certificate() {
    let (ours, other) = (Authority::create(), Authority::create());
    let (server, shown) = (ours.issue("server"), ours.issue("client"));
    let [cert, key, ca] = [server.cert_file, server.key_file, ours.ca_file()].map(|file| file.display().to_string());
    let site = Site::embedded(&format!("[tls]\ncert_file = '{cert}'\nkey_file = '{key}'\nclient_ca_file = '{ca}'"));
    let replica = site.launch(&[]);
    let identity = [shown.cert_file, shown.key_file].map(|file| std::fs::read(file).unwrap()).concat();
    let works = |trusted: &Authority, identity: Option<&[u8]>| {
        let builder =
            Client::builder([replica.url()], &site.gateway).authorities(&std::fs::read(trusted.ca_file()).unwrap());
        wait(identity.into_iter().fold(builder, |builder, pem| builder.identity(pem)).build().unwrap().sessions(None))
            .is_ok()
    };
    eventually("it is served", || works(&ours, Some(&identity)));
    assert!(!works(&ours, None) && !works(&other, Some(&identity)));
}
