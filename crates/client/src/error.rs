//! The client's error type.

use tagward_api::{Code, Problem};

/// Why a call gave no usable answer. Treat every error as a refusal.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client's settings or a call's arguments are invalid.
    #[error("{0}")]
    Usage(String),
    /// The service rejected the request.
    #[error(transparent)]
    Problem(Box<Problem>),
    /// No complete answer arrived in time.
    #[error("no answer from {origin}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The last address that was tried.
        origin: String,
        /// What happened.
        cause: String,
        /// Whether the service may have received the request anyway.
        sent: bool,
    },
    /// The response is not a valid answer to this request, or it has a reason that this client does not know.
    #[error("{origin} did not answer as tagward does: {cause}")]
    #[non_exhaustive]
    Unreadable {
        /// Where it came from.
        origin: String,
        /// What is wrong with it.
        cause: String,
    },
}

impl Error {
    /// The service's error code, if it rejected the request.
    pub fn code(&self) -> Option<Code> {
        if let Self::Problem(problem) = self { Some(problem.code) } else { None }
    }

    pub(crate) fn bad_answer(cause: impl Into<String>) -> Self {
        Self::Unreadable { origin: "the service".into(), cause: cause.into() }
    }

    /// Whether the service may have executed the request despite this error.
    pub(crate) fn may_have_executed(&self) -> bool {
        match self {
            Self::Usage(_) => false,
            Self::Problem(problem) => matches!(problem.code, Code::Internal | Code::AuditUnavailable | Code::Other),
            Self::Unreachable { sent, .. } => *sent,
            Self::Unreadable { .. } => true,
        }
    }

    /// Whether another replica or a later retry might succeed.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Usage(_) => false,
            Self::Problem(problem) => problem.status >= 500 || problem.code == Code::RequestTimeout,
            Self::Unreachable { .. } | Self::Unreadable { .. } => true,
        }
    }
}

/// An error's message followed by those of its causes, which hold the useful details of a transport error.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
