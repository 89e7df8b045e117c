//! One domain among several: its servers, and how its names are written so that they are never another domain's.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use tagward_core::{AccountId, Dn, Group, GroupName, Name, Sid};
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::ldap::{self, Ldap, dns_name_of, issuer_of};
use crate::{Account, Error, Flavor, LdapSettings, SettingsError};

/// What a domain's servers say about it.
pub(super) struct Description {
    pub names: ldap::Domain,
    pub sid: Sid,
}

pub(super) struct Domain {
    /// The NetBIOS name of a further domain, in upper case. The first domain's names have no prefix.
    pub prefix: Option<Name>,
    /// Taken from `user_base`, so that a name is sent to its domain without asking any other.
    pub dns_name: String,
    pub ldap: Ldap,
    description: OnceCell<Description>,
    /// The suffixes of the principal names that were found here.
    suffixes_seen: Mutex<HashSet<String>>,
}

impl Domain {
    pub(super) fn new(prefix: Option<Name>, settings: &LdapSettings, is_alone: bool) -> Result<Self, SettingsError> {
        let ldap = Ldap::new(settings)?;
        let bases = settings.user_base.iter().filter_map(|base| base.parse::<Dn>().ok());
        let mut dns_names = bases.map(|base| dns_name_of(&base));
        let dns_name = dns_names.next().unwrap_or_default();
        if !is_alone && settings.flavor != Flavor::ActiveDirectory {
            return Err(SettingsError::new("flavor", "must be \"active-directory\" when there are several domains"));
        }
        if !is_alone && (dns_name.is_empty() || dns_names.any(|other| other != dns_name)) {
            return Err(SettingsError::new(
                "user_base",
                "must lie in one domain, as in \"OU=People,DC=it,DC=example\"",
            ));
        }
        Ok(Self { prefix, dns_name, ldap, description: OnceCell::new(), suffixes_seen: Mutex::default() })
    }

    /// The deadline of a request that begins now.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.ldap.timeout()
    }

    /// Whether all its servers are out of use.
    pub(super) fn is_down(&self) -> bool {
        self.ldap.health().iter().all(|server| server.failure.is_some())
    }

    /// The description, if it has been read.
    pub(super) fn described(&self) -> Option<&Description> {
        self.description.get()
    }

    /// Reads the description, once. It is an error if the servers belong to another domain than the settings say.
    pub(super) async fn describe(&self, deadline: Instant) -> Result<&Description, Error> {
        if let Some(known) = self.described() {
            return Ok(known);
        }
        // Requests do not wait for each other here: during an outage, each would wait for all before it.
        let (names, sid) = self.ldap.describe(deadline).await?;
        let netbios_name = names.netbios_name.to_uppercase();
        if names.dns_name != self.dns_name || self.prefix.as_ref().is_some_and(|it| it.as_str() != netbios_name) {
            let wanted = self.prefix.as_ref().map_or(String::new(), |prefix| format!("{prefix}, "));
            return Err(Error::Unavailable(format!(
                "the settings name the domain {wanted}{}, but its servers are those of {netbios_name:?}, {:?}",
                self.dns_name, names.dns_name
            )));
        }
        Ok(self.description.get_or_init(|| async { Description { names, sid } }).await)
    }

    /// Fails unless a further domain's servers are those of the domain that its prefix names.
    pub(super) async fn confirm_prefix(&self, deadline: Instant) -> Result<(), Error> {
        if self.prefix.is_some() { self.describe(deadline).await.map(drop) } else { Ok(()) }
    }

    /// Finds an account of this domain, and gives it the name and id that it has among all domains.
    pub(super) async fn find(&self, typed: &str, deadline: Instant) -> Result<Vec<Account>, Error> {
        self.confirm_prefix(deadline).await?;
        let found = self.ldap.find(typed, deadline).await?.into_iter();
        Ok(found.map(|it| Account { id: self.qualify_id(&it.id), name: self.qualify(&it.name), ..it }).collect())
    }

    /// Whether the domain is known to have principal names with this suffix.
    pub(super) fn uses_suffix(&self, suffix: &str) -> bool {
        self.dns_name == suffix
            || self.described().is_some_and(|it| it.names.suffixes.iter().any(|listed| listed == suffix))
            || self.suffixes_seen.lock().unwrap_or_else(PoisonError::into_inner).contains(suffix)
    }

    pub(super) fn remember_suffix(&self, suffix: &str) {
        // A server matches names loosely, so one suffix has endless spellings.
        const MOST: usize = 1000;
        let mut seen = self.suffixes_seen.lock().unwrap_or_else(PoisonError::into_inner);
        if seen.len() < MOST {
            seen.insert(suffix.to_owned());
        }
    }

    /// `IT\alice` for `alice`.
    pub(super) fn qualify(&self, name: &Name) -> Name {
        let Some(prefix) = &self.prefix else { return name.clone() };
        #[expect(clippy::expect_used, reason = "neither part is empty or holds a control character")]
        format!("{prefix}\\{name}").parse().expect("two names make a name")
    }

    /// A GUID is unique only in its own forest. A replica that does not know the domain finds no account by this id.
    pub(super) fn qualify_id(&self, id: &AccountId) -> AccountId {
        self.prefix.as_ref().map_or_else(|| id.clone(), |prefix| AccountId::new(&format!("{prefix}\\{id}")))
    }

    /// A group of this further domain, with the names that it has among all domains, if any is left. It keeps its SID
    /// only if this domain issued it: `BUILTIN\Administrators` has the same SID in the first domain.
    pub(super) fn qualify_group(&self, group: &Group, own_sid: &Sid) -> Option<Group> {
        let (mut short, mut dn, mut sid) = (None, None, None);
        for name in group.names() {
            match name {
                GroupName::Short(name) => short = Some(self.qualify(name)),
                GroupName::Dn(name) if dns_name_of(name) == self.dns_name => dn = Some(name.clone()),
                GroupName::Sid(name) if issuer_of(name).as_ref() == Some(own_sid) => sid = Some(name.clone()),
                GroupName::Dn(_) | GroupName::Sid(_) => {}
            }
        }
        Some(Group::new(short.as_ref().map(Name::as_str), dn, sid)).filter(|group| !group.names().is_empty())
    }
}
