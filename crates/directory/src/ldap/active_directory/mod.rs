//! Users and groups on Active Directory.

mod domain;
mod foreign;
mod groups;
mod trust;
mod user;

use tagward_core::{AccountId, GroupName, Identity, Name, Sid};
use tokio::sync::OnceCell;

use self::domain::TypedName;
pub(crate) use self::domain::{Domain, dns_name_of, issuer_of};
use super::connection::Connection;
use super::entry::{Entry, FULL_NAME_ATTRIBUTES};
use super::fault::Fault;
use super::filter::{self, ANYTHING, both, equals};
use super::users::Users;
use crate::{Account, AccountStatus, Error, LdapSettings, Refreshed, SettingsError, UnusableGroup};

/// Computers are of the class `user` too.
const PEOPLE: &str = "(&(objectCategory=person)(objectClass=user))";
const ACCOUNT_NAME: &str = "sAMAccountName";

pub(super) struct ActiveDirectory {
    users: Users,
    max_groups: usize,
    domain: OnceCell<Domain>,
}

impl ActiveDirectory {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let for_openldap = [
            ("user_name_attribute", settings.user_name_attribute.is_some()),
            ("id_attribute", settings.id_attribute.is_some()),
            ("group_search_base", settings.group_search_base.is_some()),
            ("group_filter", settings.group_filter.is_some()),
            ("group_name_attribute", settings.group_name_attribute.is_some()),
            ("member_attributes", settings.member_attributes.is_some()),
            ("member_name_attributes", settings.member_name_attributes.is_some()),
        ];
        if let Some((setting, _)) = for_openldap.into_iter().find(|&(_, given)| given) {
            return Err(SettingsError::new(setting, "has no effect with flavor = \"active-directory\": remove it"));
        }
        Ok(Self {
            users: Users {
                bases: settings.user_base.clone(),
                filter: both(PEOPLE, &filter::checked("user_filter", settings.user_filter.as_deref(), ANYTHING)?),
            },
            max_groups: settings.max_groups,
            domain: OnceCell::new(),
        })
    }

    pub(super) async fn check(&self, connection: &mut Connection) -> Result<(), Fault> {
        Domain::read(connection).await.map(drop)
    }

    async fn domain(&self, connection: &mut Connection) -> Result<&Domain, Fault> {
        self.domain.get_or_try_init(|| Domain::read(connection)).await
    }

    pub(super) fn known_domain(&self) -> Option<&Domain> {
        self.domain.get()
    }

    async fn accounts(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Account>, Fault> {
        self.users(connection, alternatives).await?.iter().map(user::account).collect()
    }

    async fn users(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Entry>, Fault> {
        let attributes = [user::ATTRIBUTES, &FULL_NAME_ATTRIBUTES].concat();
        self.users.search(connection, alternatives, &attributes).await
    }

    /// Only finds entries. The password is later checked against the DN of the one that was found, and never against
    /// the typed name, which the server might take for another account.
    pub(super) async fn find(&self, connection: &mut Connection, typed: &str) -> Result<Vec<Account>, Fault> {
        let domain = self.domain(connection).await?;
        let name = match domain.parse(typed) {
            TypedName::Nobody => return Ok(Vec::new()),
            TypedName::Account(name) => name,
            TypedName::Principal { whole, account } => {
                // As on Windows, a principal name that is set on an account comes before the implicit `account@domain`,
                // also if that account is not one of our users.
                let has_it = equals("userPrincipalName", whole);
                let accounts = self.accounts(connection, std::slice::from_ref(&has_it)).await?;
                match account.filter(|_| accounts.is_empty()) {
                    Some(name) if connection.search(&domain.root, &has_it, &["1.1"]).await?.is_empty() => name,
                    _ => return Ok(accounts),
                }
            }
        };
        self.accounts(connection, &[equals(ACCOUNT_NAME, name)]).await
    }

    pub(super) async fn user_names(&self, connection: &mut Connection, names: &[&str]) -> Result<Vec<Name>, Fault> {
        let wanted: Vec<_> = names.iter().map(|name| equals(ACCOUNT_NAME, name)).collect();
        self.users.search(connection, &wanted, &[ACCOUNT_NAME]).await?.iter().map(user::name).collect()
    }

    pub(super) async fn refresh(&self, connection: &mut Connection, id: &AccountId) -> Result<Refreshed, Fault> {
        Ok(self.refresh_with(connection, id, &[]).await?.0)
    }

    /// Also returns the SIDs in the attributes `more`, which are read at the same moment as the groups.
    async fn refresh_with(
        &self,
        connection: &mut Connection,
        id: &AccountId,
        more: &[&str],
    ) -> Result<(Refreshed, Vec<Sid>), Fault> {
        let Some(guid) = user::guid(id) else { return Ok((Refreshed::Gone, Vec::new())) };
        let Some(entry) = self.users(connection, &[equals("objectGUID", guid)]).await?.pop() else {
            return Ok((Refreshed::Gone, Vec::new()));
        };
        let account = user::account(&entry)?;
        if account.status == AccountStatus::Disabled {
            return Ok((Refreshed::Disabled, Vec::new()));
        }
        // `tokenGroups` needs a read of the single entry. Check the GUID again: the DN may now be another account's.
        let attributes = [&["tokenGroups"], more].concat();
        let token = connection.read(&entry.dn, &equals("objectGUID", guid), &attributes).await?;
        let sids_in = |attribute: &str| {
            let values = token.as_ref().map_or(&[][..], |token| token.values(attribute));
            // Every user has a primary group, so an empty list means that the service account may not read it.
            if values.is_empty() {
                return Err(entry.lacks(attribute));
            }
            let sids = values.iter().map(|bytes| Sid::from_bytes(bytes)).collect::<Result<Vec<_>, _>>();
            sids.map_err(|error| Fault::answer(format!("in {attribute}: {error}")))
        };
        let sids = sids_in("tokenGroups")?;
        let more = more.iter().map(|attribute| sids_in(attribute)).collect::<Result<Vec<_>, _>>()?.concat();
        Error::check_group_count(sids.len(), self.max_groups)?;
        let root = &self.domain(connection).await?.root;
        let groups = groups::named(connection, root, sids).await?;
        Ok((Refreshed::Current(Identity { account: account.id, user: account.name, groups }), more))
    }

    pub(super) async fn locate_group(
        &self,
        connection: &mut Connection,
        name: &GroupName,
    ) -> Result<Result<Entry, UnusableGroup>, Fault> {
        let root = &self.domain(connection).await?.root;
        groups::locate(connection, root, name).await
    }

    pub(super) async fn members(&self, connection: &mut Connection, name: &GroupName) -> Result<Vec<Name>, Fault> {
        let filters = groups::member_filters(&self.with_nested(connection, name).await?)?;
        self.enabled_users(connection, &filters).await
    }

    /// The group with this name, and those within it. Empty if no session can have it.
    async fn with_nested(&self, connection: &mut Connection, name: &GroupName) -> Result<Vec<Entry>, Fault> {
        let root = &self.domain(connection).await?.root;
        let group = groups::locate(connection, root, name).await?;
        groups::with_nested(connection, root, group.into_iter().collect()).await
    }

    async fn enabled_users(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Name>, Fault> {
        let accounts = self.accounts(connection, alternatives).await?.into_iter();
        Ok(accounts.filter(|account| account.status != AccountStatus::Disabled).map(|account| account.name).collect())
    }
}
