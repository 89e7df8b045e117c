//! The accounts of the built-in directory.

use jiff::Timestamp;
use secrecy::{ExposeSecret as _, SecretString};
use tagward_core::{AccountId, GroupName, Name};

use crate::{
    AuditRecord, Error, Store, Token,
    database::{Access, Priority, ROWS_PER_STATEMENT, Row, Script, json, values},
    error::Result,
};

const COLUMNS: &str = "id, name, password_hash, user_groups, created_at";

/// An account of the built-in directory.
#[derive(Debug, Clone)]
pub struct User {
    /// Random, so that an account which is removed and added again is another account.
    pub id: AccountId,
    /// The name to sign in with.
    pub name: Name,
    /// In PHC form.
    pub password_hash: SecretString,
    /// Its groups.
    pub groups: Vec<GroupName>,
    /// When it was added.
    pub created: Timestamp,
}

/// One way to name an account of the built-in directory.
#[derive(Debug, Clone)]
pub enum UserSelector {
    /// By its name, in any spelling.
    Name(Name),
    /// By its id.
    Id(AccountId),
}

impl User {
    fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self {
            id: AccountId::new(&row.take::<String>()?),
            name: row.parse()?,
            password_hash: row.take::<String>()?.into(),
            groups: row.json()?,
            created: row.time()?,
        })
    }
}

impl Store {
    /// Adds an account. A name that exists in any spelling is a conflict.
    pub async fn add_user(
        &self,
        name: &Name,
        password_hash: &SecretString,
        groups: &[GroupName],
        audit: Option<AuditRecord>,
    ) -> Result<User> {
        let mut transaction = self.begin(Access::Write).await?;
        let sql = format!(
            "INSERT INTO users ({COLUMNS}, name_key) VALUES ($1, $2, $3, $4, $5, $6) \
             ON CONFLICT (name_key) DO NOTHING RETURNING {COLUMNS}"
        );
        let (id, hash) = (Token::random()?.to_string(), password_hash.expose_secret());
        let values = values![id, name.as_str(), hash, json(&groups)?, transaction.now, name.key()];
        let Some(row) = transaction.fetch_optional(&sql, &values).await? else {
            return transaction
                .roll_back(Err(Error::Conflict(format!("there is already a user named `{name}`"))))
                .await;
        };
        transaction.commit_audited(audit).await?;
        User::from_row(row)
    }

    /// Removes an account. Its sessions notice at their next refresh.
    pub async fn remove_user(&self, name: &Name, audit: Option<AuditRecord>) -> Result<()> {
        let mut transaction = self.begin_as(Priority::Revocation, Access::Write).await?;
        let sql = "DELETE FROM users WHERE name_key = $1 RETURNING id";
        if transaction.fetch(sql, &values![name.key()]).await?.is_empty() {
            return transaction.roll_back(Err(Error::NotFound(format!("there is no user named `{name}`")))).await;
        }
        transaction.commit_audited(audit).await
    }

    /// Every account, by name.
    pub async fn list_users(&self) -> Result<Vec<User>> {
        self.read(&format!("SELECT {COLUMNS} FROM users ORDER BY name_key"), &[], User::from_row).await
    }

    /// The account that each selector names, in one round trip. A damaged row fails only its own lookup.
    pub async fn find_users(&self, selectors: &[UserSelector]) -> Result<Vec<Result<Option<User>>>> {
        let (mut script, numbered) = (Script::new(Access::Read), Vec::from_iter(selectors.iter().enumerate()));
        for selectors in numbered.chunks(ROWS_PER_STATEMENT) {
            let mut values = Vec::new();
            let rows = selectors.iter().map(|(place, selector)| match selector {
                UserSelector::Name(name) => values![*place, name.key(), None::<&str>],
                UserSelector::Id(id) => values![*place, None::<&str>, id.as_str()],
            });
            let sql = format!(
                "WITH wanted (place, wanted_name, wanted_id) AS (VALUES {}) \
                 SELECT place, {COLUMNS} FROM wanted JOIN users ON name_key = wanted_name \
                 UNION ALL SELECT place, {COLUMNS} FROM wanted JOIN users ON id = wanted_id",
                Script::rows(&mut values, rows)
            );
            script.add(sql, values);
        }
        self.run(script).await?.by_place(selectors.len(), User::from_row)
    }
}
