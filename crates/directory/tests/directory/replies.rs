//! Replies that neither real server can be made to give, played from a script.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::both_flavors::open;

/// A short BER element.
fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    [&[tag, u8::try_from(content.len()).unwrap()], content.as_slice()].concat()
}

fn message(id: u8, operation: &[u8]) -> Vec<u8> {
    element(0x30, &[&[2, 1, id], operation])
}

fn result(id: u8, tag: u8, code: u8, text: &str) -> Vec<u8> {
    message(id, &element(tag, &[&[10, 1, code, 4, 0], &element(4, &[text.as_bytes()])]))
}

/// What a lookup says when the server gives these replies, one to each request.
async fn error_after(replies: Vec<Vec<u8>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let directory = open(&format!(
        "[ldap]\nflavor = 'openldap'\nurls = ['ldap://{}']\nallow_cleartext = true\nbind_dn = 'cn=svc'\n\
         bind_password = 'x'\nuser_base = 'o=x'\ngroup_base = 'o=x'",
        listener.local_addr().unwrap()
    ));
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            for reply in &replies {
                let _ = stream.read(&mut [0; 4096]).and_then(|_| stream.write_all(reply));
            }
            let _ = stream.read(&mut [0; 4096]);
        }
    });
    directory.lookup().find("alice").await.unwrap_err().to_string()
}

fn bound() -> Vec<u8> {
    result(1, 0x61, 0, "")
}

#[tokio::test]
async fn a_reply_that_panics_the_library_is_an_error() {
    let empty_entry = [message(2, &[0x64, 0]), result(2, 0x65, 0, "")].concat();
    for (replies, cause) in [
        (vec![vec![0x30, 0]], "cannot bind: the connection was closed"),
        (vec![message(1, &[0x61, 0])], "cannot bind: the server's reply is malformed"),
        (vec![bound(), empty_entry], "the server's reply is malformed"),
    ] {
        let error = error_after(replies).await;
        assert!(error.ends_with(cause), "{error}");
    }
}

#[tokio::test]
async fn an_attribute_cut_into_ranges_is_an_error() {
    let attribute = element(0x30, &[&element(4, &[b"member;range=0-1499"]), &element(0x31, &[])]);
    let entry = message(2, &element(0x64, &[&element(4, &[b"o=x"]), &element(0x30, &[&attribute])]));
    assert_eq!(
        error_after(vec![bound(), [entry, result(2, 0x65, 0, "")].concat()]).await,
        r#"a limit was passed: the server sent only "member;range=0-1499" of "o=x": raise its MaxValRange"#
    );
}

#[tokio::test]
async fn a_servers_words_cannot_forge_a_line() {
    assert_eq!(
        error_after(vec![bound(), result(2, 0x65, 50, "no\nINFO forged")]).await,
        r#"the directory is unavailable: the search under "o=x" was refused (LDAP result 50 "no\nINFO forged")"#
    );
}
