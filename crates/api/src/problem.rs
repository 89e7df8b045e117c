//! Errors, as RFC 9457 problem documents with a stable code.

use std::fmt;

use serde::{Deserialize, Serialize};
use tagward_core::Quoted;

macro_rules! codes {
    ($($variant:ident = $word:literal, $status:literal, $title:literal;)+) => {
        /// What kind of error it is. A program can rely on these.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $title] #[serde(rename = $word)] $variant,)+
            /// A code that this version does not know, from a newer service.
            #[serde(other, rename = "other")]
            Other,
        }

        impl Code {
            const fn parts(self) -> (&'static str, u16, &'static str) {
                match self {
                    $(Self::$variant => ($word, $status, $title),)+
                    Self::Other => ("other", 500, "An error"),
                }
            }
        }
    };
}

codes! {
    Malformed = "malformed_request", 400, "The request is malformed";
    InvalidKey = "invalid_key", 401, "The key is missing, unknown, expired or revoked";
    Forbidden = "forbidden", 403, "The key may not do this";
    InvalidCredentials = "invalid_credentials", 403, "The user cannot sign in with these credentials";
    TooManyGroups = "too_many_groups", 403, "The user is in more groups than a limit allows";
    NotFound = "not_found", 404, "There is no such thing";
    UnknownSession = "unknown_session", 404, "There is no such session";
    MethodNotAllowed = "method_not_allowed", 405, "The route does not take this method";
    RequestTimeout = "request_timeout", 408, "The request's body came too slowly";
    SessionExists = "session_exists", 409, "The session id is open, or was closed too recently";
    GenerationConflict = "generation_conflict", 412, "The current generation is not the one expected";
    TooLarge = "too_large", 413, "The request is over a limit";
    InvalidPolicy = "invalid_policy", 422, "The policy is invalid";
    Throttled = "throttled", 429, "Too many wrong passwords";
    TooManySessions = "too_many_sessions", 429, "Too many sessions are open";
    Internal = "internal_error", 500, "The service failed";
    NotReady = "not_ready", 503, "This replica cannot decide";
    Overloaded = "overloaded", 503, "This replica is overloaded";
    StoreUnavailable = "store_unavailable", 503, "The database is unavailable";
    DirectoryUnavailable = "directory_unavailable", 503, "The directory is unavailable";
    AuditUnavailable = "audit_unavailable", 503, "The audit record could not be made durable";
}

impl Code {
    /// The word in a problem document's `code`.
    pub const fn as_str(self) -> &'static str {
        self.parts().0
    }
}

/// An error. A refusal is not an error: it has the status 200 and a verdict.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Problem {
    /// A URI for the kind of error.
    pub r#type: String,
    /// The kind of error, in words.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The kind of error, for programs.
    pub code: Code,
    /// What went wrong, and where.
    pub detail: String,
    /// Every fault of an invalid policy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<ProblemFault>,
    /// The seconds to wait before trying again, as in the `Retry-After` header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<u64>,
}

impl Problem {
    /// A problem with the status and title of its code.
    ///
    /// ```
    /// # use tagward_api::*;
    /// let problem = Problem::new(Code::NotFound, "there is no generation 9");
    /// assert_eq!(problem.to_string(), "there is no generation 9 (404 not_found)");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let (word, status, title) = code.parts();
        Self {
            r#type: format!("urn:tagward:problem:{word}"),
            title: title.to_owned(),
            status,
            code,
            detail: detail.into(),
            faults: Vec::new(),
            retry_after: matches!(status, 429 | 503).then_some(1),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} {})", self.detail, self.status, self.code.as_str())
    }
}

impl std::error::Error for Problem {}

/// One fault of a policy document, or one warning about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProblemFault {
    /// Where it is in the document, as in `grants[3].allow[0]`; empty for the whole.
    pub place: String,
    /// Its line in the text that was sent, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    /// Its column, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    /// What is wrong.
    pub message: String,
    /// The text that was probably meant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suggestion: Option<String>,
}

impl fmt::Display for ProblemFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.place.is_empty() {
            write!(f, "{}: ", self.place)?;
        }
        f.write_str(&self.message)?;
        self.suggestion.iter().try_for_each(|word| write!(f, ": did you mean {}?", Quoted(word)))
    }
}
