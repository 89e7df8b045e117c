//! Builds the doctor's findings.

use tagward_api::{Finding, Health};

pub(super) fn good(check: &str, detail: impl ToString) -> Finding {
    Finding { check: check.into(), health: Health::Ok, detail: detail.to_string(), remedy: None }
}

pub(super) fn warning(check: &str, detail: impl ToString, remedy: &str) -> Finding {
    Finding { health: Health::Warning, remedy: Some(remedy.into()), ..good(check, detail) }
}

pub(super) fn failed(check: &str, detail: impl ToString, remedy: &str) -> Finding {
    Finding { health: Health::Failed, ..warning(check, detail, remedy) }
}
