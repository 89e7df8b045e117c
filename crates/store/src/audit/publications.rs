//! Gives each generation that was published with plain SQL its audit record.
//!
//! SQLite cannot compute a record's hash, so a trigger only leaves a row in `unrecorded_publications`.

use tagward_core::Name;

use super::{AuditKind, AuditRecord, append::ADMIN_CHAIN};
use crate::{
    Store,
    database::{Access, Row},
    error::Result,
};

impl Store {
    /// Adds the records that are due, and returns how many. Any number of replicas may call it at once.
    pub async fn record_publications(&self) -> Result<u64> {
        let mut added = 0;
        // One in each transaction, since revoking a key waits for the lock on the same chain.
        while !self.read("SELECT 1 FROM unrecorded_publications LIMIT 1", &[], |_| Ok(())).await?.is_empty() {
            let mut transaction = self.begin(Access::Write).await?;
            let sql = "DELETE FROM unrecorded_publications WHERE generation = \
                       (SELECT generation FROM unrecorded_publications ORDER BY published_at, number LIMIT 1) \
                       RETURNING published_at, cluster, number, database_user, author, message";
            // There is no row if another replica was quicker.
            if let Some(row) = transaction.fetch_optional(sql, &[]).await? {
                added += transaction.append(ADMIN_CHAIN, vec![[record_of(row)?].into()]).await?;
            }
            transaction.commit().await?;
        }
        Ok(added)
    }
}

fn record_of(mut row: Row) -> Result<AuditRecord> {
    // SQLite does not check that text is UTF-8, and one bad row must not keep later ones from being recorded.
    fn text(row: &mut Row) -> Option<String> {
        row.take().unwrap_or_else(|_| Some("\u{fffd}".into()))
    }
    let (time, spelled, number) = (row.time(), text(&mut row).unwrap_or_default(), row.take::<i64>()?);
    let (user, author, message) = (text(&mut row), text(&mut row).unwrap_or_default(), text(&mut row));
    let cluster = spelled.parse::<Name>().ok();
    let of = if cluster.is_none() { format!(" of {spelled:?}") } else { String::new() };
    let why = message.map(|message| format!(": {message}")).unwrap_or_default();
    let record = AuditRecord::new(AuditKind::Admin);
    Ok(AuditRecord {
        time: time.unwrap_or(record.time),
        cluster,
        key_name: Some(user.map_or_else(|| "SQL".into(), |user| format!("SQL ({user})").into())),
        operation: Some("publish_generation".into()),
        detail: Some(format!("generation {number}{of}, by {author}{why}")),
        ..record
    })
}
