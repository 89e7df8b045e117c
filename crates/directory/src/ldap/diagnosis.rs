//! The result of testing an LDAP server step by step, with advice on how to fix a failure.

use std::fmt;

use rustls::{CertificateError as Certificate, Error as Tls};

use super::fault::Fault;

/// The result of testing one server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Its URL.
    pub url: String,
    /// Whether the connection is meant to be encrypted. If not, passwords cross the network in the clear.
    pub encrypted: bool,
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

impl Failure {
    pub(super) fn new(step: Step, fault: Fault) -> Self {
        Self { step, remedy: step.remedy(&fault), cause: fault.into_cause() }
    }
}

impl Step {
    fn remedy(self, fault: &Fault) -> &'static str {
        match self {
            Self::Connect => "check the host and port in ldap.urls, that the server runs, and any firewall on the way",
            Self::Tls => match fault {
                Fault::Tls(Tls::InvalidCertificate(
                    Certificate::NotValidForName | Certificate::NotValidForNameContext { .. },
                )) => "use a name from the server's certificate in ldap.urls",
                Fault::Tls(Tls::InvalidCertificate(Certificate::Expired | Certificate::ExpiredContext { .. })) => {
                    "renew the server's certificate, or set this machine's clock"
                }
                Fault::Tls(Tls::InvalidCertificate(_) | Tls::NoCertificatesPresented) => {
                    "set ldap.ca_file to the authority that signed the server's certificate"
                }
                _ => "check that the server has a certificate, and that ldaps:// or ldap:// (StartTLS) suits the port",
            },
            Self::Bind => "check ldap.bind_dn and its password, that the account is not locked, and that TLS is in use",
            Self::Bases => "check ldap.flavor and the bases, and that the service account may read below them",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use ldap3::LdapError;

    use super::*;

    #[test]
    fn the_remedy_for_a_tls_failure_follows_its_type_and_not_its_text() {
        let remedy = |source: io::Error| Failure::new(Step::Tls, LdapError::Io { source }.into()).remedy;
        let of = |problem| remedy(io::Error::other(Tls::InvalidCertificate(problem)));
        assert!(of(Certificate::NotValidForName).starts_with("use a name from"));
        assert!(of(Certificate::Expired).starts_with("renew"));
        assert!(of(Certificate::UnknownIssuer).starts_with("set ldap.ca_file"));
        assert!(remedy(io::Error::other("certificate expired")).starts_with("check that the server has"));
    }
}
