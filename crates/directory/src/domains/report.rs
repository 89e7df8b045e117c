//! What `doctor` is told about a further domain.

use tagward_core::Name;

use crate::Error;

/// The result of testing a further domain together with the first.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrustDiagnosis {
    /// The further domain.
    pub domain: Name,
    /// Whether the first domain lists a trust of it or of its forest, or why its users cannot sign in.
    pub trusted: Result<bool, Error>,
}
