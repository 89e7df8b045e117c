//! The members that a domain's groups have from other forests.
//!
//! Such a member is a *foreign security principal*: an entry that stands for a user or group of a trusted forest, and
//! has only its SID.

use std::collections::{BTreeMap, HashSet};

use tagward_core::{Dn, Group, Sid};

use super::domain::issuer_of;
use super::groups::{self, GROUPS};
use crate::Error;
use crate::ldap::connection::Connection;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::ldap::filter::equals;

const PRINCIPALS: &str = "(objectClass=foreignSecurityPrincipal)";
/// The bit of `trustDirection` that says that this domain trusts the other.
const OUTBOUND: i64 = 2;

/// The security groups that hold one of these foreign SIDs, at any depth.
///
/// No server computes this, as it does `tokenGroups`, so it is a search by `member`. Where the service account may read
/// `memberOf`, a group that this names but the search misses is an error, since a deny may be to that group.
pub(super) async fn groups_holding(
    connection: &mut Connection,
    root: &str,
    sids: &[Sid],
    max_groups: usize,
) -> Result<Vec<Group>, Fault> {
    let attributes = [groups::ATTRIBUTES, &["memberOf"]].concat();
    let mut level = connection.search_any(root, PRINCIPALS, &groups::with_sids(sids), &["memberOf"]).await?;
    // A principal may be hidden from the service account, so its usual DN is tried too.
    let mut members: HashSet<String> =
        sids.iter().map(|sid| format!("CN={sid},CN=ForeignSecurityPrincipals,{root}")).collect();
    let (mut seen, mut held) = (HashSet::new(), BTreeMap::new());
    loop {
        members.extend(level.iter().map(|entry| entry.dn.clone()));
        if members.is_empty() {
            return Ok(held.into_values().collect());
        }
        let wanted: Vec<_> = members.drain().map(|dn| equals("member", dn)).collect();
        let mut next = Vec::new();
        for group in connection.search_any(root, GROUPS, &wanted, &attributes).await? {
            if seen.insert(group.dn.clone()) && groups::is_security_group(&group)? {
                held.insert(groups::sid(&group)?.to_bytes(), groups::names(&group)?);
                next.push(group);
            }
        }
        if let Some(hidden) = level.iter().flat_map(|entry| entry.texts("memberOf")).find(|dn| !seen.contains(*dn)) {
            return Err(Fault::answer(format!(
                "the user is in {hidden:?}, which was not found: check that the service account may read it and its members"
            )));
        }
        Error::check_group_count(held.len(), max_groups)?;
        level = next;
    }
}

/// The SIDs of the foreign members of these groups. Only a domain-local group can have any.
///
/// It reads `member`, because by default only administrators may read a foreign principal's `memberOf`.
pub(super) async fn members(connection: &mut Connection, of: &[Entry]) -> Result<Vec<Sid>, Fault> {
    let mut sids = Vec::new();
    for group in of {
        if groups::is_domain_local(group)? {
            // A principal is named after its SID. One that two controllers created at once has a second line.
            let sid = |dn: &String| dn.parse::<Dn>().ok()?.rdn_value()?.lines().next()?.parse::<Sid>().ok();
            sids.extend(connection.read_in_ranges(&group.dn, "member").await?.iter().filter_map(sid));
        }
    }
    Ok(sids)
}

/// Whether the service account may not read the `memberOf` of foreign principals: one that is in a group shows none, or
/// none of them shows any.
pub(super) async fn are_links_hidden(connection: &mut Connection, root: &str) -> Result<bool, Fault> {
    let mut principals = connection.search(root, PRINCIPALS, &["objectSid", "memberOf"]).await?;
    principals.retain(|principal| groups::sid(principal).is_ok_and(|sid| issuer_of(&sid).is_some()));
    let unlinked = principals.iter().filter(|principal| principal.values("memberOf").is_empty());
    let wanted: Vec<_> = unlinked.map(|principal| equals("member", &principal.dn)).collect();
    let shows_none = !wanted.is_empty() && wanted.len() == principals.len();
    Ok(shows_none || !connection.search_any(root, GROUPS, &wanted, &["1.1"]).await?.is_empty())
}

/// The DNS names of the domains and forests that this domain trusts, in lower case.
pub(super) async fn trusted(connection: &mut Connection, root: &str) -> Result<Vec<String>, Fault> {
    let (system, attributes) = (format!("CN=System,{root}"), ["trustPartner", "trustDirection"]);
    let trusts = connection.search(&system, "(objectClass=trustedDomain)", &attributes).await?;
    let outbound = trusts.iter().filter(|trust| trust.number("trustDirection").is_ok_and(|it| it & OUTBOUND != 0));
    Ok(outbound.filter_map(|trust| trust.text("trustPartner")).map(str::to_lowercase).collect())
}
