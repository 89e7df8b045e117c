//! TLS on the listener.

use std::path::Path;

use reqwest::{Certificate, Identity};
use tagward_testbed::{Api, Authority, Replica, Reply, Run, Site, eventually};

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
