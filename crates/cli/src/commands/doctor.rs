//! `tagward doctor`

use reqwest::Method;
use tagward_api::{Checkup, CheckupQuery, Finding, Health};

use crate::{
    Status,
    output::{BAD, BOLD, GOOD, Output, printable},
    progress,
    remote::Connection,
    settings::Config,
};

/// Try the database, the schema, TLS, each LDAP server and a user's groups, and say what to fix
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  tagward doctor --config /etc/tagward/tagward.toml --user olga\n  tagward doctor --service"
)]
pub(crate) struct Doctor {
    /// Look this user's groups up too
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Have the running service try them, with its own settings
    #[arg(long)]
    service: bool,
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    connection: Connection,
}

fn lines(Finding { check, health, detail, remedy }: &Finding) -> String {
    let (style, word) = match health {
        Health::Ok => (GOOD, "ok"),
        Health::Warning => (BOLD, "warning"),
        Health::Failed => (BAD, "FAILED"),
    };
    let remedy = remedy.as_ref().map(|remedy| format!("{:20}mend: {remedy}\n", "")).unwrap_or_default();
    format!("{style}{word:7}{style:#}  {check:9}  {}\n{remedy}", printable(detail))
}

impl Doctor {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let checkup: Checkup = if self.service {
            let (remote, mut query, _spinner) =
                (self.connection.open()?, CheckupQuery::default(), progress::spinner("trying"));
            query.user = self.user;
            remote.send(remote.request(Method::GET, &["doctor"]).query(&query)).await?
        } else {
            let (settings, _spinner) = (self.config.load()?, progress::spinner("trying"));
            tagward_server::doctor(&settings, self.user.as_deref()).await
        };
        output.show(&checkup, |checkup| checkup.findings.iter().map(lines).collect())?;
        Ok(Status::of(checkup.findings.iter().all(|finding| finding.health != Health::Failed)))
    }
}
