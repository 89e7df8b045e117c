//! The service's answer to a question, or the refusal that stands in for it.

use std::time::Duration;

use tagward_api::Answer;
use tagward_core::{Evidence, Moment, Reason, Stamp};

use crate::{Error, clock};

/// What to do about one question. Where the service gave no answer, it is a refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Ruling {
    outcome: Result<Reason, Error>,
    basis: Option<(Stamp, Moment)>,
    pub(crate) provenance: Vec<Evidence>,
}

impl Ruling {
    /// An answer to a request that was sent at `sent`.
    pub(crate) fn answered(answer: Answer, stamp: Option<Stamp>, valid_for_ms: Option<u64>, sent: Moment) -> Self {
        if answer != answer.reason.into() && answer.reason.allows() {
            return Self::unreadable("the verdict and its reason disagree");
        }
        let basis = stamp.zip(valid_for_ms.map(|left| clock::deadline(sent, left)));
        Self { outcome: Ok(answer.reason), basis, provenance: Vec::new() }
    }

    pub(crate) fn refused(outcome: Result<Reason, Error>) -> Self {
        Self { outcome, basis: None, provenance: Vec::new() }
    }

    pub(crate) fn unreadable(cause: &str) -> Self {
        Self::refused(Err(Error::Unreadable { origin: "the service".into(), cause: cause.into() }))
    }

    /// Whether to go ahead.
    pub fn allows(&self) -> bool {
        self.reason().is_some_and(Reason::allows)
    }

    /// The OPC UA status code to return. After a failure it is BadUserAccessDenied.
    pub fn status_code(&self) -> u32 {
        self.reason().unwrap_or(Reason::NoGrant).status_code()
    }

    /// The service's reason, if it answered.
    pub fn reason(&self) -> Option<Reason> {
        self.outcome.as_ref().ok().copied()
    }

    /// Why it did not.
    pub fn error(&self) -> Option<&Error> {
        self.outcome.as_ref().err()
    }

    /// What the answer rests on.
    pub fn stamp(&self) -> Option<Stamp> {
        self.basis.map(|(stamp, _)| stamp)
    }

    /// How much longer it may be kept while the stamp stays the same, counted from before the request was sent.
    pub fn valid_for(&self) -> Duration {
        self.basis.map_or(Duration::ZERO, |(_, until)| until.since(clock::now()))
    }

    /// What decided it. The answers of a batch have none.
    pub fn provenance(&self) -> &[Evidence] {
        &self.provenance
    }
}
