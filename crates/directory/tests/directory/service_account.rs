//! The service account's password is rotated.

use futures_util::future::join_all;
use tagward_directory::Directory;
use tagward_testbed::{PASSWORD, Proxy, Slapd};
use tempfile::NamedTempFile;

use crate::both_flavors::{eventually, settings, sign_in, try_sign_in};

/// Three servers with one count of wrong passwords, and a directory that has one connection to the first.
async fn running(slapd: &Slapd) -> ([Proxy; 3], NamedTempFile, Directory) {
    let (proxies, file) = ([(); 3].map(|()| Proxy::start(slapd.port())), NamedTempFile::new().unwrap());
    std::fs::write(&file, PASSWORD).unwrap();
    let mut settings = settings(&slapd.settings_through(&proxies.each_ref().map(Proxy::port)));
    (settings.bind_password, settings.bind_password_file) = (None, Some(file.path().into()));
    let directory = Directory::ldap(&settings).unwrap();
    sign_in(&directory, "alice").await;
    (proxies, file, directory)
}

fn drop_connections(proxies: &[Proxy]) {
    for proxy in proxies {
        proxy.cut();
        proxy.restore();
    }
}

async fn signs_in(directory: &Directory) -> bool {
    matches!(try_sign_in(directory, "alice", PASSWORD).await, Ok(Some(_)))
}

#[tokio::test]
async fn a_refused_password_is_sent_once_while_bound_connections_serve_and_a_new_one_is_taken_up() {
    let slapd = Slapd::start();
    let (proxies, file, directory) = running(&slapd).await;
    slapd.set("svc", "userPassword", "rotated");
    for _ in 0..2 {
        join_all((0..20).map(|_| sign_in(&directory, "alice"))).await;
    }
    eventually(async || directory.health().iter().all(|server| server.refuses_password)).await;

    drop_connections(&proxies);
    assert!(!join_all((0..20).map(|_| signs_in(&directory))).await.contains(&true));
    for diagnosis in directory.diagnose().await {
        let cause = diagnosis.failure.unwrap().cause;
        assert!(cause.contains("LDAP result 49") && cause.contains("is not tried again before"), "{cause}");
    }
    assert_eq!(slapd.wrong_passwords("svc"), 1);

    std::fs::write(&file, "rotated\n").unwrap();
    eventually(async || directory.health().iter().all(|it| !it.refuses_password && it.failure.is_none())).await;
    sign_in(&directory, "alice").await;
}

#[tokio::test]
async fn the_old_password_serves_until_the_directory_follows_the_file() {
    let slapd = Slapd::start();
    let (proxies, file, directory) = running(&slapd).await;
    std::fs::write(&file, "").unwrap();
    drop_connections(&proxies);
    sign_in(&directory, "alice").await;

    std::fs::write(&file, "rotated").unwrap();
    eventually(async || directory.health()[0].refuses_password).await;
    drop_connections(&proxies);
    sign_in(&directory, "alice").await;

    slapd.set("svc", "userPassword", "rotated");
    drop_connections(&proxies);
    sign_in(&directory, "alice").await;
    assert!(!directory.health()[0].refuses_password && slapd.wrong_passwords("svc") == 0);
}

#[tokio::test]
async fn a_password_that_never_worked_goes_to_two_servers_at_most() {
    let slapd = Slapd::start();
    let proxies = [(); 4].map(|()| Proxy::start(slapd.port()));
    let table = slapd.settings_through(&proxies.each_ref().map(Proxy::port)).replace(PASSWORD, "mistyped");
    let directory = Directory::ldap(&settings(&table)).unwrap();
    let (_, outcomes) = tokio::join!(directory.diagnose(), join_all((0..20).map(|_| signs_in(&directory))));
    assert!(!outcomes.contains(&true));
    assert_eq!(slapd.wrong_passwords("svc"), 2);
}
