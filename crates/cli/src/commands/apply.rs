//! `tagward apply`

use std::path::PathBuf;

use anyhow::bail;
use reqwest::{Method, header};
use tagward_api::{InstallQuery, Installed, Problem, ProblemFault};
use tagward_core::{Name, TestFailure};

use crate::{
    Status,
    output::{self, Output, counted},
    policy_file::PolicyFile,
    remote::Connection,
};

/// Install a policy document as its cluster's next generation
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward apply brewery.yaml --message \"Night shift may run line 2\"")]
pub(crate) struct Apply {
    /// The document, in YAML or JSON; `-` is standard input
    file: PathBuf,
    /// Why, for the history and the audit trail
    #[arg(long, short)]
    message: Option<String>,
    /// Stop unless the document is for this cluster
    #[arg(long)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

fn show(label: &str, file: &PolicyFile, faults: &[ProblemFault]) {
    for fault in faults {
        let line = fault.line.map(|line| format!(":{line}")).unwrap_or_default();
        output::tell(format_args!("{label}: {}{line}: {fault}", file.name()));
    }
}

impl Apply {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let file = PolicyFile::open(&self.file)?;
        let (document, policy) = file.compile()?;
        if let Some(cluster) = self.cluster.filter(|cluster| *cluster != document.cluster) {
            bail!("{} is for the cluster {}, not {cluster}", file.name(), document.cluster);
        }
        let failures: Vec<_> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
        if !failures.is_empty() {
            let count = counted(failures.len(), "test");
            file.show("failed", failures);
            output::tell(format_args!("Nothing was installed: {count} failed."));
            return Ok(Status::Refused);
        }

        let (remote, cluster, mut query) = (self.connection.open()?, &document.cluster, InstallQuery::default());
        query.message = self.message;
        let request = remote.request(Method::POST, &["clusters", cluster.as_str(), "generations"]).query(&query);
        let request = request.header(header::CONTENT_TYPE, "application/yaml").body(file.bytes.clone());
        let installed: Installed =
            remote.send(request).await.map_err(|error| match error.downcast_ref::<Problem>() {
                Some(problem) if !problem.faults.is_empty() => {
                    show("error", &file, &problem.faults);
                    anyhow::anyhow!(
                        "nothing was installed: the service found {}",
                        counted(problem.faults.len(), "fault")
                    )
                }
                _ => error,
            })?;
        show("warning", &file, &installed.warnings);
        output.show(&installed, |Installed { generation, changed, .. }| match changed {
            true => format!("Installed generation {generation} of {cluster}.\n"),
            false => format!("Nothing differs from generation {generation} of {cluster}.\n"),
        })?;
        Ok(Status::Success)
    }
}
