//! Why the service gave no answer.

use tagward_api::{Code, Problem};

/// A failure. It is never a reason to allow.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client was set up, or called, wrongly.
    #[error("{0}")]
    Usage(String),
    /// The service turned the request down.
    #[error(transparent)]
    Problem(Box<Problem>),
    /// No whole answer came in time.
    #[error("no answer from {origin}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The last address that was tried.
        origin: String,
        /// What happened.
        cause: String,
        /// Whether the request may have arrived all the same.
        sent: bool,
    },
    /// What came is not an answer of tagward's to this request.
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
    /// The service's code, if it turned the request down.
    pub fn code(&self) -> Option<Code> {
        if let Self::Problem(problem) = self { Some(problem.code) } else { None }
    }

    /// Whether the service may have done what was asked.
    pub(crate) fn is_in_doubt(&self) -> bool {
        match self {
            Self::Usage(_) => false,
            Self::Problem(problem) => matches!(problem.code, Code::Internal | Code::AuditUnavailable | Code::Other),
            Self::Unreachable { sent, .. } => *sent,
            Self::Unreadable { .. } => true,
        }
    }

    /// Whether another replica, or a later try, might answer.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Usage(_) => false,
            Self::Problem(problem) => problem.status >= 500 || problem.code == Code::RequestTimeout,
            Self::Unreachable { .. } | Self::Unreadable { .. } => true,
        }
    }
}

/// An error with its causes, which say what a transport's own message does not.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
