//! The result of asking the service for a decision.

use std::time::Duration;

use tagward_core::{Evidence, Moment, Reason, Stamp};

use crate::{Error, clock};

/// The service's decision on one question. If there is no usable answer, it is a refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Ruling {
    outcome: Result<Reason, Error>,
    validity: Option<(Stamp, Moment)>,
    pub(crate) provenance: Vec<Evidence>,
}

impl Ruling {
    /// An answer to a request that was sent at `sent`.
    pub(crate) fn answered(
        outcome: Result<Reason, Error>,
        stamp: Option<Stamp>,
        valid_for_ms: Option<u64>,
        sent: Moment,
    ) -> Self {
        let validity = stamp.zip(valid_for_ms.map(|left| clock::deadline(sent, left)));
        Self { outcome, validity, provenance: Vec::new() }
    }

    pub(crate) fn refused(outcome: Result<Reason, Error>) -> Self {
        Self { outcome, validity: None, provenance: Vec::new() }
    }

    /// Whether the operation is allowed.
    pub fn allows(&self) -> bool {
        self.reason().is_some_and(Reason::allows)
    }

    /// The OPC UA status code to return. After an error, or for an unknown reason, it is BadUserAccessDenied.
    pub fn status_code(&self) -> u32 {
        self.reason().unwrap_or(Reason::NoGrant).status_code()
    }

    /// The service's reason, if it answered with one that this client knows.
    pub fn reason(&self) -> Option<Reason> {
        self.outcome.as_ref().ok().copied()
    }

    /// Why there is no [`reason`](Self::reason).
    pub fn error(&self) -> Option<&Error> {
        self.outcome.as_ref().err()
    }

    /// The versions of the policy and of the user's groups that the answer is based on.
    pub fn stamp(&self) -> Option<Stamp> {
        self.validity.map(|(stamp, _)| stamp)
    }

    /// How much longer the answer may be cached, as long as the session's stamp stays the same.
    pub fn valid_for(&self) -> Duration {
        self.validity.map_or(Duration::ZERO, |(_, until)| until.since(clock::now()))
    }

    /// The rules that decided it, without entries that this client cannot read. It is empty for a batch.
    pub fn provenance(&self) -> &[Evidence] {
        &self.provenance
    }
}
