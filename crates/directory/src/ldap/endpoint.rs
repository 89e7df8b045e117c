//! The validated connection settings of each server: its address, TLS and the service account.

use std::sync::Arc;
use std::time::Duration;

use url::{Host, Url};

use super::referrals::Referrals;
use super::service_account::ServiceAccount;
use super::tls::{Tls, Trust};
use crate::{LdapSettings, SettingsError};

pub(super) struct Endpoint {
    pub url: Url,
    /// `host:port`.
    pub address: String,
    /// `None` only for an unencrypted connection.
    pub tls: Option<Tls>,
    /// One for all servers. `None` for anonymous searches.
    pub account: Option<Arc<ServiceAccount>>,
    pub referrals: Arc<Referrals>,
}

impl Endpoint {
    /// `patience` is how long a bind of the service account waits for one on another server.
    pub(super) fn all(settings: &LdapSettings, patience: Duration) -> Result<Vec<Self>, SettingsError> {
        if settings.urls.is_empty() {
            return Err(SettingsError::new("urls", "give at least one, such as \"ldaps://dc1.example.com\""));
        }
        let (account, referrals) = (ServiceAccount::new(settings, patience)?, Arc::new(Referrals::new(settings)?));
        let mut trust = None;
        let mut endpoints = Vec::new();
        for (index, text) in settings.urls.iter().enumerate() {
            let setting = format!("urls[{index}]");
            let (url, address) =
                parse_url(text, settings.allow_cleartext).map_err(|problem| SettingsError::new(&setting, problem))?;
            let encrypted = url.scheme() == "ldaps" || !settings.allow_cleartext;
            if encrypted && trust.is_none() {
                trust = Some(Trust::new(settings)?);
            }
            let tls = trust.as_ref().filter(|_| encrypted).map(Trust::for_server).transpose();
            let tls = tls.map_err(|problem| SettingsError::new(setting, problem))?;
            endpoints.push(Self { url, address, tls, account: account.clone(), referrals: referrals.clone() });
        }
        if trust.is_none() && !settings.certificate_fingerprints.is_empty() {
            return Err(SettingsError::new(
                "certificate_fingerprints",
                "has no effect without TLS: remove allow_cleartext",
            ));
        }
        Ok(endpoints)
    }

    /// How the server refused the service account's password, if it has not accepted it since.
    pub(super) fn password_refusal(&self) -> Option<String> {
        self.account.as_ref()?.refusal(self.url.as_str())
    }

    /// Why the service account may not bind now, if that is so.
    pub(super) fn pause(&self) -> Option<String> {
        self.account.as_ref()?.pause(self.url.as_str())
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
