//! Servers that die, hang or are wrongly set up.

use futures_util::future::join_all;
use tagward_directory::Step;
use tagward_testbed::{Authority, Proxy};

use super::*;
use crate::server;

async fn signs_in(directory: &Directory) -> bool {
    matches!(try_sign_in(directory, "alice", PASSWORD).await, Ok(Some(_)))
}

#[tokio::test]
async fn a_time_out_is_an_error_not_no_groups_and_it_recovers() {
    let server = server();
    let alice = find(&open(&server.settings()), "alice").await;
    let proxy = Proxy::start(server.port());
    let directory = open(&(server.settings_through(&[proxy.port()]) + "timeout = '1s'"));
    eventually(async || signs_in(&directory).await).await;

    proxy.freeze();
    let error = directory.lookup().refresh(&alice.id).await.unwrap_err().to_string();
    assert!(error.starts_with("the directory is unavailable: "), "{error}");
    assert!(error.ends_with("no answer in time (ldap.timeout)"), "{error}");
    assert!(directory.lookup().verify(&alice, &PASSWORD.into()).await.is_err());
    assert!(directory.lookup().check_group(&group("plant")).await.is_err());

    proxy.restore();
    eventually(async || signs_in(&directory).await).await;
}

#[tokio::test]
async fn a_silently_dropped_connection_does_not_hang_a_sign_in() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let directory = open(&server.settings_through(&[proxy.port()]));
    join_all((0..4).map(|_| sign_in(&directory, "alice"))).await;
    proxy.drop_silently();
    sign_in(&directory, "alice").await;
    assert_eq!(directory.health()[0].failure, None);
}

#[tokio::test]
async fn a_restart_between_requests_goes_unnoticed() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let directory = open(&server.settings_through(&[proxy.port()]));
    sign_in(&directory, "alice").await;
    proxy.cut();
    proxy.restore();
    sign_in(&directory, "alice").await;
}

#[tokio::test]
async fn the_second_server_answers_when_the_first_is_dead_until_that_is_back() {
    let server = server();
    let (first, second) = (Proxy::start(server.port()), Proxy::start(server.port()));
    let directory = open(&server.settings_through(&[first.port(), second.port()]));
    first.cut();
    sign_in(&directory, "alice").await;
    assert!(directory.health()[0].failure.is_some());

    first.restore();
    eventually(async || {
        let before = second.bytes_from_server();
        signs_in(&directory).await && second.bytes_from_server() == before
    })
    .await;
}

#[tokio::test]
async fn a_hanging_server_is_waited_for_once() {
    let server = server();
    let first = Proxy::start(server.port());
    let directory = open(&server.settings_through(&[first.port(), server.port()]));
    sign_in(&directory, "alice").await;
    first.freeze();
    let before = first.connections();
    for _ in 0..10 {
        sign_in(&directory, "alice").await;
    }
    // One for the request that found it hanging, and one for the watch.
    assert!(first.connections() - before <= 2);
    assert_eq!(directory.health()[0].failure.as_deref(), Some("no answer in time (ldap.timeout)"));
}

#[tokio::test]
async fn a_crowd_does_not_stampede_a_failed_server() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let directory = open(&server.settings_through(&[proxy.port()]));
    proxy.cut();
    assert!(!signs_in(&directory).await);
    proxy.freeze();
    let before = proxy.connections();
    let answers = join_all((0..1000).map(|_| directory.lookup().find("alice"))).await;
    assert!(answers.iter().all(|answer| matches!(answer, Err(Error::Unavailable(_)))));
    assert!(proxy.connections() - before <= 1);
    proxy.restore();
    eventually(async || signs_in(&directory).await).await;
}

#[tokio::test]
async fn concurrent_users_share_a_few_connections_and_keep_their_own_identities() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let directory = open(&(server.settings_through(&[proxy.port()]) + "pool_size = 2"));
    let users = ["alice", "bob"].repeat(15);
    for (identity, user) in join_all(users.iter().map(|user| sign_in(&directory, user))).await.iter().zip(users) {
        assert_eq!((identity.user.as_str(), holds(identity, "admins")), (user, user == "bob"));
    }
    // Ninety questions, on two connections for searches and two for users' binds.
    // A slow moment may have added a connection or two.
    assert!(proxy.connections() < 15);
    eventually(async || proxy.open_connections() <= 4).await;
}

#[tokio::test]
async fn an_answer_that_breaks_off_on_any_page_is_an_error_or_comes_whole_from_the_next_server() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let alice = sign_in(&open(&server.settings()), "alice").await;
    for ports in [vec![proxy.port()], vec![proxy.port(), server.port()]] {
        let mut errors = 0;
        for tenths in 1..10 {
            proxy.restore();
            let directory = open(&(server.settings_through(&ports) + "page_size = 1"));
            refresh(&directory, &alice).await;
            let before = proxy.bytes_from_server();
            refresh(&directory, &alice).await;
            proxy.cut_after((proxy.bytes_from_server() - before) * tenths / 10);
            match directory.lookup().refresh(&alice.account).await {
                Err(Error::Unavailable(_)) => errors += 1,
                Ok(Refreshed::Current(again)) => assert_eq!(short_names(&again), short_names(&alice)),
                other => panic!("{other:?}"),
            }
        }
        assert_eq!(errors > 0, ports.len() == 1);
    }
}

#[tokio::test]
async fn the_diagnosis_names_the_step_and_the_remedy_and_sign_in_fails_too() {
    let server = server();
    let stranger = Authority::create();
    type Spoil<'a> = &'a dyn Fn(&mut LdapSettings);
    let cases: [(Spoil, _, _, _); 4] = [
        (&|it| it.ca_file = Some(stranger.ca_file()), Step::Tls, "invalid peer certificate", "ldap.ca_file"),
        (&|it| it.bind_dn = format!("cn=nobody,{}", crate::BASE), Step::Bind, "LDAP result 49", "ldap.bind_dn"),
        (
            &|it| it.user_base.push(format!("ou=poeple,{}", crate::BASE)),
            Step::Bases,
            "ldap.user_base: there is no",
            "bases",
        ),
        (&|it| it.flavor = crate::WRONG_FLAVOR, Step::Bases, "", "ldap.flavor"),
    ];
    for (spoil, step, cause, remedy) in cases {
        let mut settings = settings(&server.settings());
        spoil(&mut settings);
        let directory = Directory::ldap(&settings).unwrap();
        let failure = directory.diagnose().await.remove(0).failure.unwrap();
        assert!(
            failure.step == step && failure.cause.contains(cause) && failure.remedy.contains(remedy),
            "{failure:?}"
        );
        assert!(!signs_in(&directory).await);
        let outcome = directory.lookup().find("alice").await;
        assert!(!format!("{settings:?} {directory:?} {failure:?} {outcome:?}").contains(PASSWORD));
    }
}

#[tokio::test]
async fn each_server_gets_its_own_diagnosis() {
    let server = server();
    // A port that is ours, and on which nothing listens.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let directory = open(&server.settings_through(&[closed.local_addr().unwrap().port(), server.port()]));
    let steps: Vec<_> =
        directory.diagnose().await.into_iter().map(|it| it.failure.map(|failure| failure.step)).collect();
    assert_eq!(steps, [Some(Step::Connect), None]);
    sign_in(&directory, "alice").await;
    assert!(directory.health()[0].failure.as_ref().unwrap().starts_with("cannot connect: Connection refused"));
}
