//! `tagward plan`

use std::path::{Path, PathBuf};

use anyhow::bail;
use reqwest::Method;
use tagward_api::{PlanQuery, PlanReport};
use tagward_core::{Name, TestFailure, review};

use crate::{
    Status,
    output::{Output, counted},
    policy_file::PolicyFile,
    progress,
    proposal::{self, Proposal},
    remote::Connection,
};

const EXAMPLES: &str = "\
Examples:
  tagward plan brewery.yaml
  tagward plan brewery.yaml --against installed.yaml --exit-code
  tagward plan --generation 7 --against-generation 6";

/// Show who would gain and who would lose what, and change nothing
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Plan {
    /// The document, in YAML or JSON; `-` is standard input
    #[arg(required_unless_present = "generation")]
    file: Option<PathBuf>,
    /// A stored generation, in place of a document
    #[arg(long, value_name = "N", conflicts_with_all = ["file", "against"])]
    generation: Option<u64>,
    /// Compare with this document. No service is needed
    #[arg(long, value_name = "FILE")]
    against: Option<PathBuf>,
    /// Compare with this generation; 0 is no policy [default: the current one]
    #[arg(long, value_name = "N", conflicts_with = "against")]
    against_generation: Option<u64>,
    /// Exit with 1 where there is an effect
    #[arg(long)]
    exit_code: bool,
    /// The most open sessions to check [default: as many as ten seconds allow]
    #[arg(long, value_name = "N", conflicts_with = "against")]
    sessions: Option<u64>,
    /// The cluster [default: the document's, or the only one that the key sees]
    #[arg(long)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

impl Plan {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let file = self.file.as_deref().map(PolicyFile::open).transpose()?;
        let source =
            file.as_ref().map_or_else(|| format!("generation {}", self.generation.unwrap_or(0)), PolicyFile::name);
        let plan = match (&file, &self.against) {
            (Some(file), Some(against)) => self.offline(file, against)?,
            _ => self.ask(file.as_ref(), &source).await?,
        };
        proposal::remarks(&source, &plan);
        let against = self.against.map(|file| file.display().to_string());
        output.show(&plan, |plan| proposal::text(plan, &source, against.as_deref()))?;
        if !plan.faults.is_empty() {
            bail!("{source} cannot be installed: the service found {}", counted(plan.faults.len(), "fault"));
        }
        Ok(Status::of(plan.failed_tests.is_empty() && !(self.exit_code && plan.has_effect)))
    }

    async fn ask(&self, file: Option<&PolicyFile>, source: &str) -> anyhow::Result<PlanReport> {
        // Read here first, since faults can then be shown with their lines.
        let named = file.map(|file| file.document().map(|document| document.cluster)).transpose()?;
        file.zip(named.as_ref()).map_or(Ok(()), |(file, named)| file.require_cluster(named, self.cluster.clone()))?;
        let remote = self.connection.open()?;
        let cluster = remote.cluster(named.or(self.cluster.clone())).await?;
        let number = self.generation.unwrap_or(0).to_string();
        let request = match file {
            Some(file) => file.sent_in(remote.request(Method::POST, &["clusters", cluster.as_str(), "plan"])),
            None => remote.request(Method::GET, &["clusters", cluster.as_str(), "generations", &number, "plan"]),
        };
        let mut query = PlanQuery::default();
        (query.against, query.sessions) = (self.against_generation, self.sessions);
        Proposal { remote: &remote, source: source.to_owned() }.send("planning", request.query(&query)).await
    }

    fn offline(&self, file: &PolicyFile, against: &Path) -> anyhow::Result<PlanReport> {
        let ((document, new), (_, old)) = (file.compile()?, PolicyFile::open(against)?.compile()?);
        file.require_cluster(&document.cluster, self.cluster.clone())?;
        let _spinner = progress::spinner("planning");
        let (effect, warnings) = (review::plan(Some(&old), &new), review::warnings(&document, &new));
        Ok(PlanReport {
            cluster: document.cluster.clone(),
            digest: new.digest(),
            base: 0,
            current: 0,
            current_rejected: None,
            differs: old.digest() != new.digest(),
            has_effect: effect.has_effect(),
            effect,
            faults: Vec::new(),
            failed_tests: file.locate(new.run_tests(&document.tests).iter().map(TestFailure::fault)),
            warnings: file.locate_warnings(&warnings.listed),
            warnings_omitted: warnings.omitted,
            sessions: None,
        })
    }
}
