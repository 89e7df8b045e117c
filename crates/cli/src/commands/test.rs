//! `tagward test`

use std::path::PathBuf;

use serde_json::json;
use tagward_core::TestFailure;

use crate::{Status, output::Output, policy_file::PolicyFile};

/// Check a policy document, and run its tests
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward test brewery.yaml")]
pub(crate) struct Test {
    /// The document, in YAML or JSON; `-` is standard input
    file: PathBuf,
}

impl Test {
    pub(super) fn run(self, output: Output) -> anyhow::Result<Status> {
        let file = PolicyFile::open(&self.file)?;
        let (document, policy) = file.compile()?;
        let failures = policy.run_tests(&document.tests);
        file.show("failed", failures.iter().map(TestFailure::fault).collect());
        let failure = |TestFailure { index, test, reason, provenance, .. }: &TestFailure<'_>| json!({ "index": index, "test": test, "verdict": reason.verdict(), "reason": reason, "provenance": provenance });
        let (failed, passed) = (failures.len(), document.tests.len() - failures.len());
        let failures: Vec<_> = failures.iter().map(failure).collect();
        let result = json!({ "cluster": document.cluster, "rows": document.rows(), "passed": passed, "failed": failed, "failures": failures });
        output.show(&result, |_| match document.tests.len() {
            0 => format!("{} is valid, and has no tests.\n", file.name()),
            _ => format!("{}: {passed} passed, {failed} failed\n", file.name()),
        })?;
        Ok(Status::of(failed == 0))
    }
}
