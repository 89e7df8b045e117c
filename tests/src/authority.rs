//! A certificate authority that lasts for one test.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::tool;

/// Issues certificates into a temporary directory, which is removed on drop.
pub struct Authority {
    home: TempDir,
}

/// The PEM files of one certificate.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// The certificate.
    pub cert_file: PathBuf,
    /// Its private key.
    pub key_file: PathBuf,
}

impl Authority {
    /// Makes a new authority, which no other trusts.
    pub fn create() -> Self {
        let authority = Self { home: TempDir::with_prefix("tagward-ca-").expect("a temporary directory") };
        authority.sign("ca", &[]);
        authority
    }

    /// The authority's own certificate, for a `ca_file` setting.
    pub fn ca_file(&self) -> PathBuf {
        self.home.path().join("ca.pem")
    }

    /// Issues a certificate with the common name `name`, good for a client and for a server at `localhost` or 127.0.0.1.
    pub fn issue(&self, name: &str) -> Certificate {
        self.sign(
            name,
            &[
                ["-CA", "ca.pem"],
                ["-CAkey", "ca.key"],
                // rustls refuses an authority's certificate as a server's own.
                ["-addext", "basicConstraints=critical,CA:FALSE"],
                ["-addext", "extendedKeyUsage=serverAuth,clientAuth"],
                ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"],
            ],
        )
    }

    fn sign(&self, name: &str, options: &[[&str; 2]]) -> Certificate {
        let file = |extension| self.home.path().join(format!("{name}.{extension}"));
        let certificate = Certificate { cert_file: file("pem"), key_file: file("key") };
        let mut openssl = Command::new("openssl");
        openssl.current_dir(self.home.path());
        openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30".split(' '));
        openssl.args(["-subj", &format!("/CN={name}")]).args(options.as_flattened());
        openssl.arg("-out").arg(&certificate.cert_file).arg("-keyout").arg(&certificate.key_file);
        tool::run(&mut openssl, "", "openssl");
        certificate
    }
}
