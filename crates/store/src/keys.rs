//! The keys that callers present. A name can have several secrets while it is being rotated.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tagward_core::Name;

use crate::{
    AuditRecord, Error, KeyHash, PlainKey, Store,
    database::{Access, Priority, Row, Transaction, json, later, skip_unreadable, values},
    error::Result,
    sessions::close_where,
};

const SELECT: &str = "SELECT hash, name, role, clusters, assert_identity, mirror, created_at, expires_at, replaced_at \
                      FROM api_keys WHERE revoked_at IS NULL";

/// What a key is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyRole {
    /// Administers the service.
    Admin,
    /// Opens sessions and asks for decisions.
    Gateway,
}

impl KeyRole {
    /// `admin` or `gateway`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Gateway => "gateway",
        }
    }
}

/// A key to be created.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewKey {
    /// The key's name. Sessions belong to it, and the audit trail shows it.
    pub name: Name,
    /// What it is for.
    pub role: KeyRole,
    /// The clusters that it is limited to. An empty list means all.
    pub clusters: Vec<Name>,
    /// Whether it may open a user's session without the password.
    pub assert_identity: bool,
    /// Whether it may fetch its clusters' policies.
    pub mirror: bool,
    /// When it stops working.
    pub expires: Option<Timestamp>,
}

impl NewKey {
    /// A key for all clusters, with no special right and no expiry.
    pub fn new(name: Name, role: KeyRole) -> Self {
        Self { name, role, clusters: vec![], assert_identity: false, mirror: false, expires: None }
    }
}

/// One secret of a key, as it is stored. [`NewKey`] explains the fields that it shares.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    /// The hash of the secret.
    pub hash: KeyHash,
    /// Its name.
    pub name: Name,
    /// Its role.
    pub role: KeyRole,
    /// Its clusters; none means all.
    pub clusters: Vec<Name>,
    /// Whether it may open a user's session without the password.
    pub assert_identity: bool,
    /// Whether it may mirror.
    pub mirror: bool,
    /// When this secret was made.
    pub created: Timestamp,
    /// When this secret stops working.
    pub expires: Option<Timestamp>,
    /// When a rotation made a newer secret.
    pub replaced: Option<Timestamp>,
}

impl Key {
    /// Whether it may work on this cluster.
    pub fn covers(&self, cluster: &Name) -> bool {
        self.clusters.is_empty() || self.clusters.contains(cluster)
    }

    /// Whether it has expired at `now`.
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self {
            hash: row.parse()?,
            name: row.parse()?,
            role: if row.take::<String>()? == KeyRole::Admin.as_str() { KeyRole::Admin } else { KeyRole::Gateway },
            clusters: row.json()?,
            assert_identity: row.take()?,
            mirror: row.take()?,
            created: row.time()?,
            expires: row.optional_time()?,
            replaced: row.optional_time()?,
        })
    }
}

impl Store {
    /// Creates a key. It is a conflict if the name exists and has not been revoked, even if its secrets have expired.
    pub async fn create_key(&self, key: &NewKey, audit: Option<AuditRecord>) -> Result<PlainKey> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::Write).await?;
        let change = transaction.count_change().await?;
        if newest(&mut transaction, &key.name).await?.is_some() {
            let taken = format!("there is already a key named `{}`: rotate or revoke it", key.name);
            return transaction.roll_back(Err(Error::Conflict(taken))).await;
        }
        // A replica that had not yet seen a revocation may have opened sessions under this name.
        close_where(&mut transaction, change, "name_key = ?", values![key.name.key()]).await?;
        let secret = add_secret(&mut transaction, key).await?;
        transaction.commit_audited(audit).await?;
        Ok(secret)
    }

    /// Makes a new secret under the same name, with the same lifetime. The older ones work for `grace` at most.
    pub async fn rotate_key(&self, name: &Name, grace: Duration, audit: Option<AuditRecord>) -> Result<PlainKey> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::Write).await?;
        transaction.count_change().await?;
        let Some(old) = newest(&mut transaction, name).await? else {
            return transaction.roll_back(Err(unknown(name))).await;
        };
        let now = transaction.now;
        let sql = "UPDATE api_keys SET replaced_at = coalesce(replaced_at, $2), \
                   expires_at = CASE WHEN expires_at < $3 THEN expires_at ELSE $3 END \
                   WHERE name_key = $1 AND revoked_at IS NULL";
        transaction.execute(sql, &values![name.key(), now, later(now, grace)]).await?;
        let lifetime = old.expires.map(|expires| expires.duration_since(old.created).try_into().unwrap_or_default());
        let Key { name, role, clusters, assert_identity, mirror, .. } = old;
        let expires = lifetime.map(|lifetime| later(now, lifetime));
        let secret =
            add_secret(&mut transaction, &NewKey { name, role, clusters, assert_identity, mirror, expires }).await?;
        transaction.commit_audited(audit).await?;
        Ok(secret)
    }

    /// Revokes every secret of a key, closes its sessions, and returns how many sessions were closed.
    pub async fn revoke_key(&self, name: &Name, audit: Option<AuditRecord>) -> Result<usize> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::BulkWrite).await?;
        transaction.shorten_idle_timeout().await?;
        let change = transaction.count_change().await?;
        let sql = "UPDATE api_keys SET revoked_at = $2 WHERE name_key = $1 AND revoked_at IS NULL RETURNING hash";
        if transaction.fetch(sql, &values![name.key(), transaction.now]).await?.is_empty() {
            return transaction.roll_back(Err(unknown(name))).await;
        }
        let closed = close_where(&mut transaction, change, "name_key = ?", values![name.key()]).await?;
        transaction.commit_audited(audit).await?;
        Ok(closed.len())
    }

    /// Revokes one secret, unless it is revoked already. If its key has no other, its sessions are closed.
    pub async fn revoke_secret(&self, key: &Key, audit: AuditRecord) -> Result<()> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::BulkWrite).await?;
        transaction.shorten_idle_timeout().await?;
        let change = transaction.count_change().await?;
        let sql = "UPDATE api_keys SET revoked_at = $2 WHERE hash = $1 AND revoked_at IS NULL RETURNING hash";
        if transaction.fetch(sql, &values![key.hash.to_string(), transaction.now]).await?.is_empty() {
            return transaction.roll_back(Ok(())).await;
        }
        let unused = "name_key = ? AND name_key NOT IN (SELECT name_key FROM api_keys WHERE revoked_at IS NULL)";
        close_where(&mut transaction, change, unused, values![key.name.key()]).await?;
        transaction.commit_audited(Some(audit)).await
    }

    /// Every secret that has not been revoked, expired ones too, by name and then by age.
    pub async fn list_keys(&self) -> Result<Vec<Key>> {
        self.read(&format!("{SELECT} ORDER BY name_key, replaced_at IS NULL, created_at"), &[], Key::from_row).await
    }
}

/// The secrets that are valid now. A corrupt row disables only its own secret.
pub(crate) async fn live(transaction: &mut Transaction) -> Result<Vec<Key>> {
    let sql = format!("{SELECT} AND (expires_at IS NULL OR expires_at > $1) ORDER BY hash");
    let rows = transaction.fetch(&sql, &values![transaction.now]).await?;
    Ok(skip_unreadable("api_keys", rows, Key::from_row))
}

fn unknown(name: &Name) -> Error {
    Error::NotFound(format!("there is no key named `{name}`"))
}

async fn newest(transaction: &mut Transaction, name: &Name) -> Result<Option<Key>> {
    let sql = format!("{SELECT} AND name_key = $1 AND replaced_at IS NULL");
    transaction.fetch_optional(&sql, &values![name.key()]).await?.map(Key::from_row).transpose()
}

async fn add_secret(transaction: &mut Transaction, key: &NewKey) -> Result<PlainKey> {
    let secret = PlainKey::generate()?;
    let sql = "INSERT INTO api_keys (hash, name, name_key, role, clusters, assert_identity, mirror, created_at, \
               expires_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)";
    let values = values![
        secret.hash().to_string(),
        key.name.as_str(),
        key.name.key(),
        key.role.as_str(),
        json(&key.clusters)?,
        key.assert_identity,
        key.mirror,
        transaction.now,
        key.expires,
    ];
    transaction.execute(sql, &values).await?;
    Ok(secret)
}
