//! Reads a generation's rows back into a document, parsing them on another thread as they arrive.

use tagward_core::{Document, Name};
use tokio::sync::mpsc;

use super::rows::{self, DocumentRow};
use crate::{
    Error, Store, Token,
    database::{Access, Priority, Transaction, off_thread, values},
    error::Result,
};

/// A published generation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Generation {
    /// Its number.
    pub number: u64,
    /// Its token, read in the same snapshot as the rows.
    pub token: Token,
    /// Its policy. Each row is well formed, but the document as a whole has not been validated.
    pub document: Document,
}

impl Store {
    /// Reads a generation. If any row is invalid, the result is [`Error::Unreadable`].
    pub async fn load(&self, cluster: &Name, number: u64) -> Result<Generation> {
        let mut transaction = self.begin_as(Priority::Policy, Access::BulkRead).await?;
        let generation = load(&mut transaction, cluster, number).await?;
        transaction.commit().await?;
        Ok(generation)
    }
}

pub(super) async fn load(transaction: &mut Transaction, cluster: &Name, number: u64) -> Result<Generation> {
    let sql = "SELECT id, token, row_count, cluster FROM generations WHERE cluster_key = $1 AND number = $2";
    let row = transaction.fetch_optional(sql, &values![cluster.key(), number]).await?;
    let mut row = row.ok_or_else(|| Error::NotFound(format!("cluster `{cluster}` has no generation {number}")))?;
    let (id, token, row_count, spelled): (i64, _, _, Name) = (row.take()?, row.parse()?, row.number()?, row.parse()?);
    let unreadable = |cause| Error::Unreadable { generation: number, table: "generations", row: id, cause };
    if spelled != *cluster {
        return Err(unreadable(format!("column folded: `{spelled}` folds to `{}`", spelled.key())));
    }
    let document = Document {
        cluster: spelled,
        namespaces: parts(transaction, id, number).await?,
        roles: parts(transaction, id, number).await?,
        grants: parts(transaction, id, number).await?,
        nodes: parts(transaction, id, number).await?,
        tests: parts(transaction, id, number).await?,
    };
    // A partial restore could have lost a deny.
    if document.rows() as u64 != row_count {
        return Err(unreadable(format!("it was published with {row_count} rows, and has {}", document.rows())));
    }
    Ok(Generation { number, token, document })
}

async fn parts<P: DocumentRow>(transaction: &mut Transaction, id: i64, generation: u64) -> Result<Vec<P>> {
    let (sender, mut pieces) = mpsc::channel::<Vec<u8>>(4);
    let parsing = off_thread(move || {
        let mut parts = Vec::new();
        while let Some(piece) = pieces.blocking_recv() {
            for line in str::from_utf8(&piece).map_err(Error::failed)?.split_terminator('\n') {
                let (row, columns) = line.split_once('\t').unwrap_or_default();
                let unreadable =
                    |cause| Error::Unreadable { generation, table: P::TABLE, row: row.parse().unwrap_or(0), cause };
                parts.push(rows::read(columns).map_err(unreadable)?);
            }
        }
        Ok(parts)
    });
    let sql = format!("SELECT id, {} FROM {} WHERE generation = {id} ORDER BY id", P::COLUMNS, P::TABLE);
    let (exported, parsed) = tokio::join!(transaction.export(&sql, sender), parsing);
    exported.and(parsed?)
}
