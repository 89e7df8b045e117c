//! A user's groups, and a group's members, across domains.

use std::collections::BTreeMap;

use tagward_core::{AccountId, Group, GroupName, Identity, Name, Sid};
use tokio::time::Instant;

use super::{Domain, Domains};
use crate::ldap::{dns_name_of, issuer_of};
use crate::{Error, Refreshed, UnusableGroup};

impl Domains {
    /// The user with their groups at home and, for a user of a further domain, those of the first domain that hold them.
    pub(crate) async fn refresh(&self, id: &AccountId, began: Instant) -> Result<Refreshed, Error> {
        let (home, own_id) = self.split(id.as_str());
        let deadline = began + home.ldap.timeout();
        if home.prefix.is_none() {
            return Ok(self.without_imitations(home.ldap.refresh(id, deadline).await?));
        }
        let own_sid = &home.describe(deadline).await?.sid;
        let (at_home, mut crossing) = match home.ldap.refresh_for_trust(&AccountId::new(own_id), deadline).await? {
            (Refreshed::Current(identity), crossing) => (identity, crossing),
            (disabled_or_gone, _) => return Ok(disabled_or_gone),
        };
        self.check_separate(home).await?;
        let mut groups: Vec<Group> = at_home.groups.iter().filter_map(|it| home.qualify_group(it, own_sid)).collect();
        let is_foreign = |sid: &mut Sid| issuer_of(sid).as_ref() != Some(own_sid);
        for (sid, group) in self.groups_of_forest(home, crossing.extract_if(.., is_foreign).collect()).await? {
            crossing.push(sid);
            groups.push(group);
        }
        // The first domain has a deadline of its own, so that a slow home does not make its servers look slow.
        let holding = self.first.ldap.groups_holding(&crossing, self.first.deadline()).await?;
        groups.extend(holding.into_iter().map(|group| self.without_imitated_name(group)));
        Error::check_group_count(groups.len(), self.first.ldap.max_groups)?;
        Ok(Refreshed::Current(Identity { account: id.clone(), user: home.qualify(&at_home.user), groups }))
    }

    /// Of the SIDs in a user's token that `home` did not issue, the universal groups of other domains in its forest.
    ///
    /// As a trust filters SIDs, this drops the well-known ones, and those of our domains in other forests. A domain's
    /// administrators can put any SID into a token.
    async fn groups_of_forest(&self, home: &Domain, sids: Vec<Sid>) -> Result<Vec<(Sid, Group)>, Error> {
        let forest = &home.describe(home.deadline()).await?.names.forest;
        let mut found = Vec::new();
        for sids in by_issuer(sids) {
            let Some(sample) = sids.first() else { continue };
            let Some(issuer) = self.issuer(sample).await? else {
                found.extend(sids.into_iter().map(|sid| (sid.clone(), GroupName::Sid(sid).into())));
                continue;
            };
            let description = issuer.describe(issuer.deadline()).await?;
            if description.names.forest == *forest {
                for group in issuer.ldap.name_groups(&sids, issuer.deadline()).await? {
                    if let Some(GroupName::Sid(sid)) = group.names().last() {
                        found.extend(issuer.qualify_group(&group, &description.sid).map(|it| (sid.clone(), it)));
                    }
                }
            }
        }
        Ok(found)
    }

    fn without_imitations(&self, refreshed: Refreshed) -> Refreshed {
        match refreshed {
            Refreshed::Current(identity) if self.is_imitation(&identity.user) => Refreshed::Gone,
            Refreshed::Current(identity) if !self.further.is_empty() => {
                let groups = identity.groups.into_iter().map(|group| self.without_imitated_name(group)).collect();
                Refreshed::Current(Identity { groups, ..identity })
            }
            other => other,
        }
    }

    fn without_imitated_name(&self, group: Group) -> Group {
        match group.names() {
            [GroupName::Short(name), GroupName::Dn(dn), GroupName::Sid(sid)] if self.is_imitation(name) => {
                Group::new(None, Some(dn.clone()), Some(sid.clone()))
            }
            _ => group,
        }
    }

    /// The domain that has a group, and the group's name there. `None` if none of our domains issued its SID.
    async fn locate(&self, group: &GroupName) -> Result<Option<(&Domain, GroupName)>, Error> {
        let (domain, own_name) = match group {
            _ if self.further.is_empty() => (&self.first, group.clone()),
            GroupName::Short(name) => {
                let (domain, own_name) = self.split(name.as_str());
                own_name.parse().map_or((&self.first, group.clone()), |name| (domain, GroupName::Short(name)))
            }
            GroupName::Dn(dn) => (self.with_dns_name(&dns_name_of(dn)).unwrap_or(&self.first), group.clone()),
            GroupName::Sid(sid) if issuer_of(sid).is_none() => (&self.first, group.clone()),
            GroupName::Sid(sid) => match self.issuer(sid).await? {
                Some(domain) => (domain, group.clone()),
                None => return Ok(None),
            },
        };
        domain.confirm_prefix(domain.deadline()).await?;
        Ok(Some((domain, own_name)))
    }

    pub(crate) async fn check_group(&self, group: &GroupName) -> Result<Option<UnusableGroup>, Error> {
        let Some((domain, name)) = self.locate(group).await? else { return Ok(Some(UnusableGroup::Unseen)) };
        domain.ldap.check_group(&name, domain.deadline()).await
    }

    pub(crate) async fn members(&self, group: &GroupName) -> Result<Vec<Name>, Error> {
        let Some((domain, name)) = self.locate(group).await? else { return Ok(Vec::new()) };
        let mut members = domain.ldap.members(&name, domain.deadline()).await?;
        if domain.prefix.is_some() {
            return Ok(members.iter().map(|member| domain.qualify(member)).collect());
        }
        if self.further.is_empty() {
            return Ok(members);
        }
        members.retain(|member| !self.is_imitation(member));
        for sids in by_issuer(domain.ldap.foreign_members(&name, domain.deadline()).await?) {
            let Some(sample) = sids.first() else { continue };
            if let Some(home) = self.issuer(sample).await?.filter(|home| home.prefix.is_some()) {
                members.extend(home.ldap.holders(&sids, home.deadline()).await?.iter().map(|it| home.qualify(it)));
            }
        }
        Ok(members)
    }
}

/// The SIDs of each domain, in a fixed order. Well-known and `BUILTIN` SIDs are left out.
fn by_issuer(sids: Vec<Sid>) -> Vec<Vec<Sid>> {
    let mut issued: BTreeMap<_, Vec<Sid>> = BTreeMap::new();
    for sid in sids {
        if let Some(issuer) = issuer_of(&sid) {
            issued.entry(issuer.to_bytes()).or_default().push(sid);
        }
    }
    issued.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Neither Windows nor Samba takes a backslash in a name over LDAP, so no test server can show this.
    #[test]
    fn a_name_in_the_first_domain_cannot_pass_for_a_further_domains() {
        let table = |dns| {
            format!(
                "flavor = 'active-directory'\nurls = ['ldap://127.0.0.1']\nallow_cleartext = true\nbind_dn = 'cn=a'\n\
                 bind_password = 'x'\nuser_base = 'dc={dns}'\n"
            )
        };
        let settings = toml::from_str(&format!("{}[domains.IT]\n{}", table("plant"), table("it"))).unwrap();
        let domains = Domains::new(&settings).unwrap();
        let refreshed = |user: &str| {
            let group = Group::new(Some(r"it\admins"), "cn=a,dc=plant".parse().ok(), "S-1-5-21-1-2-3-4".parse().ok());
            let identity = Identity { account: AccountId::new("1"), user: user.parse().unwrap(), groups: vec![group] };
            domains.without_imitations(Refreshed::Current(identity))
        };
        assert!(matches!(refreshed(r"it\alice"), Refreshed::Gone));
        assert!(matches!(refreshed("alice"), Refreshed::Current(it) if it.groups[0].to_string() == "cn=a,dc=plant"));
    }
}
