//! The problem document for each failure of the store, the directory or the service itself.

use std::fmt::Display;

use tagward_api::{Code, Problem};

pub(crate) fn internal(cause: impl Display) -> Problem {
    Problem::new(Code::Internal, cause.to_string())
}

pub(crate) fn malformed(place: &str, cause: impl Display) -> Problem {
    Problem::new(Code::Malformed, format!("{place}: {cause}"))
}

pub(crate) fn store(error: tagward_store::Error) -> Problem {
    use tagward_store::Error;
    let code = match &error {
        Error::Superseded { .. } => Code::GenerationConflict,
        Error::NotFound(_) => Code::NotFound,
        Error::Invalid(_) => Code::Malformed,
        Error::Unreadable { .. } => Code::InvalidPolicy,
        _ => Code::StoreUnavailable,
    };
    Problem::new(code, error.to_string())
}

pub(crate) fn directory(error: tagward_directory::Error) -> Problem {
    use tagward_directory::Error;
    let code = match &error {
        Error::Busy(_) => Code::Overloaded,
        Error::Limit(cause) if cause.contains("max_groups") => Code::TooManyGroups,
        _ => Code::DirectoryUnavailable,
    };
    Problem::new(code, error.to_string())
}
