//! The database's encoding. It must be UTF8, but version 0.1.0 also accepted SQL_ASCII, and those databases still open.

use tagward_core::Name;

use crate::{
    Error, Store,
    database::{Access, Transaction},
    error::Result,
};

/// What is wrong with a database whose encoding is SQL_ASCII.
pub const SQL_ASCII_WARNING: &str = "the database's encoding is SQL_ASCII, which takes text for bytes and cannot hold some clusters' names outside ASCII";

/// How to move such a database.
pub const SQL_ASCII_REMEDY: &str = "back it up with `pg_dump --encoding UTF8`, and restore it into a database made with \
                                    `createdb --encoding UTF8 --template template0` (docs/operations.md, Restore)";

const SQL_ASCII: &str = "SQL_ASCII";

impl Store {
    /// Whether this is PostgreSQL with the encoding SQL_ASCII.
    pub async fn is_sql_ascii(&self) -> Result<bool> {
        let mut transaction = self.begin(Access::Read).await?;
        let encoding = encoding(&mut transaction).await?;
        transaction.commit().await?;
        Ok(encoding == SQL_ASCII)
    }
}

async fn encoding(transaction: &mut Transaction) -> Result<String> {
    match transaction.is_postgres() {
        true => transaction.fetch_one("SELECT current_setting('server_encoding')", &[]).await?.take(),
        false => Ok("UTF8".into()),
    }
}

/// Fails unless a database whose schema has this version may be migrated.
pub(crate) async fn check_for_migration(transaction: &mut Transaction, version: u64) -> Result<()> {
    match &*encoding(transaction).await? {
        "UTF8" => Ok(()),
        SQL_ASCII if version > 0 => Ok(()),
        other => Err(Error::Invalid(format!(
            "the database's encoding is {other}, which cannot hold every name: create it with UTF8, as in \
             `createdb --encoding UTF8 --template template0 NAME`"
        ))),
    }
}

/// Fails for a cluster's name that the schema refuses under SQL_ASCII, where it takes some bytes for control characters.
pub(crate) async fn check_cluster(transaction: &mut Transaction, cluster: &Name) -> Result<()> {
    if cluster.as_str().bytes().any(|byte| (0x80..=0x9f).contains(&byte)) && encoding(transaction).await? == SQL_ASCII {
        return Err(Error::Invalid(format!("cannot store `{cluster}`: {SQL_ASCII_WARNING}; {SQL_ASCII_REMEDY}")));
    }
    Ok(())
}
