//! The certificate and key files that a PostgreSQL URL names. The driver itself would read only plain PEM.

use std::path::{Path, PathBuf};

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tagward_credentials::{certificates_pem, private_key_pem};

#[derive(Default)]
pub(super) struct TlsFiles {
    pub(super) authorities: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
}

/// What the files held when they were read.
#[derive(Default, PartialEq)]
pub(super) struct Pems {
    authorities: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl TlsFiles {
    /// Reads the files that `mode` uses. An error names the parameter and the file.
    pub(super) fn read(&self, mode: PgSslMode) -> Result<Pems, String> {
        let read = |name: &str, file: Option<&Path>, parse: fn(&[u8]) -> _| {
            let read = |file| tagward_credentials::read(file, parse).map_err(|error| format!("{name}: {error}"));
            file.map(read).transpose()
        };
        // For libpq, `system` stands for the system's authorities, which the driver always trusts.
        let verifies = matches!(mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull);
        let authorities = self.authorities.as_deref().filter(|file| verifies && *file != Path::new("system"));
        let all = || {
            Ok(Pems {
                authorities: read("sslrootcert", authorities, certificates_pem)?,
                certificate: read("sslcert", self.certificate.as_deref(), certificates_pem)?,
                key: read("sslkey", self.key.as_deref(), private_key_pem)?,
            })
        };
        match mode {
            PgSslMode::Disable | PgSslMode::Allow => Ok(Pems::default()),
            // The server may not offer TLS, and then needs no files.
            PgSslMode::Prefer => Ok(all().unwrap_or_default()),
            _ => all(),
        }
    }

    /// Gives the driver what was read. A client's file that could not be read is left to it, to report if it matters.
    pub(super) fn apply(&self, pems: &Pems, mut options: PgConnectOptions) -> PgConnectOptions {
        if let Some(pem) = &pems.authorities {
            options = options.ssl_root_cert_from_pem(pem.clone().into_bytes());
        }
        options = match (&pems.certificate, &self.certificate) {
            (Some(pem), _) => options.ssl_client_cert_from_pem(pem),
            (None, Some(file)) => options.ssl_client_cert(file),
            (None, None) => options,
        };
        match (&pems.key, &self.key) {
            (Some(pem), _) => options.ssl_client_key_from_pem(pem),
            (None, Some(file)) => options.ssl_client_key(file),
            (None, None) => options,
        }
    }
}
