//! Old certificates, pins, and servers whose TLS cannot be used.

use std::net::TcpListener;
use std::process::Command;
use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tagward_credentials::{certificates, private_key, read};
use tagward_directory::{Diagnosis, Directory, LdapSettings, Step};
use tagward_testbed::{Authority, Certificate, Run, Slapd};
use tempfile::TempDir;

use crate::both_flavors::{settings, sign_in};

/// Runs OpenSSL in a folder that has an authority, `ca.pem`, and a request for a certificate, `request`.
struct Issuer(TempDir);

impl Issuer {
    fn new() -> Self {
        let issuer = Self(TempDir::new().unwrap());
        issuer.run("req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.pem");
        issuer.run("req -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key -out request");
        issuer
    }

    fn run(&self, arguments: &str) -> String {
        Run::of(Command::new("openssl").current_dir(self.0.path()).args(arguments.split(' ')), "").ok()
    }

    /// The certificate that these arguments make, and its fingerprint as OpenSSL prints it.
    fn make(&self, arguments: &str) -> (Certificate, String) {
        self.run(&format!("{arguments} -out cert"));
        let files = Certificate { cert_file: self.0.path().join("cert"), key_file: self.0.path().join("key") };
        (files, self.run("x509 -in cert -noout -fingerprint -sha256"))
    }
}

async fn diagnose(settings: &LdapSettings) -> Diagnosis {
    Directory::ldap(settings).unwrap().diagnose().await.remove(0)
}

const TLS_1_2: &str = "TLSCipherSuite NORMAL:-VERS-ALL:+VERS-TLS1.2";

#[tokio::test]
async fn an_old_certificate_is_explained_and_can_be_pinned() {
    const ISSUED: &str = "req -x509 -key key -subj /CN=dc -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
    const NAMES: &str = "-addext subjectAltName=IP:127.0.0.1";
    let issuer = Issuer::new();
    for (arguments, defect, configuration) in [
        (ISSUED.to_owned(), "has no subject alternative name", ""),
        (format!("{ISSUED} {NAMES} -sha1"), "is signed with SHA-1", TLS_1_2),
        (format!("req -x509 -key key -subj /CN=dc {NAMES}"), "is self-signed", ""),
        ("x509 -req -in request -key key -sha1".to_owned(), "is self-signed", ""),
        ("x509 -req -in request -CA ca.pem -CAkey ca.key".to_owned(), "has no subject alternative name", TLS_1_2),
    ] {
        let (certificate, pin) = issuer.make(&arguments);
        let slapd = Slapd::start_showing(Some(&certificate), &[configuration]);
        for url in [format!("ldaps://127.0.0.1:{}", slapd.port()), format!("ldap://127.0.0.1:{}", slapd.plain_port())] {
            let mut settings = settings(&slapd.settings());
            (settings.urls, settings.ca_file) = (vec![url], Some(issuer.0.path().join("ca.pem")));
            let Diagnosis { failure, fingerprint, .. } = diagnose(&settings).await;
            let failure = failure.unwrap();
            assert!(
                failure.cause.contains(defect) && failure.remedy.contains("certificate_fingerprints"),
                "{failure:?}"
            );
            assert!(pin.trim().ends_with(&format!("={}", fingerprint.unwrap())));

            (settings.ca_file, settings.certificate_fingerprints) = (None, vec!["ab".repeat(32)]);
            let cause = diagnose(&settings).await.failure.unwrap().cause;
            assert!(cause.ends_with("is not in ldap.certificate_fingerprints"), "{cause}");
            settings.certificate_fingerprints.push(pin.clone());
            sign_in(&Directory::ldap(&settings).unwrap(), "alice").await;
        }
    }

    let (short, pin) = issuer.make("req -x509 -newkey rsa:1024 -nodes -subj /CN=dc -keyout key");
    let slapd = Slapd::start_showing(Some(&short), &[]);
    let pinned = settings(&format!("{}certificate_fingerprints = [{:?}]", slapd.settings(), pin.trim()));
    let cause = diagnose(&pinned).await.failure.unwrap().cause;
    assert!(cause.ends_with("RSA key is shorter than 2048 bits"), "{cause}");
}

#[tokio::test]
async fn an_authority_still_counts_beside_pins_if_it_is_named() {
    let slapd = Slapd::start_with(&[TLS_1_2]);
    let mut settings = settings(&format!("{}certificate_fingerprints = ['{}']", slapd.settings(), "ab".repeat(32)));
    assert_eq!(diagnose(&settings).await.failure, None);
    settings.ca_file = None;
    assert_eq!(diagnose(&settings).await.failure.unwrap().step, Step::Tls);
}

#[tokio::test]
async fn old_ciphers_and_versions_are_named_and_not_blamed_on_the_certificate() {
    for (offered, cause) in [
        ("-VERS-ALL:+VERS-TLS1.0", "nothing newer than TLS 1.0"),
        ("-VERS-TLS1.3:-CIPHER-ALL:+AES-128-CBC", "ECDHE with AES-CBC"),
    ] {
        let slapd = Slapd::start_with(&[&format!("TLSCipherSuite NORMAL:{offered}")]);
        let mut settings = settings(&slapd.settings());
        settings.urls.push(format!("ldap://127.0.0.1:{}", slapd.plain_port()));
        for Diagnosis { failure, fingerprint, .. } in Directory::ldap(&settings).unwrap().diagnose().await {
            let failure = failure.unwrap();
            assert!(failure.cause.ends_with(cause) && failure.remedy.contains("ECDHE cipher suite"), "{failure:?}");
            assert!(fingerprint.is_some());
        }
    }
    let slapd = Slapd::start();
    let failure = diagnose(&settings(&slapd.settings_through(&[slapd.plain_port()]))).await.failure.unwrap();
    assert!(failure.step == Step::Tls && failure.remedy.contains("ldap://"), "{failure:?}");
}

/// No real server starts with a key that is not its certificate's.
#[tokio::test]
#[expect(deprecated, reason = "ring is the one provider of this build")]
async fn a_pinned_certificate_without_its_key_is_refused() {
    let authority = Authority::create();
    let (shown, other) = (authority.issue("shown"), authority.issue("other"));
    for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let key = provider.key_provider.load_private_key(read(&other.key_file, private_key).unwrap()).unwrap();
        let mismatched = SingleCertAndKey::from(CertifiedKey::new(read(&shown.cert_file, certificates).unwrap(), key));
        let builder = rustls::ServerConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
        let config = Arc::new(builder.with_no_client_auth().with_cert_resolver(Arc::new(mismatched)));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut settings = settings(&format!(
            "[ldap]\nflavor = 'openldap'\nurls = ['ldaps://{}']\nanonymous_bind = true\nuser_base = 'o=x'\n\
             group_base = 'o=x'\ncertificate_fingerprints = ['{}']",
            listener.local_addr().unwrap(),
            "ab".repeat(32)
        ));
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let _ = rustls::ServerConnection::new(config.clone()).unwrap().complete_io(&mut stream);
            }
        });
        settings.certificate_fingerprints = diagnose(&settings).await.fingerprint.into_iter().collect();
        let cause = diagnose(&settings).await.failure.unwrap().cause;
        assert!(cause.starts_with("the server did not prove that it has its certificate's key"), "{cause}");
    }
}
