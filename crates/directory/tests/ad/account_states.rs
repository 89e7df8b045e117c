//! Right passwords that Active Directory refuses, a rotated service password, and a controller without `tokenGroups`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use futures_util::future::join_all;
use tagward_directory::{Directory, Refusal};
use tagward_testbed::{PASSWORD, Proxy, Samba};

use crate::both_flavors::{eventually, find, holds, open, settings, sign_in, try_sign_in};

/// Sets an attribute to a value that is given in Base64.
fn set_binary(domain: &Samba, user: &str, attribute: &str, value: &str) {
    let dn = Samba::user_dn(user);
    domain.apply(&format!("dn: {dn}\nchangetype: modify\nreplace: {attribute}\n{attribute}:: {value}\n"));
}

#[tokio::test]
async fn a_right_password_that_is_refused_has_its_cause_and_a_wrong_one_has_not() {
    let domain = Samba::shared();
    let directory = open(&domain.settings());
    for (user, attribute, value, cause) in [
        ("temporary", "pwdLastSet", "MA==", Refusal::MustChangePassword),
        ("deskbound", "userWorkstations", "SE1JMQ==", Refusal::Workstation),
    ] {
        domain.add_user(user);
        set_binary(&domain, user, attribute, value);
        let account = find(&directory, user).await;
        assert_eq!(account.restriction, Some(cause));
        for (password, expected) in [(PASSWORD, cause), ("wrong", Refusal::WrongPassword)] {
            assert_eq!(directory.lookup().verify(&account, &password.into()).await, Ok(Err(expected)));
        }
    }
    domain.add_user("offshift");
    assert_eq!(find(&directory, "offshift").await.restriction, None);
    set_binary(&domain, "offshift", "logonHours", &"A".repeat(28));
    let account = find(&directory, "offshift").await;
    assert_eq!(account.restriction, Some(Refusal::LogonHours));
    assert_eq!(directory.lookup().verify(&account, &PASSWORD.into()).await, Ok(Err(Refusal::LogonHours)));
}

#[tokio::test]
async fn two_replicas_with_a_rotated_password_do_not_lock_the_account() {
    let domain = Samba::shared();
    domain.add_user("rotating");
    // The usual threshold, for this account alone: 5 wrong passwords in 30 minutes.
    domain.apply(&format!(
        "dn: CN=usual,CN=Password Settings Container,CN=System,{}\nobjectClass: msDS-PasswordSettings\n\
         msDS-PSOAppliesTo: {}\nmsDS-PasswordSettingsPrecedence: 1\nmsDS-LockoutThreshold: 5\n\
         msDS-LockoutObservationWindow: -18000000000\nmsDS-LockoutDuration: -18000000000\n\
         msDS-PasswordReversibleEncryptionEnabled: FALSE\nmsDS-PasswordComplexityEnabled: FALSE\n\
         msDS-PasswordHistoryLength: 0\nmsDS-MinimumPasswordLength: 0\nmsDS-MinimumPasswordAge: 0\n\
         msDS-MaximumPasswordAge: -864000000000000\n",
        Samba::BASE,
        Samba::user_dn("rotating")
    ));
    let (proxies, file) = ([(); 3].map(|()| Proxy::start(domain.port())), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, PASSWORD).unwrap();
    let mut settings = settings(&(domain.settings_through(&proxies.each_ref().map(Proxy::port)) + "timeout = '1m'"));
    settings.bind_dn = Samba::user_dn("rotating");
    (settings.bind_password, settings.bind_password_file) = (None, Some(file.path().into()));
    let replicas = [(); 2].map(|()| Directory::ldap(&settings).unwrap());
    join_all(replicas.iter().map(|replica| sign_in(replica, "alice"))).await;

    // "Rotated1", "Rotated2" and "Rotated3". The two passwords before the present one do not count as wrong.
    for password in ["IgBSAG8AdABhAHQAZQBkADEAIgA=", "IgBSAG8AdABhAHQAZQBkADIAIgA=", "IgBSAG8AdABhAHQAZQBkADMAIgA="] {
        set_binary(&domain, "rotating", "unicodePwd", password);
    }
    for proxy in &proxies {
        proxy.cut();
        proxy.restore();
    }
    let crowd = replicas.iter().cycle().take(40).map(|replica| replica.lookup().find("alice"));
    assert!(join_all(crowd).await.iter().all(Result::is_err));
    // A fifth wrong password would have locked the account, and then the right one would be refused too.
    std::fs::write(&file, "Rotated3").unwrap();
    for replica in &replicas {
        eventually(async || replica.lookup().find("alice").await.is_ok()).await;
    }
}

/// Passes one unencrypted connection on to the controller, and spoils each request for `tokenGroups`.
fn relay_without_token_groups(mut client: TcpStream, port: u16) {
    let mut tls = Command::new("openssl");
    tls.args(["s_client", "-quiet", "-no_ign_eof", "-nocommands", "-connect", &format!("127.0.0.1:{port}")]);
    let mut tls = tls.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut answers, mut back) = (tls.stdout.take().unwrap(), client.try_clone().unwrap());
    std::thread::spawn(move || {
        let mut bytes = [0; 16384];
        while let Ok(length @ 1..) = answers.read(&mut bytes) {
            let _ = back.write_all(&bytes[..length]);
        }
    });
    let mut bytes = [0; 16384];
    while let Ok(length @ 1..) = client.read(&mut bytes) {
        if let Some(at) = bytes[..length].windows(11).position(|word| word == b"tokenGroups") {
            bytes[at] = b'x';
        }
        let _ = tls.stdin.as_ref().unwrap().write_all(&bytes[..length]);
    }
    tls.wait().unwrap();
}

#[tokio::test]
async fn a_controller_that_gives_no_token_groups_is_passed_over() {
    let (domain, listener) = (Samba::shared(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut settings, port) = (settings(&(domain.settings() + "allow_cleartext = true")), domain.port());
    settings.urls.insert(0, format!("ldap://{}", listener.local_addr().unwrap()));
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            std::thread::spawn(move || relay_without_token_groups(client, port));
        }
    });
    let directory = Directory::ldap(&settings).unwrap();
    eventually(async || {
        assert!(holds(&sign_in(&directory, "alice").await, "plant"));
        directory.health()[0].failure.as_ref().is_some_and(|cause| cause.contains("tokenGroups"))
    })
    .await;

    settings.urls.truncate(1);
    let alone = Directory::ldap(&settings).unwrap();
    assert!(try_sign_in(&alone, "alice", PASSWORD).await.unwrap_err().to_string().contains("tokenGroups"));
    assert_eq!(alone.health()[0].failure, None);
}
