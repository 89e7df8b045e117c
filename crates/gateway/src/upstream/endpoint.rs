//! Where the upstream is, how the gateway signs in to it, and what to tell the operator when it is turned away.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use opcua::{
    crypto::{SecurityPolicy, X509},
    sync::Mutex,
    types::{ByteString, EndpointDescription, NodeId, StatusCode},
};

use super::link::{Failure, Link};
use crate::{
    pki::{Pki, Side},
    settings::{Protection, Settings},
    wire::{Fault, first_certificate},
};

/// What it takes to activate a session on the upstream, for the first time or again.
pub(super) struct Ticket {
    pub(super) token: NodeId,
    pub(super) nonce: ByteString,
    /// The endpoint as the upstream described it over the secured channel.
    pub(super) endpoint: EndpointDescription,
}

pub(crate) struct Account {
    pub(crate) user: String,
    pub(crate) password: String,
}

/// Where the upstream is, and how the gateway signs in to it.
pub(crate) struct Endpoint {
    pub(crate) url: String,
    pub(crate) protection: Protection,
    pub(crate) account: Option<Account>,
    pub(crate) timeout: Duration,
    pub(super) max_message_bytes: usize,
    /// The last session that was opened.
    pub(super) session: Mutex<Option<Ticket>>,
}

impl Endpoint {
    pub(crate) fn new(url: &str, settings: &Settings) -> anyhow::Result<Self> {
        let account = match (&settings.upstream.user, &settings.upstream.password_file) {
            (Some(user), Some(file)) => Some(Account {
                user: user.clone(),
                password: tagward_credentials::read(file, tagward_credentials::secret)?,
            }),
            (None, None) => None,
            _ => bail!("give --upstream-user and --upstream-password-file together, or neither"),
        };
        ensure!(!url.contains('@'), "the upstream's URL cannot hold an account: use --upstream-user");
        Ok(Self {
            url: url.to_owned(),
            protection: settings.upstream.security,
            account,
            timeout: settings.upstream.timeout,
            // One message of the upstream's can hold notifications for many clients.
            max_message_bytes: settings.limits.message_bytes.max(64 << 20),
            session: Mutex::default(),
        })
    }

    pub(super) fn trusted_certificate(
        &self,
        pki: &Pki,
        sent: &ByteString,
        policy: SecurityPolicy,
    ) -> anyhow::Result<X509> {
        let certificate = first_certificate(sent);
        let certificate = certificate.with_context(|| format!("the upstream {} sent no certificate", self.url))?;
        let checked = pki.check(Side::Upstream, &certificate, policy);
        checked.map_err(|fault| anyhow!("the certificate of the upstream {} {}", self.url, fault.cause))?;
        Ok(certificate)
    }

    /// Servers turn a certificate down at different steps, and some just close the connection.
    pub(super) fn explain(&self, pki: &Pki, fault: &Fault) -> anyhow::Error {
        use StatusCode as S;
        let (url, status) = (&self.url, fault.status);
        let of_certificate = status.sub_code().name().starts_with("BadCertificate")
            || [S::BadSecurityChecksFailed, S::BadConnectionClosed].contains(&status);
        let of_account = [S::BadUserAccessDenied, S::BadIdentityTokenRejected, S::BadIdentityTokenInvalid];
        let own = pki.own_certificate_path();
        match &self.account {
            _ if of_certificate && self.protection != Protection::None => {
                anyhow!(
                    "the upstream {url} refused the gateway's certificate ({status}): make it trust {}",
                    own.display()
                )
            }
            _ if !of_account.contains(&status) => anyhow!("the upstream {url} did not open a session: {fault}"),
            Some(Account { user, .. }) => anyhow!("the upstream {url} refused the account {user:?} ({status})"),
            None => anyhow!(
                "the upstream {url} refused an anonymous session ({status}): give --upstream-user and \
                 --upstream-password-file, or make it trust {}",
                own.display()
            ),
        }
    }
}

pub(super) fn policy_of(endpoint: &EndpointDescription) -> SecurityPolicy {
    SecurityPolicy::from_uri(endpoint.security_policy_uri.as_ref())
}

/// The upstream's own fault, or else what ended the link.
pub(super) fn fault_of(link: &Link, failure: Failure) -> Fault {
    match failure {
        Failure::Refused(status) => status.into(),
        _ => link.fault().cloned().unwrap_or_else(|| failure.status().into()),
    }
}
