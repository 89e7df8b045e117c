//! The one place where an error becomes a problem document (RFC 9457).

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::Response,
};
use tagward_api::{Code, Problem};

use super::reply;
use crate::{
    clock,
    error::{AccessError, Error},
};

pub(crate) fn of(error: &Error) -> Problem {
    let mut problem = Problem::new(error.code(), error.to_string());
    problem.faults = error.faults().to_vec();
    if let Error::Access(AccessError::Throttled { retry_after, .. }) = error {
        problem.retry_after = Some(clock::millis(*retry_after).div_ceil(1000).max(1));
    }
    problem
}

/// Whether the service is at fault, so that the log should have a warning. Overload would only flood the log.
pub(crate) fn is_failure(problem: &Problem) -> bool {
    problem.status >= 500 && problem.code != Code::Overloaded
}

pub(super) fn response(problem: &Problem) -> Response {
    let status = StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let body = serde_json::to_vec(problem).unwrap_or_default();
    let mut response = reply::bytes(status, "application/problem+json", body);
    if let Some(seconds) = problem.retry_after {
        response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
    }
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tagward_store::Error as StoreError;

    use super::*;
    use crate::error::PolicyError;

    #[test]
    fn the_status_follows_from_the_errors_type_and_never_from_its_text() {
        let status = |error: Error| of(&error).status;
        assert_eq!(status(tagward_directory::Error::Unavailable("limits.max_groups".into()).into()), 503);
        assert_eq!(status(StoreError::Superseded { expected: 1, current: 2 }.into()), 412);
        assert_eq!(status(StoreError::Failed("not found".into()).into()), 503);
        assert_eq!(status(PolicyError::TooLarge(Vec::new()).into()), 413);
    }

    #[test]
    fn the_time_to_wait_is_rounded_up() {
        let error = AccessError::Throttled { limit: String::new(), retry_after: Duration::from_millis(2001) };
        assert_eq!(response(&of(&error.into())).headers()[header::RETRY_AFTER], "3");
    }
}
