//! `tagward apply`

use std::path::PathBuf;

use anyhow::bail;
use reqwest::Method;
use tagward_api::{InstallQuery, PlanReport};
use tagward_core::{Name, TestFailure};

use crate::{
    Status,
    output::{self, Output, counted},
    policy_file::PolicyFile,
    proposal::Proposal,
    remote::Connection,
};

/// Show a policy document's plan, and install it as its cluster's next generation
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward apply brewery.yaml --message \"Night shift may run line 2\"")]
pub(crate) struct Apply {
    /// The document, in YAML or JSON; `-` is standard input
    file: PathBuf,
    /// Why, for the history and the audit trail
    #[arg(long, short)]
    message: Option<String>,
    /// Do not ask. Without a terminal it never does
    #[arg(long, short)]
    yes: bool,
    /// Stop unless the document is for this cluster
    #[arg(long)]
    cluster: Option<Name>,
    /// Stop unless this generation is current, as when the plan was reviewed earlier; 0 for none
    #[arg(long, value_name = "GENERATION")]
    if_current: Option<u64>,
    #[command(flatten)]
    connection: Connection,
}

impl Apply {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let file = PolicyFile::open(&self.file)?;
        let (cluster, failures) = {
            let (document, policy) = file.compile()?;
            let failures: Vec<_> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
            (document.cluster, failures)
        };
        file.require_cluster(&cluster, self.cluster)?;
        if !failures.is_empty() {
            let count = counted(failures.len(), "test");
            file.show("failed", failures);
            output::tell(format_args!("Nothing was installed: {count} failed."));
            return Ok(Status::Refused);
        }

        let remote = self.connection.open()?;
        let proposal = Proposal { remote: &remote, source: file.name() };
        let post = |route| file.sent_in(remote.request(Method::POST, &["clusters", cluster.as_str(), route]));
        let plan: PlanReport = proposal.send("planning", post("plan")).await?;
        if let Some(expected) = self.if_current.filter(|expected| *expected != plan.current) {
            bail!("nothing was installed: the current generation is {}, not {expected}", plan.current);
        }
        let mut query = InstallQuery::default();
        query.message = self.message;
        proposal.carry_out(&plan, self.yes, post("generations").query(&query), output).await
    }
}
