//! `tagward export`

use anyhow::Context;
use tagward_api::History;
use tagward_core::{Document, Name};
use tagward_formats::{export, policy};

use crate::{
    Status,
    output::{self, Output},
    progress,
    remote::Connection,
};

/// Print a generation as a document that installs as "nothing differs"
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  tagward export > brewery.yaml\n  tagward export --generation 6 --format csv > grants.csv"
)]
pub(crate) struct Export {
    /// Which [default: the current one]
    #[arg(long, value_name = "N")]
    generation: Option<u64>,
    #[arg(long, value_enum, default_value = "yaml", conflicts_with = "json", help = "How to write it")]
    format: Format,
    /// The cluster [default: the only one that the key sees]
    #[arg(long)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    Yaml,
    Json,
    /// The grants alone, for a spreadsheet and `tagward import csv`
    Csv,
}

impl Export {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let remote = self.connection.open()?;
        let cluster = remote.cluster(self.cluster).await?;
        let number = match self.generation {
            Some(number) => number,
            None => {
                let history: History = remote.get(&["clusters", cluster.as_str(), "generations"]).await?;
                history.generations.first().with_context(|| format!("{cluster} has no policy"))?.generation
            }
        };
        let spinner = progress::spinner("exporting");
        let document: Document =
            remote.get(&["clusters", cluster.as_str(), "generations", &number.to_string()]).await?;
        let (text, omitted) = match if output.json { Format::Json } else { self.format } {
            Format::Yaml => (policy::to_yaml(&document), Vec::new()),
            Format::Json => (policy::to_json(&document), Vec::new()),
            Format::Csv => {
                let table = export::to_csv(&document);
                (table.text, table.omitted)
            }
        };
        drop(spinner);
        omitted.iter().for_each(|part| output::tell(format_args!("warning: {part}")));
        output::print(text)?;
        Ok(Status::Success)
    }
}
