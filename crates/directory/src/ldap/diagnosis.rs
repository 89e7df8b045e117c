//! The result of testing an LDAP server step by step, with advice on how to fix a failure.

use std::fmt;
use std::time::Duration;

use rustls::Error::{AlertReceived, PeerIncompatible};
use tagward_core::Name;
use tokio::time::timeout;

use super::endpoint::Endpoint;
use super::fault::Fault;
use super::tls::advice::{self, Advice};
use super::tls::{Tls, probe};

/// The result of testing one server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The further domain that it serves, if it is not the first.
    pub domain: Option<Name>,
    /// Its URL.
    pub url: String,
    /// Whether the connection is meant to be encrypted. If not, passwords cross the network in the clear.
    pub encrypted: bool,
    /// The SHA-256 fingerprint of the certificate that the server showed, trusted or not.
    pub fingerprint: Option<String>,
    /// Whether searches are made without a service account.
    pub anonymous: bool,
    /// The first step that failed. Those before it passed.
    pub failure: Option<Failure>,
}

/// A step that failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The step.
    pub step: Step,
    /// What happened.
    pub cause: String,
    /// How to fix it.
    pub remedy: &'static str,
}

/// The steps of connecting to a server, in order. `Display` gives the step's failure, such as "cannot connect".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// The name resolves and the port takes a connection.
    Connect,
    /// The TLS handshake succeeds.
    Tls,
    /// The service account binds.
    Bind,
    /// The bases exist, and the server is of the flavor that the settings say.
    Bases,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connect => "cannot connect",
            Self::Tls => "cannot set up TLS",
            Self::Bind => "cannot bind",
            Self::Bases => "cannot read the directory",
        })
    }
}

impl Diagnosis {
    /// `outcome` is that of `step`. If a handshake was broken off, the server is asked why for up to `patience`.
    pub(super) async fn new(endpoint: &Endpoint, step: Step, outcome: Result<(), Fault>, patience: Duration) -> Self {
        let broken_off = matches!(outcome, Err(Fault::Server(_) | Fault::Tls(AlertReceived(_) | PeerIncompatible(_))));
        let mut failure = outcome.err().map(|it| Failure { step, remedy: step.remedy(&it), cause: it.into_cause() });
        if let Some(tls) = endpoint.tls.as_ref().filter(|_| step == Step::Tls && broken_off)
            && let explained = probe::explain(&endpoint.address, endpoint.url.scheme() == "ldap")
            && let Ok(Some((Advice { cause, remedy }, certificate))) = timeout(patience, explained).await
        {
            certificate.iter().for_each(|certificate| tls.saw(certificate));
            failure = Some(Failure { step, cause, remedy });
        }
        Self {
            domain: None,
            url: endpoint.url.to_string(),
            encrypted: endpoint.tls.is_some(),
            fingerprint: endpoint.tls.as_ref().and_then(Tls::fingerprint),
            anonymous: endpoint.account.is_none(),
            failure,
        }
    }
}

impl Step {
    fn remedy(self, fault: &Fault) -> &'static str {
        match (self, fault) {
            (_, Fault::Tls(error)) => advice::of(error).remedy,
            (_, Fault::Password(_)) => {
                "check ldap.bind_dn, and that the account is not locked. A new password in ldap.bind_password_file is \
                 tried at once; to try the same one now, remove ldap-refused-*.json from data_dir"
            }
            (_, Fault::Referral(_)) => {
                "if no users or groups lie there, add each URL to ldap.ignored_referrals; otherwise use a server that \
                 holds or chains the whole tree"
            }
            (Self::Connect, _) => {
                "check the host and port in ldap.urls, that the server runs, and any firewall on the way"
            }
            (Self::Tls, Fault::Answer(_)) => "give the server a certificate and enable StartTLS on it, or use ldaps://",
            (Self::Tls, _) => {
                "check that ldaps:// or ldap:// (StartTLS) suits the port. A server may also hang up if it has no \
                 certificate, or cannot do TLS 1.2 with an ECDHE cipher suite that uses AES-GCM"
            }
            (Self::Bind, _) => "check ldap.bind_dn, that the account is enabled, and that TLS is in use",
            (Self::Bases, _) => {
                "check ldap.flavor and the bases, that the server allows searches, and that the service account may read"
            }
        }
    }
}
