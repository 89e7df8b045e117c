//! What `who-can` and `what-can` share: their options, and the cells of their tables.

use std::fmt::Display;

use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use tagward_api::People;
use tagward_core::{Evidence, Name, review::Condition};
use tagward_formats::spreadsheet;

use crate::{
    output::{self, Output, printable},
    progress,
    remote::Connection,
};

#[derive(Debug, clap::Args)]
pub(super) struct ReviewOptions {
    #[arg(long, value_enum, default_value = "text", conflicts_with = "json", help = "How to write it")]
    format: Format,
    /// Ask an earlier generation [default: the one enforced]
    #[arg(long, value_name = "N")]
    pub(super) generation: Option<u64>,
    /// The cluster [default: the only one that the key sees]
    #[arg(long)]
    pub(super) cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    /// For an access review in a spreadsheet
    Csv,
}

impl ReviewOptions {
    pub(super) async fn ask<T: DeserializeOwned>(&self, route: &str, question: &impl Serialize) -> anyhow::Result<T> {
        let remote = self.connection.open()?;
        let cluster = remote.cluster(self.cluster.clone()).await?;
        let _spinner = progress::spinner("asking");
        remote.send(remote.request(Method::POST, &["clusters", cluster.as_str(), route]).json(question)).await
    }

    /// Prints the report. `caveats` matter in every output format, so they go to standard error.
    pub(super) fn show<T: Serialize, const N: usize>(
        &self,
        output: Output,
        (report, caveats): (&T, Vec<String>),
        text: fn(&T) -> String,
        rows: impl FnOnce(&T) -> Vec<[String; N]>,
    ) -> anyhow::Result<()> {
        match self.format {
            Format::Csv if !output.json => output::print(spreadsheet::csv(rows(report))?)?,
            format => Output { json: output.json || format == Format::Json }.show(report, text)?,
        }
        caveats.iter().for_each(|caveat| output::tell(format_args!("warning: {caveat}")));
        Ok(())
    }
}

/// The warnings that an answer is incomplete.
pub(super) fn caveats<T>(incomplete: bool, people: Option<&People<T>>) -> Vec<String> {
    let combinations = incomplete.then(|| "there are too many combinations of groups or zones to try them all".into());
    let unchecked = people.map(|people| people.unchecked).filter(|count| *count > 0);
    let unchecked = unchecked.map(|count| format!("the groups have too many people: {count} more were not checked"));
    combinations.into_iter().chain(unchecked).collect()
}

/// Lines of text, made printable and indented.
pub(super) fn block(text: impl Display, indent: usize) -> String {
    let line = |line: &str| format!("{:indent$}{}", "", printable(line)).trim_end().to_owned() + "\n";
    text.to_string().lines().map(line).collect()
}

pub(super) fn joined(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// The cells `only` and `because`.
pub(super) fn grounds(when: &[Condition], because: &[Evidence]) -> [String; 2] {
    [joined(when, ", or "), joined(because.iter().map(|evidence| &evidence.text), " | ")]
}
