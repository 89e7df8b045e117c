//! A heartbeat from each replica, for administrators to look at.

use jiff::Timestamp;

use crate::{
    Store,
    database::{Access, Row, json, values},
    error::Result,
};

/// A replica's last heartbeat.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Replica {
    /// Its name.
    pub id: String,
    /// The version of its binary.
    pub version: String,
    /// The status that it reported.
    pub status: serde_json::Value,
    /// The time of the heartbeat, by the database's clock.
    pub last_seen: Timestamp,
}

impl Store {
    /// Records that a replica is alive.
    pub async fn heartbeat(&self, id: &str, version: &str, status: &serde_json::Value) -> Result<()> {
        let mut transaction = self.begin(Access::Write).await?;
        let sql = "INSERT INTO replicas (id, version, status, seen_at) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (id) DO UPDATE SET version = $2, status = $3, seen_at = $4";
        transaction.execute(sql, &values![id, version, json(status)?, transaction.now]).await?;
        transaction.commit().await
    }

    /// Every replica that has not been pruned, by name.
    pub async fn list_replicas(&self) -> Result<Vec<Replica>> {
        let decode = |mut row: Row| {
            Ok(Replica { id: row.take()?, version: row.take()?, status: row.json()?, last_seen: row.time()? })
        };
        self.read("SELECT id, version, status, seen_at FROM replicas ORDER BY id", &[], decode).await
    }
}
