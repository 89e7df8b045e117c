//! Servers that answer, but cannot help.

use tagward_directory::Refusal;
use tagward_testbed::{PASSWORD, Proxy, Slapd};

use crate::both_flavors::{find, is_refused, open, settings, short_names, sign_in, try_sign_in};

/// The `[ldap]` table for these servers, which have different authorities and give each entry another `entryUUID`.
fn table(like: &Slapd, ports: &[u16]) -> String {
    like.settings_through(ports).replace("ldaps://", "ldap://") + "allow_cleartext = true\nid_attribute = 'uid'\n"
}

#[tokio::test]
async fn whatever_keeps_the_first_server_from_answering_the_second_is_asked() {
    let good = Slapd::start();
    for obstacle in ["restrict search", "sizelimit 0", "access to dn.subtree=ou=people,dc=example,dc=test by * auth"] {
        let bad = Slapd::start_with(&[obstacle]);
        let directory = open(&table(&good, &[bad.plain_port(), good.plain_port()]));
        for _ in 0..3 {
            assert_eq!(
                short_names(&sign_in(&directory, "alice").await),
                ["Ops, Night", "operators", "plant"],
                "{obstacle}"
            );
        }
        let alone = open(&table(&good, &[bad.plain_port()]));
        assert!(try_sign_in(&alone, "alice", PASSWORD).await.is_err(), "{obstacle}");
        assert!(alone.diagnose().await[0].failure.is_some() || obstacle == "sizelimit 0");
    }
}

#[tokio::test]
async fn a_wrong_password_goes_to_one_server() {
    let (first, second) = (Slapd::start(), Slapd::start());
    let directory = open(&table(&first, &[first.plain_port(), second.plain_port()]));
    assert!(is_refused(&directory, "alice", "wrong").await);
    assert_eq!([&first, &second].map(|server| server.wrong_passwords("alice")), [1, 0]);

    // A replica that lacks the service account is passed over too.
    first.delete_user("svc");
    sign_in(&open(&table(&first, &[first.plain_port(), second.plain_port()])), "alice").await;
}

#[tokio::test]
async fn a_server_that_takes_no_binds_is_passed_over_and_is_no_wrong_password() {
    let (good, bad) = (Slapd::start(), Slapd::start_refusing_binds());
    for ports in [2, 1] {
        let proxy = Proxy::start(good.plain_port());
        let directory = open(&table(&good, &[proxy.port(), good.plain_port()][..ports]));
        let alice = find(&directory, "alice").await;
        proxy.point_at(bad.plain_port());
        let verdict = directory.lookup().verify(&alice, &PASSWORD.into()).await;
        assert_eq!(verdict.ok(), (ports == 2).then_some(Ok::<(), Refusal>(())));
    }
}

#[tokio::test]
async fn searches_are_anonymous_only_where_the_setting_says_so() {
    let slapd = Slapd::start_with(&["access to attrs=userPassword by * auth", "access to * by * read"]);
    let lines: Vec<_> = slapd.settings().lines().filter(|line| !line.starts_with("bind_")).map(str::to_owned).collect();
    let error = tagward_directory::Directory::ldap(&settings(&lines.join("\n"))).unwrap_err();
    assert!(error.to_string().starts_with("ldap.bind_dn: must name the service account"), "{error}");

    let directory = open(&(lines.join("\n") + "\nanonymous_bind = true"));
    assert_eq!(short_names(&sign_in(&directory, "alice").await), ["Ops, Night", "operators", "plant"]);
    for (user, password) in [("alice", ""), ("alice", "wrong"), ("locked", PASSWORD)] {
        assert!(is_refused(&directory, user, password).await);
    }
    let diagnosis = directory.diagnose().await.remove(0);
    assert!(diagnosis.anonymous && diagnosis.failure.is_none(), "{diagnosis:?}");
}
