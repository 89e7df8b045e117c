//! Installs a document as a cluster's next generation, in one transaction.

use std::sync::Arc;

use tagward_core::{Digest, Document, Name};

use super::{Origin, load::load, rows::DocumentRow};
use crate::{
    AuditKind, AuditRecord, AuditStamp, Error, Store, Token,
    database::{Access, Lines, Priority, Transaction, off_thread, placeholders, values},
    encoding,
    error::Result,
};

const HASH_PIECE_BYTES: usize = 16 * 1024;

/// Who installs a document, why, and on what condition.
#[derive(Debug, Clone, Default)]
pub struct Install {
    /// The name of the key that installs it.
    pub author: String,
    /// The reason for the change.
    pub message: Option<String>,
    /// The generation that must be current; 0 for none.
    pub if_match: Option<u64>,
    /// Recorded with the generation, if one is published. Its cluster and stamp are filled in.
    pub audit: Option<AuditRecord>,
}

/// The outcome of an install.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Published {
    /// The generation that holds the document.
    pub number: u64,
    /// That generation's token.
    pub token: Token,
    /// As in [`Head`](crate::Head).
    pub origin: Option<Origin>,
    /// False if the current generation already held the same rows, so that nothing was written.
    pub created: bool,
}

impl Install {
    /// An unconditional install, recorded under the author's name.
    pub fn by(author: &str) -> Self {
        let record = AuditRecord { key_name: Some(author.into()), ..AuditRecord::new(AuditKind::Admin) };
        let audit = Some(AuditRecord { operation: Some("install".into()), ..record });
        Self { author: author.into(), audit, ..Self::default() }
    }
}

struct Previous {
    id: i64,
    number: u64,
    token: Token,
    digest: Option<String>,
    origin: Option<Origin>,
}

impl Store {
    /// Publishes a document, which the caller has validated. A failed `if_match` is [`Error::Superseded`].
    pub async fn publish(&self, document: Arc<Document>, install: Install) -> Result<Published> {
        let (shared, cluster) = (document.clone(), &document.cluster);
        let (digest, hashes) = off_thread(move || (shared.digest(), short_hashes(&shared))).await?;
        let mut transaction = self.begin_as(Priority::Policy, Access::BulkWrite).await?;
        encoding::check_cluster(&mut transaction, cluster).await?;
        let previous = latest(&mut transaction, cluster, u64::MAX).await?;
        if let Some(outcome) = reason_to_skip(&mut transaction, cluster, digest, &install, previous.as_ref()).await? {
            return transaction.roll_back(outcome).await;
        }

        let seen = previous.as_ref().map_or(0, |previous| previous.number);
        let before = match previous {
            Some(previous) => row_hashes(&mut transaction, previous.id).await?,
            None => Some(vec![]),
        };
        let (hashes, (added, removed)) = off_thread(move || {
            let counts = before.map(|before| difference(before.as_chunks().0, &hashes)).unzip();
            (hashes.into_flattened(), counts)
        })
        .await?;
        let draft = Draft { cluster, install: &install, digest, hashes, added, removed };
        let id = draft.add(&mut transaction).await?;
        write(&mut transaction, id, &document, |document| &document.namespaces).await?;
        write(&mut transaction, id, &document, |document| &document.roles).await?;
        write(&mut transaction, id, &document, |document| &document.grants).await?;
        write(&mut transaction, id, &document, |document| &document.nodes).await?;
        write(&mut transaction, id, &document, |document| &document.tests).await?;

        transaction.shorten_idle_timeout().await?;
        transaction.call("publish_generation", &values![id]).await?;
        let sql = "SELECT number, token, published_at FROM generations WHERE id = $1";
        let mut row = transaction.fetch_one(sql, &values![id]).await?;
        let (number, token, origin) = (row.number()?, row.parse()?, Origin::from_row(&mut row, transaction.timeline));
        if number != seen + 1 {
            // Someone else published while the rows were being written.
            let previous = latest(&mut transaction, cluster, number).await?;
            if let Some(outcome) =
                reason_to_skip(&mut transaction, cluster, digest, &install, previous.as_ref()).await?
            {
                return transaction.roll_back(outcome).await;
            }
        }
        let (cluster, stamp) = (Some(cluster.clone()), Some(AuditStamp { generation: number, digest, membership: 0 }));
        transaction.commit_audited(install.audit.map(|record| AuditRecord { cluster, stamp, ..record })).await?;
        Ok(Published { number, token, origin, created: true })
    }
}

/// A generation's own row.
struct Draft<'a> {
    cluster: &'a Name,
    install: &'a Install,
    digest: Digest,
    hashes: Vec<u8>,
    added: Option<u64>,
    removed: Option<u64>,
}

impl Draft<'_> {
    /// Stores it, and returns its `id`.
    async fn add(self, transaction: &mut Transaction) -> Result<i64> {
        const COLUMNS: &str = "cluster, folded, author, message, digest, rows_added, rows_removed, row_hashes";
        let Self { cluster, install, digest, hashes, added, removed } = self;
        let (author, message) = (install.author.as_str(), install.message.as_deref());
        if author.contains('\0') || message.is_some_and(|message| message.contains('\0')) {
            return Err(Error::Invalid("text with a NUL character cannot be stored".into()));
        }
        if !transaction.is_postgres() || hashes.len() <= HASH_PIECE_BYTES {
            let sql = format!("INSERT INTO generations ({COLUMNS}) VALUES ({}) RETURNING id", placeholders(1, 8));
            let values =
                values![cluster.as_str(), cluster.key(), author, message, digest.to_string(), added, removed, hashes];
            return transaction.fetch_one(&sql, &values).await?.take();
        }
        // On a narrow link the hashes take a while, and only during a COPY does the server report its progress.
        let mut row = Lines::default();
        row.field(cluster.as_str()).field(cluster.key()).field(author).optional(message).field(digest);
        row.optional(added).optional(removed);
        let encode = move || {
            row.field(format_args!("\\x{}", hex::encode(hashes))).end_row();
            row
        };
        transaction.import("generations", COLUMNS, off_thread(encode).await?.as_str()).await?;
        let sql = "SELECT max(id) FROM generations WHERE number IS NULL AND xmin = pg_current_xact_id()::xid";
        transaction.fetch_one(sql, &[]).await?.take()
    }
}

async fn latest(transaction: &mut Transaction, cluster: &Name, below: u64) -> Result<Option<Previous>> {
    let sql = "SELECT id, number, token, digest, published_at FROM generations WHERE cluster_key = $1 AND number < $2 \
               ORDER BY number DESC LIMIT 1";
    let Some(mut row) = transaction.fetch_optional(sql, &values![cluster.key(), below]).await? else { return Ok(None) };
    let (id, number, token, digest) = (row.take()?, row.number()?, row.parse()?, row.take()?);
    Ok(Some(Previous { id, number, token, digest, origin: Origin::from_row(&mut row, transaction.timeline) }))
}

/// The hashes of a generation's rows, if it has them. They come in pieces, each of which shows that the link is alive.
async fn row_hashes(transaction: &mut Transaction, id: i64) -> Result<Option<Vec<u8>>> {
    let sql = match transaction.is_postgres() {
        true => format!(
            "SELECT substr(row_hashes, start, {HASH_PIECE_BYTES}) FROM generations, \
             generate_series(1, length(row_hashes) + 1, {HASH_PIECE_BYTES}) AS start WHERE id = $1 ORDER BY start"
        ),
        false => "SELECT row_hashes FROM generations WHERE id = $1 AND row_hashes IS NOT NULL".to_owned(),
    };
    let rows = transaction.fetch(&sql, &values![id]).await?;
    let pieces: Vec<Vec<u8>> = rows.into_iter().map(|mut row| row.take()).collect::<Result<_>>()?;
    Ok((!pieces.is_empty()).then(|| pieces.concat()))
}

/// The result to return without publishing, if `if_match` fails or `previous` already has this content.
async fn reason_to_skip(
    transaction: &mut Transaction,
    cluster: &Name,
    digest: Digest,
    install: &Install,
    previous: Option<&Previous>,
) -> Result<Option<Result<Published>>> {
    let current = previous.map_or(0, |previous| previous.number);
    if let Some(expected) = install.if_match.filter(|expected| *expected != current) {
        return Ok(Some(Err(Error::Superseded { expected, current })));
    }
    let might_be_equal = |previous: &&Previous| previous.digest.as_ref().is_none_or(|own| *own == digest.to_string());
    let Some(previous) = previous.filter(might_be_equal) else { return Ok(None) };
    // Compare the rows themselves: a publisher that uses plain SQL may have stored no digest, or a wrong one.
    let equal = match load(transaction, cluster, current).await {
        Ok(generation) => off_thread(move || generation.document.digest() == digest).await?,
        Err(Error::Unreadable { .. }) => false,
        Err(error) => return Err(error),
    };
    Ok(equal.then_some(Ok(Published {
        number: current,
        token: previous.token,
        origin: previous.origin,
        created: false,
    })))
}

async fn write<P: DocumentRow>(
    transaction: &mut Transaction,
    id: i64,
    document: &Arc<Document>,
    parts: fn(&Document) -> &Vec<P>,
) -> Result<()> {
    const ROWS_PER_COPY: usize = 50_000;
    let encode = |start: usize| {
        let document = document.clone();
        off_thread(move || {
            let mut lines = Lines::default();
            for part in parts(&document).iter().skip(start).take(ROWS_PER_COPY) {
                part.write(lines.field(id))?;
                lines.end_row();
            }
            match lines.as_str().contains('\0') {
                true => Err(Error::Invalid(format!("{}: text with a NUL character cannot be stored", P::TABLE))),
                false => Ok(lines.into_string()),
            }
        })
    };
    let columns = format!("generation, {}", P::COLUMNS);
    let mut ready = String::new();
    // One piece is encoded while the piece before is sent.
    for start in (0..parts(document).len()).step_by(ROWS_PER_COPY) {
        let (next, sent) = tokio::join!(encode(start), transaction.import(P::TABLE, &columns, &ready));
        ready = sent.and(next?)?;
    }
    transaction.import(P::TABLE, &columns, &ready).await
}

fn short_hashes(document: &Document) -> Vec<[u8; 8]> {
    let mut hashes: Vec<u64> = document.row_hashes().into_iter().map(|hash| hash as u64).collect();
    hashes.sort_unstable();
    hashes.into_iter().map(u64::to_be_bytes).collect()
}

/// How many rows were added and removed, from two sorted lists of hashes.
fn difference(before: &[[u8; 8]], after: &[[u8; 8]]) -> (u64, u64) {
    let mut old = before.iter().peekable();
    let kept = after.iter().filter(|new| {
        while old.next_if(|old| old < new).is_some() {}
        old.next_if_eq(new).is_some()
    });
    let kept = kept.count();
    ((after.len() - kept) as u64, (before.len() - kept) as u64)
}
