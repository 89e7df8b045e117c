//! TLS on the listener.

use std::{path::Path, process::Command};

use reqwest::{Certificate, Identity};
use tagward_testbed::{Api, Authority, Replica, Reply, Run, Site, Slapd, eventually};

fn read(path: &Path) -> Vec<u8> {
    std::fs::read(path).unwrap()
}

fn install(site: &Site, authority: &Authority) {
    let issued = authority.issue("server");
    std::fs::copy(issued.key_file, site.path("server.key")).unwrap();
    std::fs::copy(issued.cert_file, site.path("server.pem")).unwrap();
}

fn identity(authority: &Authority) -> Vec<u8> {
    let issued = authority.issue("client");
    [read(&issued.cert_file), read(&issued.key_file)].concat()
}

/// Whether a new connection gets an answer, trusting `authority` and showing `identity`.
fn answers(replica: &Replica, authority: &Authority, identity: Option<&[u8]>) -> bool {
    let client = Api::build(replica.url(), |client| {
        let client = client.tls_certs_only(Certificate::from_pem(&read(&authority.ca_file())));
        identity.into_iter().fold(client, |client, pem| client.identity(Identity::from_pem(pem).unwrap()))
    });
    Reply::try_of(client.request("GET", "/readyz")).is_ok_and(|reply| reply.status == 200)
}

const TLS: &str = "[tls]\ncert_file = 'server.pem'\nkey_file = 'server.key'\n";

#[test]
fn a_new_certificate_is_taken_up_without_a_restart_and_a_broken_one_is_not() {
    let (site, first, second) = (Site::embedded(TLS), Authority::create(), Authority::create());
    install(&site, &first);
    let replica = site.launch(&[]);
    eventually("it serves", || answers(&replica, &first, None));
    assert!(!answers(&replica, &second, None));
    assert!(Reply::try_of(Api::new(&replica.url().replace("https", "http")).request("GET", "/healthz")).is_err());

    site.write("server.pem", "half a fi");
    eventually("it complains", || replica.log().contains("tls.cert_file: it holds no certificate in PEM"));
    assert!(answers(&replica, &first, None));
    install(&site, &second);
    eventually("it serves the new one", || answers(&replica, &second, None));
}

#[test]
fn client_certificates_are_required_where_an_authority_is_set() {
    let (ours, other) = (Authority::create(), Authority::create());
    let site = Site::embedded(&format!("{TLS}client_ca_file = '{}'", ours.ca_file().display()));
    install(&site, &ours);
    let (replica, shown) = (site.launch(&[]), identity(&ours));
    eventually("it serves", || answers(&replica, &ours, Some(&shown)));
    assert!(!answers(&replica, &ours, None) && !answers(&replica, &ours, Some(&identity(&other))));

    std::fs::write(site.path("client.pem"), shown).unwrap();
    let mut command =
        site.command(&["generations", "--cluster", "plant", "--url", replica.url(), "--identity-file", "client.pem"]);
    assert!(Run::of(command.env("TAGWARD_CA_FILE", ours.ca_file()), "").ok().starts_with("GENERATION"));
}

/// A PEM file as DER. `kind` is `x509` or `pkey`.
fn der(kind: &str, file: &Path) -> Vec<u8> {
    Command::new("openssl").args([kind, "-outform", "der", "-in"]).arg(file).output().unwrap().stdout
}

fn notepad_utf8(text: &[u8]) -> Vec<u8> {
    format!("\u{FEFF}{}", str::from_utf8(text).unwrap().replace('\n', "\r\n")).into()
}

fn notepad_utf16(text: &[u8]) -> Vec<u8> {
    String::from_utf8(notepad_utf8(text)).unwrap().encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn certificates_and_secrets_are_read_as_windows_saves_them() {
    let (slapd, authority) = (Slapd::start(), Authority::create());
    let (server, client) = (authority.issue("server"), authority.issue("client"));
    let ldap = slapd.settings();
    let ldap = ldap.lines().filter(|line| !line.starts_with("ca_file") && !line.starts_with("bind_password"));
    let ldap = ldap.collect::<Vec<_>>().join("\n") + "\nca_file = 'ldap-ca'\nbind_password_file = 'password'";
    for (text, as_der) in [(notepad_utf8 as fn(&[u8]) -> Vec<u8>, false), (notepad_utf16, false), (notepad_utf8, true)]
    {
        let site = Site::embedded(&format!("{TLS}client_ca_file = 'ca'\n{ldap}"));
        let saved = |kind, file: &Path| if as_der { der(kind, file) } else { text(&read(file)) };
        let shown = [saved("x509", &client.cert_file), saved("pkey", &client.key_file)].concat();
        let ca = saved("x509", &authority.ca_file());
        for (name, bytes) in [
            ("server.pem", saved("x509", &server.cert_file)),
            ("server.key", saved("pkey", &server.key_file)),
            ("ca", ca.clone()),
            ("client", shown.clone()),
            ("ldap-ca", saved("x509", &slapd.ca_file())),
            ("password", text(format!("{}\n", tagward_testbed::PASSWORD).as_bytes())),
        ] {
            std::fs::write(site.path(name), bytes).unwrap();
        }
        let report = Run::of(&mut site.command(&["doctor"]), "").out;
        assert!(report.contains("ldap.ca_file expires") && !report.contains("cannot"), "{report}");

        let replica = site.launch(&[]);
        let pem = [read(&client.cert_file), read(&client.key_file)].concat();
        eventually("it serves", || answers(&replica, &authority, Some(&pem)));
        let key = site.key("windows", "--role admin");
        std::fs::write(site.path("key"), text(format!("{key}\n").as_bytes())).unwrap();
        let mut command = site.command(&["generations", "--cluster", "plant", "--url", replica.url()]);
        command.args(["--identity-file", "client", "--ca-file", "ca", "--key-file", "key"]);
        eventually("the command is answered", || Run::of(&mut command, "").out.starts_with("GENERATION"));

        tagward_client::Client::builder([replica.url()], &key).authorities(&ca).identity(&shown).build().unwrap();
    }
}
