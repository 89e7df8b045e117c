//! Users and groups on Active Directory.

mod domain;
mod user;

use std::collections::{BTreeMap, HashSet};

use tagward_core::{AccountId, Group, GroupName, Identity, Name, Sid};
use tokio::sync::OnceCell;

use self::domain::Domain;
use super::connection::Connection;
use super::entry::{Entry, FULL_NAME_ATTRIBUTES};
use super::fault::Fault;
use super::filter::{self, ANYTHING, both, equals};
use crate::{Account, AccountStatus, Error, LdapSettings, Refreshed, SettingsError, UnusableGroup};

/// Computers are of the class `user` too.
const PEOPLE: &str = "(&(objectCategory=person)(objectClass=user))";
const GROUPS: &str = "(objectClass=group)";
const GROUP_ATTRIBUTES: &[&str] = &["objectSid", "sAMAccountName", "groupType"];
/// The bit of `groupType` that a distribution list lacks.
const SECURITY_ENABLED: i64 = 0x8000_0000;

pub(super) struct ActiveDirectory {
    user_base: String,
    user_filter: String,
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
            user_base: settings.user_base.clone(),
            user_filter: both(PEOPLE, &filter::checked("user_filter", settings.user_filter.as_deref(), ANYTHING)?),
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

    async fn accounts(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Account>, Fault> {
        self.users(connection, alternatives).await?.iter().map(user::account).collect()
    }

    async fn users(&self, connection: &mut Connection, alternatives: &[String]) -> Result<Vec<Entry>, Fault> {
        let attributes = [user::ATTRIBUTES, &FULL_NAME_ATTRIBUTES].concat();
        connection.search_any(&self.user_base, &self.user_filter, alternatives, &attributes).await
    }

    pub(super) async fn find(&self, connection: &mut Connection, typed: &str) -> Result<Vec<Account>, Fault> {
        for search_filter in self.domain(connection).await?.search_filters(typed) {
            let accounts = self.accounts(connection, &[search_filter]).await?;
            if !accounts.is_empty() {
                return Ok(accounts);
            }
        }
        Ok(Vec::new())
    }

    pub(super) async fn refresh(&self, connection: &mut Connection, id: &AccountId) -> Result<Refreshed, Fault> {
        let Some(guid) = user::guid(id) else { return Ok(Refreshed::Gone) };
        let Some(entry) = self.users(connection, &[equals("objectGUID", guid)]).await?.pop() else {
            return Ok(Refreshed::Gone);
        };
        let account = user::account(&entry)?;
        if account.status == AccountStatus::Disabled {
            return Ok(Refreshed::Disabled);
        }
        // `tokenGroups` needs a read of the single entry. Check the GUID again: the DN may now be another account's.
        let token = connection.read(&entry.dn, &equals("objectGUID", guid), &["tokenGroups"]).await?;
        let sids = token.as_ref().map_or(&[][..], |token| token.values("tokenGroups"));
        // Every user has a primary group, so an empty list means that the service account may not read it.
        if sids.is_empty() {
            return Err(entry.lacks("tokenGroups"));
        }
        Error::check_group_count(sids.len(), self.max_groups)?;
        let groups = self.name_groups(connection, sids).await?;
        Ok(Refreshed::Current(Identity { account: account.id, user: account.name, groups }))
    }

    /// Finds the names of groups. One of another domain, or hidden from the service account, keeps only its SID.
    async fn name_groups(&self, connection: &mut Connection, sids: &[Vec<u8>]) -> Result<Vec<Group>, Fault> {
        let mut groups = BTreeMap::new();
        for bytes in sids {
            let sid = Sid::from_bytes(bytes).map_err(|error| Fault::answer(format!("in tokenGroups: {error}")))?;
            groups.insert(bytes.clone(), Group::from(GroupName::Sid(sid)));
        }
        let wanted: Vec<_> = sids.iter().map(|sid| equals("objectSid", sid)).collect();
        let root = &self.domain(connection).await?.root;
        for entry in connection.search_any(root, GROUPS, &wanted, GROUP_ATTRIBUTES).await? {
            groups.insert(sid_bytes(&entry)?, names(&entry)?);
        }
        Ok(groups.into_values().collect())
    }

    pub(super) async fn locate_group(
        &self,
        connection: &mut Connection,
        name: &GroupName,
    ) -> Result<Result<Entry, UnusableGroup>, Fault> {
        let root = &self.domain(connection).await?.root;
        let found = match name {
            GroupName::Dn(dn) => connection.read_group(dn, GROUPS, GROUP_ATTRIBUTES).await?,
            GroupName::Short(short) => {
                search_group(connection, root, &equals("sAMAccountName", short.as_str())).await?
            }
            GroupName::Sid(sid) => search_group(connection, root, &equals("objectSid", sid.to_bytes())).await?,
        };
        Ok(match found {
            // The server matches names more loosely than a policy does.
            Ok(entry) if !names(&entry)?.names().contains(name) => Err(UnusableGroup::Unknown),
            Ok(entry) if !is_security_group(&entry)? => Err(UnusableGroup::DistributionList),
            found => found,
        })
    }

    /// Searches by `memberOf`, which can be paged. A long `member` attribute would be cut into ranges.
    pub(super) async fn members(&self, connection: &mut Connection, name: &GroupName) -> Result<Vec<Name>, Fault> {
        let Ok(group) = self.locate_group(connection, name).await? else { return Ok(Vec::new()) };
        let root = &self.domain(connection).await?.root;
        let (mut level, mut seen, mut people) = (vec![group], HashSet::new(), Vec::new());
        while !level.is_empty() {
            let mut within = Vec::new();
            for group in level {
                let sid = sid_bytes(&group)?;
                // Membership does not pass through a distribution list.
                if is_security_group(&group)? && seen.insert(sid.clone()) {
                    within.push(equals("memberOf", &group.dn));
                    // A primary group does not list its users. They name it by the last part of its SID.
                    people.extend(
                        sid.last_chunk().map(|&rid| equals("primaryGroupID", u32::from_le_bytes(rid).to_string())),
                    );
                }
            }
            level = connection.search_any(root, GROUPS, &within, GROUP_ATTRIBUTES).await?;
            people.append(&mut within);
        }
        let accounts = self.accounts(connection, &people).await?.into_iter();
        Ok(accounts.filter(|account| account.status != AccountStatus::Disabled).map(|account| account.name).collect())
    }
}

async fn search_group(
    connection: &mut Connection,
    root: &str,
    named: &str,
) -> Result<Result<Entry, UnusableGroup>, Fault> {
    Ok(match connection.search(root, named, GROUP_ATTRIBUTES).await?.pop() {
        Some(entry) if entry.text("groupType").is_some() => Ok(entry),
        Some(_) => Err(UnusableGroup::NotAGroup),
        None => Err(UnusableGroup::Unknown),
    })
}

fn is_security_group(group: &Entry) -> Result<bool, Fault> {
    Ok(group.number("groupType")? & SECURITY_ENABLED != 0)
}

fn sid_bytes(group: &Entry) -> Result<Vec<u8>, Fault> {
    group.required("objectSid", |bytes| Some(bytes.to_vec()))
}

fn names(group: &Entry) -> Result<Group, Fault> {
    let sid = group.required("objectSid", |bytes| Sid::from_bytes(bytes).ok())?;
    Ok(Group::new(group.text("sAMAccountName"), Some(group.parsed_dn()?), Some(sid)))
}
