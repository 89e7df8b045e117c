//! Groups on OpenLDAP: `groupOfNames`, `groupOfUniqueNames` and `posixGroup`, nested to any depth.
//!
//! `memberOf` is not used, since it may be absent and holds only direct groups.

use std::collections::HashSet;

use tagward_core::{Dn, Group, GroupName};
use tokio::sync::OnceCell;

use crate::ldap::connection::Connection;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::ldap::filter::{self, ANYTHING, both, equals};
use crate::{Error, LdapSettings, SettingsError, UnusableGroup};

const GROUP_FILTER: &str = "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=posixGroup))";
const POSIX_GROUP: &str = "(objectClass=posixGroup)";

pub(super) struct Groups {
    /// The groups directly under this have short names.
    base: Dn,
    search_base: Option<String>,
    naming_context: OnceCell<String>,
    filter: String,
    name_attribute: String,
    by_dn: Vec<String>,
    by_name: Vec<String>,
    max_groups: usize,
}

impl Groups {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let base = settings.group_base.as_deref();
        let base = base.ok_or_else(|| SettingsError::new("group_base", "is needed with flavor = \"openldap\""))?;
        let base = filter::checked_dn("group_base", base)?;
        if let Some(search_base) = &settings.group_search_base
            && !base.is_within(&filter::checked_dn("group_search_base", search_base)?)
        {
            return Err(SettingsError::new("group_search_base", "must be group_base or lie above it"));
        }
        let attributes = |setting: &str, given: &Option<Vec<String>>, default: &[&str]| {
            let names =
                given.as_ref().map_or_else(|| default.to_vec(), |given| given.iter().map(String::as_str).collect());
            let checked = |(index, name)| filter::checked_attribute(&format!("{setting}[{index}]"), name);
            names.into_iter().enumerate().map(checked).collect::<Result<Vec<_>, _>>()
        };
        let by_dn = attributes("member_attributes", &settings.member_attributes, &["member", "uniqueMember"])?;
        let by_name = attributes("member_name_attributes", &settings.member_name_attributes, &["memberUid"])?;
        if by_dn.is_empty() && by_name.is_empty() {
            return Err(SettingsError::new(
                "member_attributes",
                "this and member_name_attributes cannot both be empty",
            ));
        }
        let name_attribute = settings.group_name_attribute.as_deref().unwrap_or("cn");
        Ok(Self {
            base,
            search_base: settings.group_search_base.clone(),
            naming_context: OnceCell::new(),
            filter: filter::checked("group_filter", settings.group_filter.as_deref(), GROUP_FILTER)?,
            name_attribute: filter::checked_attribute("group_name_attribute", name_attribute)?,
            by_dn,
            by_name,
            max_groups: settings.max_groups,
        })
    }

    /// The outermost naming context that contains `group_base`, if the server lists one.
    pub(super) async fn naming_context(&self, connection: &mut Connection) -> Result<Option<&str>, Fault> {
        if !self.naming_context.initialized()
            && let Some(root) = connection.read("", ANYTHING, &["namingContexts"]).await?
        {
            let holds_base = |context: &&str| context.parse::<Dn>().is_ok_and(|context| self.base.is_within(&context));
            if let Some(context) = root.texts("namingContexts").filter(holds_base).min_by_key(|context| context.len()) {
                let _ = self.naming_context.set(context.to_owned());
            }
        }
        Ok(self.naming_context.get().map(String::as_str))
    }

    pub(super) async fn search_base(&self, connection: &mut Connection) -> Result<&str, Fault> {
        const NONE: &str =
            "the server names no tree that holds ldap.group_base: fix that, or set ldap.group_search_base";
        match &self.search_base {
            Some(base) => Ok(base),
            None => self.naming_context(connection).await?.ok_or_else(|| Fault::answer(NONE.to_owned())),
        }
    }

    /// Searches the whole tree of groups for one that need not exist.
    pub(super) async fn check(&self, connection: &mut Connection) -> Result<(), Fault> {
        let (base, named) = (self.search_base(connection).await?, [equals(&self.name_attribute, "tagward doctor")]);
        connection.search_any(base, &self.filter, &named, &["1.1"]).await.map(drop)
    }

    /// Finds a user's groups, one level of nesting at a time. No group is visited twice.
    pub(super) async fn of(
        &self,
        connection: &mut Connection,
        user: &Entry,
        user_name_attribute: &str,
    ) -> Result<Vec<Group>, Fault> {
        let base = self.search_base(connection).await?;
        // With a wrong `group_base`, no group would have a short name, so denies by short name would not apply.
        let group_base = self.base.as_str();
        if connection.read(group_base, ANYTHING, &["1.1"]).await?.is_none() {
            return Err(Fault::answer(format!("ldap.group_base: there is no entry {group_base:?}")));
        }
        let mut wanted = self.lists(&user.dn);
        for attribute in &self.by_name {
            wanted.extend(user.texts(user_name_attribute).map(|name| equals(attribute, name)));
        }
        // A POSIX user's primary group does not list them.
        wanted.extend(user.text("gidNumber").map(|gid| both(POSIX_GROUP, &equals("gidNumber", gid))));

        let mut seen = HashSet::new();
        let mut groups = Vec::new();
        while !wanted.is_empty() {
            let found = connection.search_any(base, &self.filter, &wanted, &["1.1"]).await?;
            wanted.clear();
            for entry in found {
                if seen.insert(entry.dn.clone()) {
                    wanted.extend(self.lists(&entry.dn));
                    groups.push(self.names(&entry)?);
                }
            }
            Error::check_group_count(groups.len(), self.max_groups)?;
        }
        Ok(groups)
    }

    /// Filters for the groups that list this DN.
    fn lists(&self, dn: &str) -> Vec<String> {
        self.by_dn.iter().map(|attribute| equals(attribute, dn)).collect()
    }

    fn names(&self, group: &Entry) -> Result<Group, Fault> {
        let dn = group.parsed_dn()?;
        let short = if dn.is_directly_under(&self.base) { dn.rdn_value() } else { None };
        Ok(Group::new(short.as_deref(), Some(dn), None))
    }

    /// The group that a session would hold under this name.
    pub(super) async fn locate(
        &self,
        connection: &mut Connection,
        name: &GroupName,
    ) -> Result<Result<Entry, UnusableGroup>, Fault> {
        let base = self.search_base(connection).await?;
        match name {
            GroupName::Sid(_) => Ok(Err(UnusableGroup::NoSids)),
            GroupName::Short(short) => {
                let mut why_not = UnusableGroup::Unknown;
                let named = [equals(&self.name_attribute, short.as_str())];
                for entry in connection.search_any(base, &self.filter, &named, &["1.1"]).await? {
                    if self.names(&entry)?.names().contains(name) {
                        return Ok(Ok(entry));
                    } else if !entry.parsed_dn()?.is_directly_under(&self.base) {
                        why_not = UnusableGroup::OutsideGroupBase(entry.dn);
                    }
                }
                Ok(Err(why_not))
            }
            GroupName::Dn(dn) if !base.parse::<Dn>().is_ok_and(|base| dn.is_within(&base)) => {
                Ok(Err(UnusableGroup::OutsideSearchBase(base.to_owned())))
            }
            GroupName::Dn(dn) => Ok(match connection.read_group(dn, &self.filter, &["1.1"]).await? {
                // The server matches names more loosely than a policy does.
                Ok(entry) if !self.names(&entry)?.names().contains(name) => Err(UnusableGroup::Unknown),
                found => found,
            }),
        }
    }

    /// Filters for the users in a group and in the groups within it.
    pub(super) async fn member_filters(
        &self,
        connection: &mut Connection,
        group: &Entry,
        user_name_attribute: &str,
    ) -> Result<Vec<String>, Fault> {
        let base = self.search_base(connection).await?;
        let mut attributes = vec!["objectClass", "gidNumber"];
        attributes.extend(self.by_dn.iter().chain(&self.by_name).map(String::as_str));

        let mut wanted = vec![equals("entryDN", &group.dn)];
        let mut members = HashSet::new();
        while !wanted.is_empty() {
            let found = connection.search_any(base, &self.filter, &wanted, &attributes).await?;
            wanted.clear();
            for entry in found {
                for dn in self.by_dn.iter().flat_map(|attribute| entry.values(attribute)) {
                    // It may be a user or a group.
                    let member = equals("entryDN", dn);
                    if members.insert(member.clone()) {
                        wanted.push(member);
                    }
                }
                let names = self.by_name.iter().flat_map(|attribute| entry.values(attribute));
                members.extend(names.map(|name| equals(user_name_attribute, name)));
                if entry.texts("objectClass").any(|class| class.eq_ignore_ascii_case("posixGroup")) {
                    members.extend(entry.text("gidNumber").map(|gid| equals("gidNumber", gid)));
                }
            }
        }
        Ok(members.into_iter().collect())
    }
}
