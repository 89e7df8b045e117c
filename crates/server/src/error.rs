//! Why a request fails. Each subject has its own error type, and [`Error`] holds any one of them.
//!
//! Only `http/problem.rs` turns an error into a problem document.

use std::{fmt::Display, time::Duration};

use tagward_api::{Code, ProblemFault};
use tagward_core::{Name, Quoted, Reason};
use tagward_directory::Error as DirectoryError;
use tagward_store::{Error as StoreError, KeyRole};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The request cannot be read, or names something that does not exist.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RequestError {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("the {0} is late (http.body_timeout)")]
    Late(&'static str),
    #[error("{0}")]
    NotFound(&'static str),
    #[error("the directory has no user {}", Quoted(.0))]
    UnknownUser(String),
    #[error("the Allow header lists the route's methods")]
    WrongMethod,
}

/// The caller's key or credentials do not permit the request.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AccessError {
    #[error("{0}")]
    NoKey(&'static str),
    #[error("the key is unknown, expired or revoked")]
    UnknownKey,
    #[error("this route needs a key of the role {}, not {}", needed.as_str(), given.as_str())]
    WrongRole { needed: KeyRole, given: KeyRole },
    #[error("the key is not for the cluster {}", Quoted(.0.as_str()))]
    WrongCluster(Name),
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("the user name or password is wrong, or the account {0}")]
    /// The cause is for the trail alone.
    InvalidCredentials(&'static str, Option<tagward_directory::Refusal>),
    #[error("{limit}")]
    Throttled { limit: String, retry_after: Duration },
}

/// A session cannot be opened or found.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SessionError {
    #[error("the session id {} is open, or was closed within sessions.idle_expiry", Quoted(.0))]
    IdTaken(String),
    #[error("{0} sessions are open (limits.sessions)")]
    TooMany(usize),
    #[error("this key has no open session {}", Quoted(.0))]
    Unknown(String),
    #[error("{} has no open session {} in this cluster", Quoted(gateway.as_str()), Quoted(id))]
    UnknownInCluster { gateway: Name, id: String },
}

/// A policy is invalid, or is not the one that the request needs.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PolicyError {
    #[error("{}", first_fault(.0))]
    Invalid(Vec<ProblemFault>),
    #[error("{}", first_fault(.0))]
    TooLarge(Vec<ProblemFault>),
    #[error("generation {number} is invalid: {faults}")]
    InvalidGeneration { number: u64, faults: String },
    #[error("the cluster {} has no policy", Quoted(.0.as_str()))]
    Missing(Name),
    #[error("generation {number} has no scope {} ({reason})", Quoted(scope))]
    UnknownScope { number: u64, scope: String, reason: Reason },
    #[error("another generation is enforced now")]
    Replaced,
}

fn first_fault(faults: &[ProblemFault]) -> String {
    let first = faults.first().map(ProblemFault::to_string).unwrap_or_default();
    if faults.len() > 1 { format!("{first} (and {} more)", faults.len() - 1) } else { first }
}

/// This replica cannot serve the request now. A later try, or another replica, may succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ReplicaError {
    #[error("{0}")]
    Overloaded(&'static str),
    #[error("{0}")]
    NotReady(&'static str),
    #[error("{0}")]
    NeedsDatabase(String),
    /// For a caller without a key, who must not learn the servers' names from the directory's own error.
    #[error("the directory did not answer: try again, or use a key")]
    NeedsDirectory,
    #[error("the write is not allowed: {0}")]
    AuditNotDurable(String),
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub(crate) enum Error {
    Request(#[from] RequestError),
    Access(#[from] AccessError),
    Session(#[from] SessionError),
    Policy(#[from] PolicyError),
    Replica(#[from] ReplicaError),
    Store(#[from] StoreError),
    Directory(#[from] DirectoryError),
    #[error("{0}")]
    Internal(String),
}

impl Error {
    pub(crate) fn internal(cause: impl Display) -> Self {
        Self::Internal(cause.to_string())
    }

    /// `place` is the part of the request that is wrong.
    pub(crate) fn malformed(place: &str, cause: impl Display) -> Self {
        RequestError::Malformed(format!("{place}: {cause}")).into()
    }

    /// The faults of a policy document that was rejected.
    pub(crate) fn faults(&self) -> &[ProblemFault] {
        if let Self::Policy(PolicyError::Invalid(all) | PolicyError::TooLarge(all)) = self { all } else { &[] }
    }

    /// The stable name of the error, as answers, metrics and audit records give it.
    pub(crate) fn code(&self) -> Code {
        use {AccessError as A, PolicyError as P, RequestError as R, SessionError as S};
        match self {
            Self::Request(R::Malformed(_)) | Self::Store(StoreError::Invalid(_)) => Code::Malformed,
            Self::Request(R::TooLarge(_)) | Self::Policy(P::TooLarge(_)) => Code::TooLarge,
            Self::Request(R::Late(_)) => Code::RequestTimeout,
            Self::Request(R::WrongMethod) => Code::MethodNotAllowed,
            Self::Request(R::NotFound(_) | R::UnknownUser(_))
            | Self::Policy(P::Missing(_) | P::UnknownScope { .. })
            | Self::Store(StoreError::NotFound(_)) => Code::NotFound,
            Self::Access(A::NoKey(_) | A::UnknownKey) => Code::InvalidKey,
            Self::Access(A::WrongRole { .. } | A::WrongCluster(_) | A::Forbidden(_)) => Code::Forbidden,
            Self::Access(A::InvalidCredentials(..)) => Code::InvalidCredentials,
            Self::Access(A::Throttled { .. }) => Code::Throttled,
            Self::Session(S::IdTaken(_)) => Code::SessionExists,
            Self::Session(S::TooMany(_)) => Code::TooManySessions,
            Self::Session(S::Unknown(_) | S::UnknownInCluster { .. }) => Code::UnknownSession,
            Self::Policy(P::Invalid(_) | P::InvalidGeneration { .. }) | Self::Store(StoreError::Unreadable { .. }) => {
                Code::InvalidPolicy
            }
            Self::Policy(P::Replaced) | Self::Store(StoreError::Superseded { .. }) => Code::GenerationConflict,
            Self::Replica(ReplicaError::Overloaded(_))
            | Self::Directory(DirectoryError::Busy(_))
            | Self::Store(StoreError::Busy(_)) => Code::Overloaded,
            Self::Replica(ReplicaError::NotReady(_)) => Code::NotReady,
            Self::Replica(ReplicaError::AuditNotDurable(_)) => Code::AuditUnavailable,
            Self::Replica(ReplicaError::NeedsDatabase(_)) | Self::Store(_) => Code::StoreUnavailable,
            Self::Directory(DirectoryError::TooManyGroups(_)) => Code::TooManyGroups,
            Self::Replica(ReplicaError::NeedsDirectory) | Self::Directory(_) => Code::DirectoryUnavailable,
            Self::Internal(_) => Code::Internal,
        }
    }
}

/// Why the service, or a command that works on its store, cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is wrong.
    #[error("{setting}: {problem}")]
    Setting {
        /// Its name.
        setting: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// A setting of `[ldap]` is wrong.
    #[error(transparent)]
    Ldap(#[from] tagward_directory::SettingsError),
    /// The database cannot be used as it is.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl StartError {
    pub(crate) fn setting(setting: &'static str, problem: impl ToString) -> Self {
        Self::Setting { setting, problem: problem.to_string() }
    }
}
