//! Sign-in and refresh, with the faults that other products shipped.

use tagward_directory::AccountStatus;

use super::*;
use crate::server;

#[tokio::test]
async fn signs_in_with_nested_groups_over_ldaps_and_starttls() {
    let server = server();
    let ldaps = format!("ldaps://127.0.0.1:{}", server.port());
    for url in [ldaps.clone(), format!("ldap://127.0.0.1:{}", server.plain_port())] {
        let directory = open(&server.settings().replace(&ldaps, &url));
        let alice = sign_in(&directory, "alice").await;
        assert!(holds(&alice, "operators") && holds(&alice, "plant") && !holds(&alice, "admins"));
        assert!(is_refused(&directory, "nobody", PASSWORD).await);
        let diagnosis = directory.diagnose().await.remove(0);
        assert_eq!((diagnosis.url, diagnosis.encrypted, diagnosis.failure), (url, true, None));
    }
}

#[tokio::test]
async fn an_empty_password_never_reaches_the_server() {
    let server = server();
    let proxy = tagward_testbed::Proxy::start(server.port());
    let directory = open(&server.settings_through(&[proxy.port()]));
    let alice = find(&directory, "alice").await;
    // From here on, anything that was sent would be an error.
    proxy.cut();
    for password in ["", "\0", &format!("{PASSWORD}\0"), &"x".repeat(1 << 20)] {
        assert_eq!(
            directory.lookup().verify(&alice, &password.into()).await,
            Ok(Err(tagward_directory::Refusal::WrongPassword))
        );
    }
}

#[tokio::test]
async fn a_user_name_cannot_alter_the_filter_or_the_dn() {
    let server = server();
    let directory = open(&server.settings());
    let long = "a".repeat(1 << 20);
    for typed in
        ["*", "al*", "alice)(cn=*", "*)(|(cn=alice", r"\61lice", "alice\0", "alice,ou=people", "(", "", " ", &long]
    {
        assert!(directory.lookup().find(typed).await.unwrap().is_none(), "{typed:.40}");
    }
}

#[tokio::test]
async fn every_spelling_is_one_account() {
    let server = server();
    let directory = open(&server.settings());
    let alice = find(&directory, "alice").await;
    for typed in crate::SPELLINGS_OF_ALICE {
        let account = find(&directory, typed).await;
        assert_eq!((&account.id, account.name.as_str()), (&alice.id, "alice"), "{typed}");
    }
    assert_ne!(find(&directory, "bob").await.id, alice.id);
}

#[tokio::test]
async fn equal_cns_in_two_units_are_two_groups() {
    let server = server();
    let directory = open(&server.settings());
    let contractors = format!("cn=admins,ou=contractors,{}", crate::BASE);
    let (bob, mallory) = (sign_in(&directory, "bob").await, sign_in(&directory, "mallory").await);
    assert!(holds(&bob, "admins") && !holds(&bob, &contractors));
    assert!(!holds(&mallory, "admins") && holds(&mallory, &contractors));
    assert_eq!(members(&directory, "admins").await, ["bob"]);
    assert_eq!(members(&directory, &contractors).await, ["mallory"]);
}

#[tokio::test]
async fn a_cycle_of_groups_ends() {
    let server = server();
    let directory = open(&server.settings());
    let bob = sign_in(&directory, "bob").await;
    for name in crate::CYCLE {
        assert_eq!(short_names(&bob).iter().filter(|held| **held == name).count(), 1);
        assert_eq!(members(&directory, name).await, ["bob"]);
    }
}

#[tokio::test]
async fn a_refresh_follows_membership() {
    let server = server();
    server.add_user("mover");
    server.add_group("before", &["mover"]);
    server.add_group("after", &[]);
    let directory = open(&server.settings());
    let mover = sign_in(&directory, "mover").await;
    assert!(holds(&mover, "before") && !holds(&mover, "after"));
    server.remove_member("before", "mover");
    server.add_member("after", "mover");
    let Refreshed::Current(mover) = refresh(&directory, &mover).await else { panic!() };
    assert!(!holds(&mover, "before") && holds(&mover, "after"));
}

#[tokio::test]
async fn a_disabled_users_session_does_not_live_on() {
    let server = server();
    server.add_user("leaver");
    let directory = open(&server.settings());
    let leaver = sign_in(&directory, "leaver").await;
    server.lock_user("leaver");
    assert!(matches!(refresh(&directory, &leaver).await, Refreshed::Disabled));
    assert_eq!(find(&directory, "leaver").await.status, AccountStatus::Disabled);
    assert!(is_refused(&directory, "leaver", PASSWORD).await);
    server.unlock_user("leaver");
    assert!(matches!(refresh(&directory, &leaver).await, Refreshed::Current(_)));
}

#[tokio::test]
async fn a_lock_out_stops_sign_ins_but_not_sessions() {
    let server = server();
    server.add_user("guessed");
    let directory = open(&server.settings());
    let guessed = sign_in(&directory, "guessed").await;
    for wrong in ["one", "two", "three"] {
        assert!(is_refused(&directory, "guessed", wrong).await);
    }
    assert_eq!(find(&directory, "guessed").await.status, AccountStatus::LockedOut);
    assert!(is_refused(&directory, "guessed", PASSWORD).await);
    assert!(matches!(refresh(&directory, &guessed).await, Refreshed::Current(_)));
}

#[tokio::test]
async fn a_re_created_account_does_not_take_over() {
    let server = server();
    server.add_user("twice");
    let directory = open(&server.settings());
    let (found, first) = (find(&directory, "twice").await, sign_in(&directory, "twice").await);
    server.delete_user("twice");
    server.add_user("twice");
    assert_ne!(sign_in(&directory, "twice").await.account, first.account);
    assert!(matches!(refresh(&directory, &first).await, Refreshed::Gone));
    assert!(directory.lookup().identity(&found).await.unwrap().is_none());
}

#[tokio::test]
async fn a_user_filter_keeps_people_out_and_ends_their_sessions() {
    let server = server();
    let bob = sign_in(&open(&server.settings()), "bob").await;
    let directory = open(&(server.settings() + "user_filter = '!(cn=bob)'"));
    sign_in(&directory, "alice").await;
    assert!(is_refused(&directory, "bob", PASSWORD).await);
    assert!(matches!(refresh(&directory, &bob).await, Refreshed::Gone));
}

#[tokio::test]
async fn an_id_from_another_directory_is_gone() {
    let server = server();
    let directory = open(&server.settings());
    for id in ["7", "*", "built-in:alice"] {
        assert!(matches!(directory.lookup().refresh(&tagward_core::AccountId::new(id)).await, Ok(Refreshed::Gone)));
    }
}

#[tokio::test]
async fn too_many_groups_is_an_error_not_a_shorter_list() {
    let server = server();
    let count = sign_in(&open(&server.settings()), "alice").await.groups.len();
    let limited = |limit| {
        let mut settings = settings(&server.settings());
        settings.max_groups = limit;
        Directory::ldap(&settings).unwrap()
    };
    assert_eq!(sign_in(&limited(count), "alice").await.groups.len(), count);
    assert_eq!(
        try_sign_in(&limited(count - 1), "alice", PASSWORD).await.unwrap_err().to_string(),
        format!("a limit was passed: the user is in more than {} groups (limits.max_groups)", count - 1)
    );
}
