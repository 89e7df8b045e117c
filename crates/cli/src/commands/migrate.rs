//! `tagward migrate`

use serde_json::json;
use tagward_store::{SQL_ASCII_REMEDY, SQL_ASCII_WARNING};

use crate::{
    Status,
    output::{self, Output},
    settings::Config,
};

/// Bring the database's schema up to date
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  TAGWARD_DATABASE_URL=postgres://owner@db/tagward tagward migrate")]
pub(crate) struct Migrate {
    #[command(flatten)]
    config: Config,
}

impl Migrate {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let store = tagward_server::open_store(&self.config.load()?)?;
        let tagward_store::Migrated { from, to } = store.migrate().await?;
        if store.is_sql_ascii().await == Ok(true) {
            output::tell(format_args!("warning: {SQL_ASCII_WARNING}: {SQL_ASCII_REMEDY}"));
        }
        store.close().await;
        output.show(&json!({ "from": from, "to": to }), |_| match from == to {
            true => format!("The schema is up to date, at version {to}.\n"),
            false => format!("Migrated the schema from version {from} to {to}.\n"),
        })?;
        Ok(Status::Success)
    }
}
