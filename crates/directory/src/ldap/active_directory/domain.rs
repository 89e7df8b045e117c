//! The names of the domain, as the directory gives them, and the forms in which people type a user's name.

use crate::ldap::connection::Connection;
use crate::ldap::fault::Fault;
use crate::ldap::filter::{ANYTHING, equals};

const ACCOUNT_NAME: &str = "sAMAccountName";

pub(super) struct Domain {
    /// The DN of the domain's root.
    pub root: String,
    netbios_name: String,
    dns_name: String,
    /// Other realms that the forest allows in a `userPrincipalName`.
    suffixes: Vec<String>,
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
            netbios_name: netbios_name.to_lowercase(),
            dns_name: dns_name.to_lowercase(),
            suffixes: forest.iter().flat_map(|forest| forest.texts("uPNSuffixes")).map(str::to_lowercase).collect(),
        })
    }

    /// The filters that may find a user name as it was typed, to be tried in order. Empty if it names another domain.
    pub(super) fn search_filters(&self, typed: &str) -> Vec<String> {
        let typed = typed.trim();
        let mut search_filters = Vec::new();
        let account = if let Some((domain, name)) = typed.split_once('\\') {
            Some(name).filter(|_| [&self.netbios_name, &self.dns_name].contains(&&domain.to_lowercase()))
        } else if let Some((name, realm)) = typed.rsplit_once('@') {
            let realm = realm.to_lowercase();
            // As on Windows, a principal name that is set on an account comes before the implicit `account@domain`.
            if realm == self.dns_name || self.suffixes.contains(&realm) {
                search_filters.push(equals("userPrincipalName", typed));
            }
            Some(name).filter(|_| realm == self.dns_name)
        } else {
            Some(typed)
        };
        search_filters.extend(account.filter(|name| !name.is_empty()).map(|name| equals(ACCOUNT_NAME, name)));
        search_filters
    }
}
