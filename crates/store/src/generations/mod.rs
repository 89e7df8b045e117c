//! Generations: each is one cluster's whole policy, as rows that never change once published.

mod load;
mod publish;
mod rows;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tagward_core::{Digest, Name};

pub use self::{
    load::Generation,
    publish::{Install, Published},
};
use crate::{
    Store, Timeline, Token,
    database::{Access, Row, Transaction, skip_unreadable, values},
    error::Result,
};

/// The current generation of a cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Head {
    /// The cluster, as that generation spells it.
    pub cluster: Name,
    /// Its number.
    pub number: u64,
    /// Distinguishes it from a generation that had the same number before a database restore.
    pub token: Token,
    /// `None` unless the server is PostgreSQL and gives its timeline.
    pub origin: Option<Origin>,
}

/// When a generation was published and where it was found, by which one that a failover has lost is recognised.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// By the database's clock.
    pub published: Timestamp,
    /// The timeline of the server on which it was the current one.
    pub timeline: Timeline,
}

impl Origin {
    /// Takes `published_at` from the row.
    fn from_row(row: &mut Row, timeline: Option<Timeline>) -> Option<Self> {
        timeline.and_then(|timeline| Some(Self { published: row.time().ok()?, timeline }))
    }
}

/// One entry of a cluster's history.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GenerationSummary {
    /// Its number.
    pub number: u64,
    /// When it was published.
    pub published: Timestamp,
    /// Who published it.
    pub author: String,
    /// The publisher's message.
    pub message: Option<String>,
    /// How many rows it has.
    pub rows: u64,
    /// How many of those the generation before lacked, if known.
    pub added: Option<u64>,
    /// How many rows of the generation before it lacks, if known.
    pub removed: Option<u64>,
    /// Its digest, unless it was published with plain SQL.
    pub digest: Option<Digest>,
}

impl Store {
    /// The current generation of every cluster.
    pub async fn heads(&self) -> Result<Vec<Head>> {
        let mut transaction = self.begin(Access::Read).await?;
        let heads = heads(&mut transaction).await?;
        transaction.commit().await?;
        Ok(heads)
    }

    /// A cluster's generations, the newest first.
    pub async fn history(&self, cluster: &Name) -> Result<Vec<GenerationSummary>> {
        let sql = "SELECT number, published_at, author, message, row_count, rows_added, rows_removed, digest \
                   FROM generations WHERE cluster_key = $1 AND number IS NOT NULL ORDER BY number DESC";
        let decode = |mut row: Row| {
            Ok(GenerationSummary {
                number: row.number()?,
                published: row.time()?,
                author: row.take()?,
                message: row.take()?,
                rows: row.number()?,
                added: row.optional_number()?,
                removed: row.optional_number()?,
                digest: row.take::<Option<String>>()?.and_then(|digest| digest.parse().ok()),
            })
        };
        self.read(sql, &values![cluster.key()], decode).await
    }
}

pub(crate) async fn heads(transaction: &mut Transaction) -> Result<Vec<Head>> {
    let sql = "SELECT cluster, cluster_key, number, token, (SELECT published_at FROM generations WHERE id = head.id) \
               FROM current_generations AS head ORDER BY cluster_key";
    let timeline = transaction.timeline;
    let decode = |mut row: Row| {
        let (spelled, key): (Name, Name) = (row.parse()?, row.parse()?);
        if key.key() != key.as_str() {
            return Err(crate::Error::Failed(format!("`{key}` is not a folded name")));
        }
        // If a publisher folded the name wrongly, list it under the stored key. Loading it then reports the error.
        let cluster = if spelled == key { spelled } else { key };
        Ok(Head { cluster, number: row.number()?, token: row.parse()?, origin: Origin::from_row(&mut row, timeline) })
    };
    Ok(skip_unreadable("generations", transaction.fetch(sql, &[]).await?, decode))
}
