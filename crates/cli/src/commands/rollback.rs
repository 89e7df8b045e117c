//! `tagward rollback`

use anyhow::bail;
use reqwest::Method;
use tagward_api::{History, PlanReport};
use tagward_core::Name;

use crate::{Status, output::Output, proposal::Proposal, remote::Connection};

/// Show the plan of going back to an earlier generation, and publish its content under a new number
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward rollback --to 6 --message \"Night shift is locked out of line 2\"")]
pub(crate) struct Rollback {
    /// The generation to go back to [default: the one before the current]
    #[arg(long, value_name = "GENERATION")]
    to: Option<u64>,
    /// Why, for the history and the audit trail
    #[arg(long, short)]
    message: Option<String>,
    /// Do not ask. Without a terminal it never does
    #[arg(long, short)]
    yes: bool,
    /// The cluster [default: the only one that the key sees]
    #[arg(long)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

impl Rollback {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let remote = self.connection.open()?;
        let cluster = remote.cluster(self.cluster).await?;
        let (to, undone) = match self.to {
            Some(to) => (to, None),
            None => match remote
                .get::<History>(&["clusters", cluster.as_str(), "generations"])
                .await?
                .generations
                .as_slice()
            {
                [current, before, ..] => (before.generation, Some(current.generation)),
                _ => bail!("{cluster} has no earlier generation to go back to"),
            },
        };
        let proposal = Proposal { remote: &remote, source: format!("generation {to}") };
        let request =
            remote.request(Method::GET, &["clusters", cluster.as_str(), "generations", &to.to_string(), "plan"]);
        let plan: PlanReport = proposal.send("planning", request).await?;
        if undone.is_some_and(|undone| undone != plan.current) {
            bail!("nothing was installed: generation {} has just been published; say which with --to", plan.current);
        }
        let mut body = tagward_api::Rollback::to(to);
        body.message = self.message;
        let install = remote.request(Method::POST, &["clusters", cluster.as_str(), "rollback"]).json(&body);
        proposal.carry_out(&plan, self.yes, install, output).await
    }
}
