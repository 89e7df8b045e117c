//! The names of the domain, as the directory gives them, and the forms in which people type a user's name.

use tagward_core::{Dn, Sid};

use crate::ldap::connection::Connection;
use crate::ldap::fault::Fault;
use crate::ldap::filter::{ANYTHING, equals};

/// What a domain controller says about its domain. The names are in lower case.
#[derive(Clone)]
pub(crate) struct Domain {
    /// The DN of the domain's root.
    pub root: String,
    /// The DN of the configuration, which all domains of one forest share.
    pub forest: String,
    pub netbios_name: String,
    pub dns_name: String,
    /// Other suffixes that the forest lists for principal names. An account may have one that is not listed.
    pub suffixes: Vec<String>,
}

/// A user name as it was typed.
pub(super) enum TypedName<'a> {
    /// A `sAMAccountName` of this domain.
    Account(&'a str),
    /// A user principal name (UPN). With the domain's own suffix, it may also mean the `sAMAccountName` before the `@`.
    Principal { whole: &'a str, account: Option<&'a str> },
    /// `DOMAIN\name` with another domain, or with no name.
    Nobody,
}

impl Domain {
    pub(super) async fn read(connection: &mut Connection) -> Result<Self, Fault> {
        let contexts = ["defaultNamingContext", "configurationNamingContext"];
        let server = connection.read("", ANYTHING, &contexts).await?;
        let [Some(root), Some(configuration)] = contexts.map(|context| server.as_ref()?.text(context)) else {
            return Err(Fault::answer("the server is not an Active Directory: check ldap.flavor".to_owned()));
        };
        let partitions = format!("CN=Partitions,{configuration}");
        let found = connection.search(&partitions, &equals("nCName", root), &["nETBIOSName", "dnsRoot"]).await?;
        let names = found.iter().find_map(|entry| entry.text("nETBIOSName").zip(entry.text("dnsRoot")));
        let (netbios_name, dns_name) =
            names.ok_or_else(|| Fault::answer(format!("cannot read the domain's names under {partitions:?}")))?;
        let forest = connection.read(&partitions, ANYTHING, &["uPNSuffixes"]).await?;
        Ok(Self {
            root: root.to_owned(),
            forest: configuration.to_lowercase(),
            netbios_name: netbios_name.to_lowercase(),
            dns_name: dns_name.to_lowercase(),
            suffixes: forest.iter().flat_map(|forest| forest.texts("uPNSuffixes")).map(str::to_lowercase).collect(),
        })
    }

    /// The domain's own SID, with which the SIDs of its users and groups begin.
    pub(super) async fn read_sid(&self, connection: &mut Connection) -> Result<Sid, Fault> {
        let root = connection.read(&self.root, ANYTHING, &["objectSid"]).await?;
        let root = root.ok_or_else(|| Fault::answer(format!("the service account cannot read {:?}", self.root)))?;
        root.required("objectSid", |bytes| Sid::from_bytes(bytes).ok())
    }

    pub(super) fn parse<'a>(&self, typed: &'a str) -> TypedName<'a> {
        let whole = typed.trim();
        if let Some((domain, name)) = whole.split_once('\\') {
            let is_ours = [&self.netbios_name, &self.dns_name].contains(&&domain.to_lowercase());
            if is_ours && !name.is_empty() { TypedName::Account(name) } else { TypedName::Nobody }
        } else if let Some((name, suffix)) = whole.rsplit_once('@') {
            let account = Some(name).filter(|name| !name.is_empty() && suffix.to_lowercase() == self.dns_name);
            TypedName::Principal { whole, account }
        } else {
            TypedName::Account(whole)
        }
    }

    /// The `sAMAccountName` in a typed name, if the rest of the name says that it is of this domain.
    pub(crate) fn account_name<'a>(&self, typed: &'a str) -> Option<&'a str> {
        match self.parse(typed) {
            TypedName::Account(name) => Some(name),
            TypedName::Principal { account, .. } => account,
            TypedName::Nobody => None,
        }
    }
}

/// The DNS name of the domain that holds an entry: `it.example.com` for `OU=People,DC=it,DC=example,DC=com`.
pub(crate) fn dns_name_of(dn: &Dn) -> String {
    let mut labels: Vec<&str> = dn.key().rsplit(',').map_while(|rdn| rdn.strip_prefix("dc=")).collect();
    labels.reverse();
    labels.join(".")
}

/// The SID of the domain that issued the SID of a user or group. `None` for a well-known or `BUILTIN` SID, which is the
/// same in every domain.
pub(crate) fn issuer_of(sid: &Sid) -> Option<Sid> {
    let text = sid.to_string();
    let (domain, _relative_id) = text.rsplit_once('-')?;
    (domain.strip_prefix("S-1-5-21-")?.split('-').count() == 3).then(|| domain.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_sid_of_an_account_or_group_has_an_issuer() {
        let issuer = |text: &str| issuer_of(&text.parse().unwrap()).map(|sid| sid.to_string());
        assert_eq!(issuer("S-1-5-21-1-2-3-513").unwrap(), "S-1-5-21-1-2-3");
        for text in ["S-1-5-32-544", "S-1-5-11", "S-1-1-0", "S-1-5-21-1-2-3", "S-1-5-21-1-2-3-4-5", "S-1-5"] {
            assert_eq!(issuer(text), None, "{text}");
        }
    }

    #[test]
    fn a_value_cannot_pass_for_a_part_of_the_domain_name() {
        let name = |text: &str| dns_name_of(&text.parse().unwrap());
        assert_eq!(name("OU=People, DC=IT,DC=example,DC=com"), "it.example.com");
        assert_eq!(name(r"CN=x\,DC=plant,DC=example,DC=com"), "example.com");
        assert_eq!(name("DC=plant,OU=x,DC=example,DC=com"), "example.com");
        assert_eq!(name("ou=people,o=x"), "");
    }
}
