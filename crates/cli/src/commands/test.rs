//! `tagward test`

use std::path::PathBuf;

use serde_json::json;
use tagward_core::{
    Fault, TestFailure,
    review::{self, Warning},
};

use crate::{
    Status,
    output::{self, Output},
    policy_file::PolicyFile,
    progress,
};

/// Check a policy document, run its tests, and warn of what looks like a mistake
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward test brewery.yaml")]
pub(crate) struct Test {
    /// The document, in YAML or JSON; `-` is standard input
    file: PathBuf,
    /// Exit with 1 where there is a warning
    #[arg(long)]
    deny_warnings: bool,
}

impl Test {
    pub(super) fn run(self, output: Output) -> anyhow::Result<Status> {
        let file = PolicyFile::open(&self.file)?;
        let (document, policy) = file.compile()?;
        let warnings = progress::during("checking", || review::warnings(&document, &policy));
        let coded = |it: &Warning| Fault::new(it.place.clone(), format!("{} [{}]", it.message, it.code));
        file.show("warning", warnings.listed.iter().map(coded).collect());
        if warnings.omitted > 0 {
            output::tell(format_args!("warning: {}: and {} more", file.name(), warnings.omitted));
        }
        let failures = policy.run_tests(&document.tests);
        file.show("failed", failures.iter().map(TestFailure::fault).collect());
        let failure = |TestFailure { index, test, reason, provenance, .. }: &TestFailure<'_>| json!({ "index": index, "test": test, "verdict": reason.verdict(), "reason": reason, "provenance": provenance });
        let (failed, passed) = (failures.len(), document.tests.len() - failures.len());
        let failures: Vec<_> = failures.iter().map(failure).collect();
        let result = json!({
            "cluster": document.cluster, "rows": document.rows(), "passed": passed, "failed": failed,
            "failures": failures, "warnings": file.locate_warnings(&warnings.listed),
            "warnings_omitted": warnings.omitted,
        });
        output.show(&result, |_| match document.tests.len() {
            0 => format!("{} is valid, and has no tests.\n", file.name()),
            _ => format!("{}: {passed} passed, {failed} failed\n", file.name()),
        })?;
        Ok(Status::of(failed == 0 && (warnings.listed.is_empty() || !self.deny_warnings)))
    }
}
