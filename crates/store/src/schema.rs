//! Runs migrations, and checks that this binary can use the schema.

use crate::{
    Error, Store,
    database::{Access, Transaction},
    encoding,
    error::Result,
    migrations::{MIGRATIONS, SCHEMA_VERSION},
};

/// The schema's version before and after [`Store::migrate`]. 0 is an empty database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Migrated {
    /// Before.
    pub from: u64,
    /// After.
    pub to: u64,
}

impl Store {
    /// Brings the schema up to date, in one transaction. A newer schema is left as it is.
    pub async fn migrate(&self) -> Result<Migrated> {
        let mut transaction = self.begin(Access::BulkWrite).await?;
        if transaction.is_postgres() {
            // The lock ends with the transaction, so a failed migration cannot keep it. The number spells "tagward".
            transaction.script("SELECT 1 FROM pg_advisory_xact_lock(32758215551775332)").await?;
        }
        let from = version(&mut transaction).await?;
        encoding::check_for_migration(&mut transaction, from).await?;
        for (postgres, sqlite) in MIGRATIONS.iter().skip(from as usize) {
            transaction.script(if transaction.is_postgres() { postgres } else { sqlite }).await?;
        }
        transaction.commit().await?;
        Ok(Migrated { from, to: from.max(SCHEMA_VERSION) })
    }

    /// Gives the schema's version if this binary can use it.
    pub async fn check_schema(&self) -> Result<u64> {
        let mut transaction = self.begin(Access::Read).await?;
        let version = version(&mut transaction).await?;
        transaction.commit().await?;
        if version < SCHEMA_VERSION { Err(Error::SchemaBehind) } else { Ok(version) }
    }
}

async fn version(transaction: &mut Transaction) -> Result<u64> {
    let exists = match transaction.is_postgres() {
        true => "SELECT 1 FROM pg_tables WHERE schemaname = 'public' AND tablename = 'schema_version'",
        false => "SELECT 1 FROM sqlite_schema WHERE name = 'schema_version'",
    };
    if transaction.fetch(exists, &[]).await?.is_empty() { Ok(0) } else { usable_version(transaction).await }
}

/// Reads the schema's version. Fails if the schema needs a newer binary than this one.
pub(crate) async fn usable_version(transaction: &mut Transaction) -> Result<u64> {
    let mut row = transaction.fetch_one("SELECT version, oldest_binary FROM schema_version", &[]).await?;
    let (version, oldest_binary) = (row.number()?, row.number()?);
    if oldest_binary > SCHEMA_VERSION { Err(Error::SchemaTooNew { version, oldest_binary }) } else { Ok(version) }
}
