//! The handle on a database, and how it is opened.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use secrecy::{ExposeSecret as _, SecretString};

use crate::{
    database::{Pool, Target},
    error::Result,
};

/// How patient the store is, and how many connections it keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long to wait for a connection, or for one ordinary statement.
    pub deadline: Duration,
    /// How long one step of bulk work may take: installing, loading, migrating, pruning, searching the audit trail.
    pub bulk_deadline: Duration,
    /// The most connections open at once, besides the one that listens.
    pub max_connections: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { deadline: Duration::from_secs(3), bulk_deadline: Duration::from_secs(120), max_connections: 10 }
    }
}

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

    /// Closes the idle connections politely, before the process ends.
    pub async fn close(&self) {
        self.pool.close().await;
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("embedded", &self.is_embedded()).finish_non_exhaustive()
    }
}
