//! The LDAP directory as a whole: the first domain, and further Active Directory domains that it trusts.
//!
//! Each domain has its own servers, connections and deadline. The first domain's users and groups keep their plain
//! names, and those of a further one are written `IT\alice`. This file says which domain a name belongs to.

mod domain;
mod groups;
mod report;
mod trusts;
mod users;

use tagward_core::{AccountId, GroupName, Name, Sid};

use self::domain::Domain;
pub use self::report::TrustDiagnosis;
use crate::ldap::{Ldap, dns_name_of, issuer_of};
use crate::{Error, LdapSettings, SettingsError};

pub(crate) struct Domains {
    first: Domain,
    further: Vec<Domain>,
}

impl Domains {
    pub(crate) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let mut domains =
            Self { first: Domain::new(None, settings, settings.domains.is_empty())?, further: Vec::new() };
        for (key, further) in settings.further_domains() {
            let table = format!("domains.{key}");
            let prefix = netbios_name(key).ok_or_else(|| {
                SettingsError::new(&table, "name the table after the domain's NetBIOS name: `IT` for `IT\\alice`")
            })?;
            if !further.domains.is_empty() {
                return Err(SettingsError::new("domains", "list every further domain in ldap.domains").within(&table));
            }
            let domain = Domain::new(Some(prefix), &further, false).map_err(|error| error.within(&table))?;
            if domains.all().any(|other| other.prefix == domain.prefix || other.dns_name == domain.dns_name) {
                return Err(SettingsError::new(table, "another table has this name, or its user_base in this domain"));
            }
            domains.further.push(domain);
        }
        Ok(domains)
    }

    fn all(&self) -> impl Iterator<Item = &Domain> {
        std::iter::once(&self.first).chain(&self.further)
    }

    /// Each domain's servers, with the domain's name unless it is the first.
    pub(crate) fn each(&self) -> impl Iterator<Item = (Option<&Name>, &Ldap)> {
        self.all().map(|domain| (domain.prefix.as_ref(), &domain.ldap))
    }

    /// The further domains that have a server in use.
    pub(crate) fn further_in_use(&self) -> impl Iterator<Item = &Name> {
        self.further.iter().filter(|domain| !domain.is_down()).filter_map(|domain| domain.prefix.as_ref())
    }

    /// The domain of a user's or group's name as a policy writes it, and the name within that domain.
    fn split<'a>(&self, name: &'a str) -> (&Domain, &'a str) {
        let further = name.split_once('\\').and_then(|(prefix, rest)| {
            let prefix = prefix.parse::<Name>().ok()?;
            Some((self.further.iter().find(|domain| domain.prefix.as_ref() == Some(&prefix))?, rest))
        });
        further.unwrap_or((&self.first, name))
    }

    /// Whether a name from the first domain looks like a further domain's. It must then match nothing.
    fn is_imitation(&self, name: &Name) -> bool {
        self.split(name.as_str()).0.prefix.is_some()
    }

    /// The further domain that a name or an account's id belongs to.
    pub(crate) fn prefix_of(&self, name: &str) -> Option<&Name> {
        self.split(name).0.prefix.as_ref()
    }

    /// The further domain that a group belongs to, as far as that is known without asking.
    pub(crate) fn prefix_of_group(&self, group: &GroupName) -> Option<&Name> {
        match group {
            GroupName::Short(name) => self.prefix_of(name.as_str()),
            GroupName::Dn(dn) => self.with_dns_name(&dns_name_of(dn))?.prefix.as_ref(),
            GroupName::Sid(sid) => self.known_issuer(&issuer_of(sid)?)?.prefix.as_ref(),
        }
    }

    /// The servers of the account's own domain. No other may be sent its password.
    pub(crate) fn home_of(&self, account: &AccountId) -> &Ldap {
        &self.split(account.as_str()).0.ldap
    }

    /// Whether a domain that the account's groups come from has no server in use.
    pub(crate) fn is_down_for(&self, account: &AccountId) -> bool {
        self.first.is_down() || self.split(account.as_str()).0.is_down()
    }

    fn with_dns_name(&self, dns_name: &str) -> Option<&Domain> {
        self.all().find(|domain| domain.dns_name == dns_name)
    }

    fn known_issuer(&self, issuer: &Sid) -> Option<&Domain> {
        self.all().find(|domain| domain.described().is_some_and(|it| it.sid == *issuer))
    }

    /// The domain that issued a SID, if it is one of ours. A domain that cannot answer is an error only if it could be
    /// the issuer.
    async fn issuer(&self, sid: &Sid) -> Result<Option<&Domain>, Error> {
        let Some(issuer) = issuer_of(sid) else { return Ok(None) };
        // The first domain is read first, so that no other can claim its SID.
        self.first.describe(self.first.deadline()).await?;
        let mut failure = None;
        for domain in &self.further {
            if self.known_issuer(&issuer).is_none() {
                failure = domain.describe(domain.deadline()).await.err().or(failure);
            }
        }
        self.known_issuer(&issuer).map_or_else(|| failure.map_or(Ok(None), Err), |domain| Ok(Some(domain)))
    }
}

fn netbios_name(key: &str) -> Option<Name> {
    let is_allowed = |c: char| !c.is_whitespace() && !r#"\/:*?"<>|@=,"#.contains(c);
    (key.chars().count() <= 15 && key.chars().all(is_allowed)).then(|| key.to_uppercase().parse().ok())?
}
