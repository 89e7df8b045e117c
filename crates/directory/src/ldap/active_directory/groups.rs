//! Groups on Active Directory: their names, their kinds, and the groups within them.

use std::collections::{BTreeMap, HashSet};

use tagward_core::{Group, GroupName, Sid};

use super::domain::issuer_of;
use crate::UnusableGroup;
use crate::ldap::connection::Connection;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::ldap::filter::equals;

pub(super) const GROUPS: &str = "(objectClass=group)";
pub(super) const ATTRIBUTES: &[&str] = &["objectSid", "sAMAccountName", "groupType"];
/// The bit of `groupType` that a distribution list lacks.
const SECURITY_ENABLED: i64 = 0x8000_0000;
/// The bit of `groupType` that says that a group counts only in its own domain.
const DOMAIN_LOCAL: i64 = 4;

/// Finds the names of groups. One of another domain, or hidden from the service account, keeps only its SID.
pub(super) async fn named(connection: &mut Connection, root: &str, sids: Vec<Sid>) -> Result<Vec<Group>, Fault> {
    let wanted = with_sids(&sids);
    let mut groups: BTreeMap<_, _> = sids.into_iter().map(|sid| (sid.to_bytes(), GroupName::Sid(sid).into())).collect();
    for entry in connection.search_any(root, GROUPS, &wanted, ATTRIBUTES).await? {
        groups.insert(sid(&entry)?.to_bytes(), names(&entry)?);
    }
    Ok(groups.into_values().collect())
}

/// The group that a session would hold under this name.
pub(super) async fn locate(
    connection: &mut Connection,
    root: &str,
    name: &GroupName,
) -> Result<Result<Entry, UnusableGroup>, Fault> {
    let found = match name {
        GroupName::Dn(dn) => connection.read_group(dn, GROUPS, ATTRIBUTES).await?,
        GroupName::Short(short) => search(connection, root, &equals("sAMAccountName", short.as_str())).await?,
        GroupName::Sid(sid) => match search(connection, root, &equals("objectSid", sid.to_bytes())).await? {
            Err(UnusableGroup::Unknown) if can_be_in_a_token(sid) => Err(UnusableGroup::Unseen),
            found => found,
        },
    };
    Ok(match found {
        // The server matches names more loosely than a policy does.
        Ok(entry) if !names(&entry)?.names().contains(name) => Err(UnusableGroup::Unknown),
        Ok(entry) if !is_security_group(&entry)? => Err(UnusableGroup::DistributionList),
        found => found,
    })
}

/// `tokenGroups` holds groups of a domain and `BUILTIN` groups, but never a well-known SID such as Everyone's.
fn can_be_in_a_token(sid: &Sid) -> bool {
    issuer_of(sid).is_some() || sid.to_string().strip_prefix("S-1-5-32-").is_some_and(|rest| !rest.contains('-'))
}

async fn search(connection: &mut Connection, root: &str, named: &str) -> Result<Result<Entry, UnusableGroup>, Fault> {
    let is_something_else = |entry: &Entry| {
        entry.text("objectClass").is_some() && !entry.texts("objectClass").any(|class| class == "group")
    };
    Ok(match connection.search(root, named, &[ATTRIBUTES, &["objectClass"]].concat()).await?.pop() {
        Some(entry) if entry.text("groupType").is_some() => Ok(entry),
        Some(entry) if is_something_else(&entry) => Err(UnusableGroup::NotAGroup),
        _ => Err(UnusableGroup::Unknown),
    })
}

/// These groups and those within them, at any depth. Membership does not pass through a distribution list.
///
/// It searches by `memberOf`, which can be paged. A long `member` attribute would be cut into ranges.
pub(super) async fn with_nested(
    connection: &mut Connection,
    root: &str,
    mut level: Vec<Entry>,
) -> Result<Vec<Entry>, Fault> {
    let (mut seen, mut groups) = (HashSet::new(), Vec::new());
    while !level.is_empty() {
        let mut within = Vec::new();
        for group in level {
            if is_security_group(&group)? && seen.insert(sid(&group)?) {
                within.push(equals("memberOf", &group.dn));
                groups.push(group);
            }
        }
        level = connection.search_any(root, GROUPS, &within, ATTRIBUTES).await?;
    }
    Ok(groups)
}

/// Filters for the direct members of these groups.
pub(super) fn member_filters(groups: &[Entry]) -> Result<Vec<String>, Fault> {
    let mut filters = Vec::new();
    for group in groups {
        filters.push(equals("memberOf", &group.dn));
        // A primary group does not list its users. They name it by the last part of its SID.
        let relative_id = sid(group)?.to_bytes().last_chunk().copied().map(u32::from_le_bytes);
        filters.extend(relative_id.map(|id| equals("primaryGroupID", id.to_string())));
    }
    Ok(filters)
}

/// Filters for the entries with these SIDs.
pub(super) fn with_sids(sids: &[Sid]) -> Vec<String> {
    sids.iter().map(|sid| equals("objectSid", sid.to_bytes())).collect()
}

pub(super) fn is_security_group(group: &Entry) -> Result<bool, Fault> {
    Ok(group.number("groupType")? & SECURITY_ENABLED != 0)
}

pub(super) fn is_domain_local(group: &Entry) -> Result<bool, Fault> {
    Ok(group.number("groupType")? & DOMAIN_LOCAL != 0)
}

pub(super) fn sid(entry: &Entry) -> Result<Sid, Fault> {
    entry.required("objectSid", |bytes| Sid::from_bytes(bytes).ok())
}

pub(super) fn names(group: &Entry) -> Result<Group, Fault> {
    Ok(Group::new(group.text("sAMAccountName"), Some(group.parsed_dn()?), Some(sid(group)?)))
}
