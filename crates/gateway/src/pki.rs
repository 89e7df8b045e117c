//! The directory of certificates: the gateway's own, and those that it trusts on each side.
//!
//! It is read for each new session, so a change needs no restart. Clients and the upstream have separate lists, so that
//! a trusted client cannot pose as the upstream.

use std::{
    fs,
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, anyhow, ensure};
use opcua::{
    crypto::{PrivateKey, SecurityPolicy, X509, X509Data},
    types::{DateTime, StatusCode},
};
use tagward_credentials as credentials;
use x509_cert::{
    Certificate,
    der::Decode,
    ext::pkix::{SubjectAltName, name::GeneralName},
};

use crate::wire::{Fault, Identity};

const APPLICATION_URI: &str = "urn:tagward:gateway";
const VALID_DAYS: u32 = 5 * 365;
/// Anyone who can connect can add a rejected certificate, so the oldest make room.
const REJECTED_KEPT: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Client,
    Upstream,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum List {
    Trusted,
    Rejected,
}

pub(crate) struct Pki {
    root: PathBuf,
    pub(crate) identity: Identity,
}

pub(crate) fn thumbprint(certificate: &X509) -> String {
    certificate.thumbprint().as_hex_string()
}

/// The subject, made safe to print: whoever made the certificate chose it.
pub(crate) fn subject(certificate: &X509) -> String {
    certificate.subject_name().chars().filter(|it| !it.is_control()).take(200).collect()
}

/// The first certificate of a file.
pub(crate) fn read_certificate(path: &Path) -> anyhow::Result<X509> {
    let first = credentials::read(path, credentials::certificates)?
        .into_iter()
        .next()
        .and_then(|der| X509::from_der(&der).ok());
    first.with_context(|| format!("{} holds a damaged certificate", path.display()))
}

impl Pki {
    /// Creates the directories, and the gateway's certificate for these `hostnames` if there is none.
    pub(crate) fn open(root: &Path, hostnames: &[String]) -> anyhow::Result<Self> {
        for name in ["own", "private", "trusted", "rejected", "upstream/trusted", "upstream/rejected"] {
            fs::create_dir_all(root.join(name))
                .with_context(|| format!("cannot create {}", root.join(name).display()))?;
        }
        let (certificate_path, key_path) = (root.join("own/cert.der"), root.join("private/private.pem"));
        if !certificate_path.exists() && !key_path.exists() {
            create_identity(&certificate_path, &key_path, hostnames)?;
        }
        let certificate = read_certificate(&certificate_path)?;
        let key = credentials::read(&key_path, credentials::private_key_pem)?;
        let key = PrivateKey::from_pem(key.as_bytes()).ok();
        let key = key.with_context(|| format!("{} holds no unencrypted RSA key", key_path.display()))?;

        let parsed = Certificate::from_der(certificate.as_byte_string().as_ref())?.tbs_certificate;
        let belongs = key.public_key_to_info().is_ok_and(|public| public == parsed.subject_public_key_info);
        ensure!(belongs, "{} is not the key of {}", key_path.display(), certificate_path.display());
        let names = parsed.get::<SubjectAltName>()?.map(|(_, names)| names.0).unwrap_or_default();
        let uri = names.iter().find_map(|name| match name {
            GeneralName::UniformResourceIdentifier(uri) => Some(uri.as_str()),
            _ => None,
        });
        let application_uri = uri.unwrap_or(APPLICATION_URI).to_owned();
        Ok(Self { root: root.to_owned(), identity: Identity { certificate, key, application_uri } })
    }

    pub(crate) fn own_certificate_path(&self) -> PathBuf {
        self.root.join("own/cert.der")
    }

    fn directory(&self, side: Side, list: List) -> PathBuf {
        let side = if side == Side::Client { self.root.clone() } else { self.root.join("upstream") };
        side.join(if list == List::Trusted { "trusted" } else { "rejected" })
    }

    /// The certificates of a list with their files, the oldest file first. Other files are passed over with a warning.
    pub(crate) fn list(&self, side: Side, list: List) -> Vec<(PathBuf, X509)> {
        let entries = fs::read_dir(self.directory(side, list)).into_iter().flatten().flatten();
        let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).filter(|path| path.is_file()).collect();
        paths.sort_by_cached_key(|path| path.metadata().and_then(|it| it.modified()).unwrap_or(SystemTime::UNIX_EPOCH));
        let read = |path: PathBuf| {
            let certificate = read_certificate(&path).inspect_err(|error| tracing::warn!("{error:#}")).ok()?;
            Some((path, certificate))
        };
        paths.into_iter().filter_map(read).collect()
    }

    fn files_of(&self, side: Side, list: List, certificate: &X509) -> Vec<PathBuf> {
        let same =
            |(path, listed): (PathBuf, X509)| (listed.as_byte_string() == certificate.as_byte_string()).then_some(path);
        self.list(side, list).into_iter().filter_map(same).collect()
    }

    fn store(&self, side: Side, list: List, certificate: &X509) -> anyhow::Result<()> {
        let name = certificate.common_name().unwrap_or_default().replace("CN=", "");
        let name: String =
            name.chars().filter(|it| it.is_ascii_alphanumeric() || "-_@ ".contains(*it)).take(60).collect();
        let path = self.directory(side, list).join(format!("{name} [{}].der", thumbprint(certificate)).trim());
        fs::write(&path, certificate.as_byte_string()).with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn trust(&self, side: Side, certificate: &X509) -> anyhow::Result<()> {
        if self.files_of(side, List::Trusted, certificate).is_empty() {
            self.store(side, List::Trusted, certificate)?;
        }
        let remove =
            |path: PathBuf| fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()));
        self.files_of(side, List::Rejected, certificate).into_iter().try_for_each(remove)
    }

    pub(crate) fn trust_command(&self, certificate: &X509) -> String {
        let root = self.root.display().to_string();
        let plain = root.chars().all(|it| it.is_alphanumeric() || "/._-".contains(it));
        let root = if plain { root } else { format!("'{}'", root.replace('\'', r"'\''")) };
        format!("tagward-gateway trust --pki {root} {}", thumbprint(certificate))
    }

    /// Whether a peer may use this certificate. An unknown one is kept in `rejected/`, to be trusted later.
    ///
    /// The cause of the fault completes the words "the certificate".
    pub(crate) fn check(&self, side: Side, certificate: &X509, policy: SecurityPolicy) -> Result<(), Fault> {
        let (subject, rejected) = (subject(certificate), !self.files_of(side, List::Rejected, certificate).is_empty());
        if rejected || self.files_of(side, List::Trusted, certificate).is_empty() {
            if !rejected {
                for (oldest, _) in self.list(side, List::Rejected).iter().rev().skip(REJECTED_KEPT - 1) {
                    let _ = fs::remove_file(oldest);
                }
                let _ = self.store(side, List::Rejected, certificate).inspect_err(|error| tracing::warn!("{error:#}"));
            }
            let command = self.trust_command(certificate);
            let cause = format!("is not trusted: {subject}. If it is the right one, run: {command}");
            return Err(Fault::new(StatusCode::BadCertificateUntrusted, cause));
        }
        if certificate.is_time_valid(&DateTime::now().as_chrono()).is_err() {
            let [from, to] = [certificate.not_before(), certificate.not_after()].map(Result::unwrap_or_default);
            let cause = format!("is valid only from {from} to {to}: {subject}. Renew it, or set the clocks");
            return Err(Fault::new(StatusCode::BadCertificateTimeInvalid, cause));
        }
        let bits = certificate.key_length().unwrap_or(0);
        if policy != SecurityPolicy::None && !policy.is_valid_keylength(bits) {
            let cause = format!("has an RSA key of {bits} bits, and {policy} needs 2048 to 4096: {subject}");
            return Err(Fault::new(StatusCode::BadCertificatePolicyCheckFailed, cause));
        }
        Ok(())
    }
}

fn create_identity(certificate_path: &Path, key_path: &Path, hostnames: &[String]) -> anyhow::Result<()> {
    let mut names = X509Data::alt_host_names(APPLICATION_URI, None, true, true, false);
    names.add_addresses(&["127.0.0.1".to_owned(), "::1".to_owned()]);
    names.add_addresses(hostnames);
    let description = X509Data {
        key_size: 2048,
        common_name: "tagward-gateway".into(),
        organization: "tagward".into(),
        organizational_unit: String::new(),
        country: String::new(),
        state: String::new(),
        alt_host_names: names,
        certificate_duration_days: VALID_DAYS,
    };
    let (certificate, key) =
        X509::cert_and_pkey(&description).map_err(|error| anyhow!("cannot make a key: {error}"))?;
    let key = key.to_der().map_err(|error| anyhow!("cannot encode the key: {error}"))?;
    let key = credentials::to_pem("PRIVATE KEY", key.as_bytes());
    let create = |path: &Path, mode: u32, bytes: &[u8]| {
        let file = fs::OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
        file.and_then(|mut file| file.write_all(bytes)).with_context(|| format!("cannot write {}", path.display()))
    };
    create(key_path, 0o600, key.as_bytes())?;
    create(certificate_path, 0o644, certificate.as_byte_string().as_ref())
}
