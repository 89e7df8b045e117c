//! Errors on a connection, classified by whether the server or the request is at fault.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use ldap3::{LdapError, LdapResult};

use super::tls::advice;
use crate::Error;

/// The result codes of RFC 4511 that need their own handling.
pub(super) mod code {
    pub(crate) const SUCCESS: u32 = 0;
    pub(crate) const TIME_LIMIT: u32 = 3;
    pub(crate) const SIZE_LIMIT: u32 = 4;
    pub(crate) const REFERRAL: u32 = 10;
    pub(crate) const ADMIN_LIMIT: u32 = 11;
    pub(crate) const CONSTRAINT: u32 = 19;
    pub(crate) const NO_SUCH_OBJECT: u32 = 32;
    pub(crate) const INVALID_DN: u32 = 34;
    pub(crate) const NO_PASSWORD: u32 = 48;
    pub(crate) const INVALID_CREDENTIALS: u32 = 49;
    pub(crate) const BUSY: u32 = 51;
    pub(crate) const UNAVAILABLE: u32 = 52;
    pub(crate) const UNWILLING: u32 = 53;
    pub(crate) const OTHER: u32 = 80;
}

pub(super) enum Fault {
    /// The server or the network is failing, so another server should be tried.
    Server(String),
    /// The same, where the cause is a TLS error.
    Tls(rustls::Error),
    /// The server refuses the service account's password.
    Password(String),
    /// The server works, but has no usable answer to this request. Another server may have one.
    Answer(Error),
    /// The same, where a part of the answer is on a server that is not ours.
    Referral(String),
}

pub(super) fn no_answer() -> String {
    "no answer in time (ldap.timeout)".to_owned()
}

pub(super) fn malformed() -> Fault {
    Fault::Server("the server's reply is malformed".to_owned())
}

impl Fault {
    pub(super) fn answer(cause: String) -> Self {
        Self::Answer(Error::Unavailable(cause))
    }

    /// The fault for a failed result. The server's message is quoted and escaped, so that it cannot forge a log line.
    pub(super) fn of_result(doing: &str, result: &LdapResult) -> Self {
        let said = if result.text.is_empty() { String::new() } else { format!(" {:?}", result.text) };
        let cause = |meaning: &str| format!("{doing} {meaning} (LDAP result {}{said})", result.rc);
        match result.rc {
            code::SIZE_LIMIT | code::ADMIN_LIMIT => Self::Answer(Error::Limit(
                cause("hit the server's size limit") + ": raise that limit for the service account",
            )),
            code::TIME_LIMIT => Self::answer(cause("hit the server's time limit")),
            code::NO_SUCH_OBJECT => Self::answer(cause("found no such entry")),
            code::REFERRAL => Self::answer(cause(&format!("was referred to {:?}", result.refs))),
            code::BUSY | code::UNAVAILABLE | code::OTHER => Self::Server(cause("failed")),
            _ => Self::answer(cause("was refused")),
        }
    }

    pub(super) fn into_cause(self) -> String {
        match self {
            Self::Server(cause)
            | Self::Password(cause)
            | Self::Referral(cause)
            | Self::Answer(Error::Unavailable(cause) | Error::Limit(cause)) => cause,
            Self::Tls(error) => advice::of(&error).cause,
            Self::Answer(error) => error.to_string(),
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Answer(error)
    }
}

impl From<LdapError> for Fault {
    fn from(error: LdapError) -> Self {
        match error {
            // Discard the details: `OpSend` contains the request, including any password.
            LdapError::OpSend { .. } | LdapError::ResultRecv { .. } | LdapError::EndOfStream => {
                Self::Server("the connection was closed".to_owned())
            }
            LdapError::Io { source } => {
                source.downcast().map_or_else(|other| Self::Server(other.to_string()), Self::Tls)
            }
            LdapError::LdapResult { result } => Self::of_result("the request", &result),
            other => Self::Server(other.to_string()),
        }
    }
}

/// Turns ldap3's panic on a malformed reply into a fault. That is safe, since the connection is then dropped.
pub(super) async fn without_panic<T>(work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err(malformed()))
}
