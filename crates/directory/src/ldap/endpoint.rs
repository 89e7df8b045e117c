//! The validated connection settings of each server: its address, TLS and the service account.

use std::path::Path;
use std::sync::Arc;

use rustls::{ClientConfig, RootCertStore};
use secrecy::SecretString;
use tagward_credentials::{certificates, read, secret};
use url::{Host, Url};

use crate::account::is_usable_password;
use crate::{LdapSettings, PasswordError, SettingsError};

pub(super) struct Endpoint {
    pub url: Url,
    /// `host:port`.
    pub address: String,
    /// `None` only for an unencrypted connection.
    pub tls: Option<Arc<ClientConfig>>,
    pub bind_dn: String,
    pub bind_password: SecretString,
}

impl Endpoint {
    pub(super) fn all(settings: &LdapSettings) -> Result<Vec<Self>, SettingsError> {
        if settings.urls.is_empty() {
            return Err(SettingsError::new("urls", "give at least one, such as \"ldaps://dc1.example.com\""));
        }
        if settings.bind_dn.trim().is_empty() {
            return Err(SettingsError::new("bind_dn", "must name the service account"));
        }
        let bind_password = bind_password(settings)?;
        let mut tls = None;
        let mut endpoints = Vec::new();
        for (index, text) in settings.urls.iter().enumerate() {
            let (url, address) = parse_url(text, settings.allow_cleartext)
                .map_err(|problem| SettingsError::new(format!("urls[{index}]"), problem))?;
            let encrypted = url.scheme() == "ldaps" || !settings.allow_cleartext;
            if encrypted && tls.is_none() {
                let config = tls_config(settings.ca_file.as_deref());
                tls = Some(config.map_err(|problem| SettingsError::new("ca_file", problem))?);
            }
            endpoints.push(Self {
                url,
                address,
                tls: tls.clone().filter(|_| encrypted),
                bind_dn: settings.bind_dn.clone(),
                bind_password: bind_password.clone(),
            });
        }
        Ok(endpoints)
    }
}

/// Errors never quote the URL, because it may contain a password.
fn parse_url(text: &str, allow_cleartext: bool) -> Result<(Url, String), String> {
    const FORM: &str = "must be ldaps://HOST[:PORT] or ldap://HOST[:PORT]";
    let url = Url::parse(text).map_err(|error| format!("{FORM} ({error})"))?;
    let (host, default_port) = match (url.scheme(), url.host()) {
        ("ldaps", Some(host)) => (host, 636),
        ("ldap", Some(host)) => (host, 389),
        _ => return Err(FORM.to_owned()),
    };
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must hold no user or password: use bind_dn and bind_password".to_owned());
    }
    if !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some() {
        return Err(format!("{FORM}, with nothing after it"));
    }
    if matches!(host, Host::Ipv6(_)) && (url.scheme() == "ldaps" || !allow_cleartext) {
        return Err("a certificate cannot be checked against an IPv6 address: use the server's name".to_owned());
    }
    let address = format!("{host}:{}", url.port().unwrap_or(default_port));
    Ok((url, address))
}

fn bind_password(settings: &LdapSettings) -> Result<SecretString, SettingsError> {
    let (setting, password) = match (&settings.bind_password, &settings.bind_password_file) {
        (Some(password), None) => ("bind_password", password.clone()),
        (None, Some(file)) => {
            let text = read(file, secret).map_err(|error| SettingsError::new("bind_password_file", error))?;
            ("bind_password_file", text.into())
        }
        _ => return Err(SettingsError::new("bind_password", "give either this or bind_password_file")),
    };
    if is_usable_password(&password) { Ok(password) } else { Err(SettingsError::new(setting, PasswordError::Unusable)) }
}

fn tls_config(ca_file: Option<&Path>) -> Result<Arc<ClientConfig>, String> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = ca_file {
        for certificate in read(file, certificates).map_err(|error| error.to_string())? {
            roots.add(certificate).map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err("is needed, since this system trusts no authority of its own".to_owned());
        }
    }
    #[expect(
        deprecated,
        reason = "ring is the one provider of this build, and it lacks only post-quantum key exchange"
    )]
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}
