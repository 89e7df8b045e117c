//! Users on OpenLDAP.

mod groups;
mod status;

use jiff::Timestamp;
use tagward_core::{AccountId, Dn, GroupName, Identity, Name};

use self::groups::Groups;
use super::connection::Connection;
use super::entry::{Entry, FULL_NAME_ATTRIBUTES};
use super::fault::Fault;
use super::filter::{self, ANYTHING, equals};
use super::users::Users;
use crate::account::Credential;
use crate::{Account, AccountStatus, LdapSettings, Refreshed, SettingsError, UnusableGroup};

const USER_FILTER: &str = "(|(objectClass=person)(objectClass=posixAccount))";

pub(super) struct OpenLdap {
    users: Users,
    name_attribute: String,
    id_attribute: String,
    groups: Groups,
}

impl OpenLdap {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let attribute = |setting, given: &Option<String>, default| {
            filter::checked_attribute(setting, given.as_deref().unwrap_or(default))
        };
        Ok(Self {
            users: Users {
                bases: settings.user_base.clone(),
                filter: filter::checked("user_filter", settings.user_filter.as_deref(), USER_FILTER)?,
            },
            name_attribute: attribute("user_name_attribute", &settings.user_name_attribute, "uid")?,
            id_attribute: attribute("id_attribute", &settings.id_attribute, "entryUUID")?,
            groups: Groups::new(settings)?,
        })
    }

    pub(super) async fn check(&self, connection: &mut Connection) -> Result<(), Fault> {
        // The id is an operational attribute that every entry has, unless the settings name another.
        for base in &self.users.bases {
            if self.id_attribute == "entryUUID"
                && let Some(base) = connection.read(base, ANYTHING, &["entryUUID"]).await?
            {
                self.id(&base)?;
            }
        }
        // A server sends its referrals whatever the filter, so these searches show them.
        self.groups.check(connection).await?;
        self.users(connection, &[equals(&self.name_attribute, "tagward doctor")]).await.map(drop)
    }

    pub(super) async fn find(&self, connection: &mut Connection, typed: &str) -> Result<Vec<Account>, Fault> {
        let mut accounts = Vec::new();
        for entry in self.users(connection, &[equals(&self.name_attribute, typed)]).await? {
            let mut status = status::of(&entry, Timestamp::now());
            if status == AccountStatus::LockedOut {
                let context = self.groups.naming_context(connection).await?;
                let context = context.or(self.users.base_of(&entry)).unwrap_or(&entry.dn);
                if status::lock_out_is_over(connection, &entry, context).await? {
                    status = AccountStatus::Active;
                }
            }
            let (id, name) = (self.id(&entry)?, self.canonical_name(&entry)?);
            let full_name = entry.full_name(&name);
            let restriction = status::restriction(&entry, Timestamp::now());
            accounts.push(Account {
                id,
                name,
                full_name,
                status,
                restriction,
                credential: Credential::BindAs(entry.dn),
            });
        }
        Ok(accounts)
    }

    pub(super) async fn refresh(&self, connection: &mut Connection, id: &AccountId) -> Result<Refreshed, Fault> {
        let entries = self.users(connection, &[equals(&self.id_attribute, id.as_str())]).await?;
        let entry = match entries.as_slice() {
            [] => return Ok(Refreshed::Gone),
            [entry] => entry,
            _ => {
                return Err(Fault::answer(format!("several entries have the {} {:?}", self.id_attribute, id.as_str())));
            }
        };
        if status::of(entry, Timestamp::now()) == AccountStatus::Disabled {
            return Ok(Refreshed::Disabled);
        }
        let groups = self.groups.of(connection, entry, &self.name_attribute).await?;
        Ok(Refreshed::Current(Identity { account: id.clone(), user: self.canonical_name(entry)?, groups }))
    }

    pub(super) async fn locate_group(
        &self,
        connection: &mut Connection,
        name: &GroupName,
    ) -> Result<Result<Entry, UnusableGroup>, Fault> {
        self.groups.locate(connection, name).await
    }

    pub(super) async fn members(&self, connection: &mut Connection, name: &GroupName) -> Result<Vec<Name>, Fault> {
        let Ok(group) = self.groups.locate(connection, name).await? else { return Ok(Vec::new()) };
        let alternatives = self.groups.member_filters(connection, &group, &self.name_attribute).await?;
        let (users, now) = (self.users(connection, &alternatives).await?, Timestamp::now());
        let enabled = users.iter().filter(|user| status::of(user, now) != AccountStatus::Disabled);
        enabled.map(|user| self.canonical_name(user)).collect()
    }

    pub(super) async fn user_names(&self, connection: &mut Connection, names: &[&str]) -> Result<Vec<Name>, Fault> {
        let wanted: Vec<_> = names.iter().map(|name| equals(&self.name_attribute, name)).collect();
        let users = self.users.search(connection, &wanted, &[&self.name_attribute]).await?;
        users.iter().map(|user| self.canonical_name(user)).collect()
    }

    async fn users(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Entry>, Fault> {
        let attributes =
            [&[&self.name_attribute, &self.id_attribute, "gidNumber"], status::ATTRIBUTES, &FULL_NAME_ATTRIBUTES]
                .concat();
        self.users.search(connection, alternatives, &attributes).await
    }

    fn id(&self, entry: &Entry) -> Result<AccountId, Fault> {
        entry.required(&self.id_attribute, |value| Some(AccountId::new(str::from_utf8(value).ok()?)))
    }

    /// If the entry has several names, uses the one in its DN, or else the first in sorted order, never the typed one.
    fn canonical_name(&self, entry: &Entry) -> Result<Name, Fault> {
        let in_dn = entry.dn.parse::<Dn>().ok().and_then(|dn| dn.rdn_value()?.parse::<Name>().ok());
        let names = entry.texts(&self.name_attribute).filter_map(|text| text.parse::<Name>().ok());
        let own = names.min_by_key(|name| (Some(name) != in_dn.as_ref(), name.clone()));
        own.ok_or_else(|| entry.lacks(&self.name_attribute))
    }
}
