//! Tries each server step by step, and says what to mend.

use std::fmt;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::connection::Connection;
use super::fault::{Fault, without_panic};
use super::filter::ANYTHING;
use super::server::{Server, no_answer};
use super::{Ldap, Schema};

/// How one server fared.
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
    /// Which.
    pub step: Step,
    /// What happened.
    pub cause: String,
    /// What to mend.
    pub remedy: &'static str,
}

/// The steps to a working server, in order. Each is shown as its failure, such as "cannot connect".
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

impl Step {
    fn remedy(self, cause: &str) -> &'static str {
        match self {
            Self::Connect => "check the host and port in ldap.urls, that the server runs, and any firewall on the way",
            Self::Tls if cause.contains("not valid for name") => {
                "use a name from the server's certificate in ldap.urls"
            }
            Self::Tls if cause.contains("expired") => "renew the server's certificate, or set this machine's clock",
            Self::Tls if cause.contains("certificate") => {
                "set ldap.ca_file to the authority that signed the server's certificate"
            }
            Self::Tls => {
                "check that the server has a certificate, and that ldaps:// or ldap:// (StartTLS) suits the port"
            }
            Self::Bind => "check ldap.bind_dn and its password, that the account is not locked, and that TLS is in use",
            Self::Bases => "check ldap.flavor and the bases, and that the service account may read below them",
        }
    }
}

impl Ldap {
    pub(crate) async fn diagnose(&self) -> Vec<Diagnosis> {
        join_all(self.pool.servers.iter().map(|server| self.diagnose_one(server))).await
    }

    async fn diagnose_one(&self, server: &Server) -> Diagnosis {
        let mut step = Step::Connect;
        let steps = without_panic(async {
            let mut connection = Connection::open(&server.endpoint, server.page_size, &mut step).await?;
            step = Step::Bases;
            self.read_bases(&mut connection).await
        });
        let cause = match timeout(self.pool.timeout, steps).await {
            Ok(outcome) => outcome.err().map(Fault::into_cause),
            Err(_) => Some(no_answer()),
        };
        Diagnosis {
            url: server.endpoint.url.to_string(),
            encrypted: server.endpoint.tls.is_some(),
            failure: cause.map(|cause| Failure { step, remedy: step.remedy(&cause), cause }),
        }
    }

    async fn read_bases(&self, connection: &mut Connection) -> Result<(), Fault> {
        for (setting, base) in &self.bases {
            if connection.read(base, ANYTHING, &["1.1"]).await?.is_none() {
                return Err(Fault::answer(format!("ldap.{setting}: there is no entry {base:?}")));
            }
        }
        match &self.schema {
            Schema::OpenLdap(schema) => schema.check(connection).await,
            Schema::ActiveDirectory(schema) => schema.check(connection).await,
        }
    }
}
