//! Checks the parts of a request against their limits.

use tagward_core::Scope;

use crate::{
    error::{Error, RequestError, Result},
    settings::LimitSettings,
};

impl LimitSettings {
    /// Refuses a scope whose path is too deep or has too long a segment. `place` is where it is in the request.
    pub(crate) fn check_scope(&self, place: &str, scope: &Scope) -> Result<()> {
        let limits = self.for_policies();
        let over_limit = scope.path().filter(|_| !limits.admits(scope));
        over_limit.map_or(Ok(()), |path| limits.check_path(path)).map_err(|error| Error::malformed(place, error))
    }

    /// Refuses more scopes or checks than one request may have.
    pub(crate) fn check_count(&self, what: &str, count: usize) -> Result<()> {
        let limit = self.scopes.get();
        let detail = || format!("the request has {count} {what}, over the limit of {limit} (limits.scopes)");
        if count > limit { Err(RequestError::TooLarge(detail()).into()) } else { Ok(()) }
    }
}

/// The size of a page: what the query's `limit` asks for, or else the default.
pub(crate) fn page_size(limit: Option<usize>, default: usize, largest: usize) -> Result<usize> {
    let size = Some(limit.unwrap_or(default)).filter(|size| (1..=largest).contains(size));
    size.ok_or_else(|| Error::malformed("limit", format!("it must be from 1 to {largest}")))
}
