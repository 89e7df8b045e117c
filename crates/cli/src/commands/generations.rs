//! `tagward generations`

use tagward_api::{GenerationInfo, History};
use tagward_core::Name;

use crate::{
    Status,
    output::{self, Output},
    remote::Connection,
};

/// Show a cluster's history: who changed it, when, why and how much
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward generations --cluster brewery")]
pub(crate) struct Generations {
    /// The cluster [default: the only one that the key sees]
    #[arg(long)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

fn row(info: &GenerationInfo) -> [String; 6] {
    let change = info.rows_added.zip(info.rows_removed).map(|(added, removed)| format!("+{added} -{removed}"));
    [
        info.generation.to_string(),
        output::time(info.published_at),
        info.author.clone(),
        info.rows.to_string(),
        change.unwrap_or_default(),
        info.message.clone().unwrap_or_default(),
    ]
}

impl Generations {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let remote = self.connection.open()?;
        let cluster = remote.cluster(self.cluster).await?;
        let history: History = remote.get(&["clusters", cluster.as_str(), "generations"]).await?;
        let headings = ["GENERATION", "PUBLISHED", "BY", "ROWS", "CHANGE", "MESSAGE"];
        output.show(&history, |history| output::table(headings, history.generations.iter().map(row)))?;
        Ok(Status::Success)
    }
}
