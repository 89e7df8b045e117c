//! The handle on a database, and how it is opened.

use std::{fmt, path::Path, sync::Arc};

use futures_util::{FutureExt as _, future::BoxFuture};
use secrecy::{ExposeSecret as _, SecretString};

use crate::{
    database::{Access, Options, Pool, Row, Target, Transaction, Value},
    error::Result,
};

/// A PostgreSQL or SQLite database. Clones share their connections.
#[derive(Clone)]
pub struct Store {
    pub(crate) pool: Arc<Pool>,
}

impl Store {
    /// Opens a `postgres://` or `sqlite:` URL. It connects only when first used.
    pub fn open(url: &SecretString, options: Options) -> Result<Self> {
        Ok(Self { pool: Pool::new(Target::parse(url.expose_secret())?, options) })
    }

    /// Opens a SQLite file, which is created when first used.
    pub fn open_sqlite(file: &Path, options: Options) -> Self {
        Self { pool: Pool::new(Target::Sqlite(file.to_owned()), options) }
    }

    /// Whether this is SQLite.
    pub fn is_embedded(&self) -> bool {
        matches!(self.pool.target, Target::Sqlite(_))
    }

    /// Closes the idle connections cleanly. Call it before the process ends.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    /// Begins a transaction. The future is boxed, because it is large and would otherwise enlarge every caller's.
    pub(crate) fn begin(&self, access: Access) -> BoxFuture<'static, Result<Transaction>> {
        Transaction::begin(self.pool.clone(), access).boxed()
    }

    /// Runs one query in a transaction of its own.
    pub(crate) async fn read<T>(&self, sql: &str, values: &[Value], decode: fn(Row) -> Result<T>) -> Result<Vec<T>> {
        let mut transaction = self.begin(Access::Read).await?;
        let rows = transaction.fetch(sql, values).await?;
        transaction.commit().await?;
        rows.into_iter().map(decode).collect()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("embedded", &self.is_embedded()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[tokio::test]
    async fn a_failure_on_sqlite_blames_the_schema_only_if_that_is_missing_or_old() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_sqlite(&folder.path().join("store"), Options::default());
        let bad_query = async || store.read("SELECT nothing FROM users", &[], |_| Ok(())).await;
        assert_eq!(store.list_keys().await, Err(Error::SchemaBehind));
        store.migrate().await.unwrap();
        assert!(matches!(bad_query().await, Err(Error::Failed(_))));

        let mut transaction = store.begin(Access::Write).await.unwrap();
        transaction.script("UPDATE schema_version SET version = version - 1").await.unwrap();
        transaction.commit().await.unwrap();
        assert_eq!(bad_query().await, Err(Error::SchemaBehind));
    }
}
