//! The `[ldap]` table of the settings file.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::SecretString;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Which kind of server it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub enum Flavor {
    /// OpenLDAP, and other servers whose groups list their members.
    #[serde(rename = "openldap")]
    OpenLdap,
    /// Active Directory.
    #[serde(rename = "active-directory")]
    ActiveDirectory,
}

/// The `[ldap]` table. [`crate::Directory::ldap`] checks it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LdapSettings {
    /// Which kind of server it is.
    pub flavor: Flavor,
    /// Replicas of one directory, tried in order. `ldap://` uses StartTLS.
    pub urls: Vec<String>,
    /// Disables StartTLS for `ldap://`, so that passwords are sent unencrypted.
    #[serde(default)]
    pub allow_cleartext: bool,
    /// The certificate authorities to trust, in PEM or DER. Default: the system's.
    pub ca_file: Option<PathBuf>,
    /// The SHA-256 fingerprints of server certificates that are trusted whatever their issuer, names and dates.
    #[serde(default)]
    pub certificate_fingerprints: Vec<String>,
    /// Searches without a service account.
    #[serde(default)]
    pub anonymous_bind: bool,
    /// The service account, which searches.
    #[serde(default)]
    pub bind_dn: String,
    /// Its password.
    #[serde(default, deserialize_with = "secret")]
    pub bind_password: Option<SecretString>,
    /// A file that holds its password.
    pub bind_password_file: Option<PathBuf>,
    /// Users are at any depth below these. The file has one DN, or a list.
    #[serde(deserialize_with = "one_or_several")]
    pub user_base: Vec<String>,
    /// What an entry must match to be a user.
    pub user_filter: Option<String>,
    /// OpenLDAP: the attribute with a user's own name.
    pub user_name_attribute: Option<String>,
    /// On OpenLDAP, the groups directly under this have short names. Active Directory does not need it.
    pub group_base: Option<String>,
    /// OpenLDAP: groups are at any depth below this. Default: the naming context.
    pub group_search_base: Option<String>,
    /// OpenLDAP: what an entry must match to be a group.
    pub group_filter: Option<String>,
    /// OpenLDAP: the attribute in a group's RDN.
    pub group_name_attribute: Option<String>,
    /// OpenLDAP: the attributes that list a group's members by DN.
    pub member_attributes: Option<Vec<String>>,
    /// OpenLDAP: the attributes that list a group's members by user name.
    pub member_name_attributes: Option<Vec<String>>,
    /// OpenLDAP: the attribute with an account's permanent id.
    pub id_attribute: Option<String>,
    /// OpenLDAP: referrals that are known to lead to no users and no groups.
    #[serde(default)]
    pub ignored_referrals: Vec<String>,
    /// The deadline of a whole sign-in or refresh, over all servers.
    #[serde(default = "default_timeout", deserialize_with = "duration")]
    pub timeout: Duration,
    /// The most requests at once, and the most connections kept open to one server.
    #[serde(default = "number::<8>")]
    pub pool_size: usize,
    /// How many entries are asked for at a time.
    #[serde(default = "number::<500>")]
    pub page_size: usize,
    /// Further Active Directory domains that this one trusts, by their NetBIOS names. Each has a table like this one.
    #[serde(default)]
    pub domains: BTreeMap<String, LdapSettings>,
    /// The most groups that one user may have. It comes from `limits.max_groups`, not from this table.
    #[serde(skip, default = "number::<10_000>")]
    pub max_groups: usize,
    /// Where refusals of the service account's password are kept. It comes from `data_dir`, not from this table.
    #[serde(skip)]
    pub state_dir: Option<PathBuf>,
}

impl LdapSettings {
    /// The settings of each further domain, with what the server filled in for the first.
    pub(crate) fn further_domains(&self) -> impl Iterator<Item = (&str, Self)> {
        let filled =
            |own: &Self| Self { max_groups: self.max_groups, state_dir: self.state_dir.clone(), ..own.clone() };
        self.domains.iter().map(move |(key, own)| (key.as_str(), filled(own)))
    }
}

fn default_timeout() -> Duration {
    Duration::from_secs(5)
}

fn number<const N: usize>() -> usize {
    N
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text).map_err(|_| D::Error::custom(format!("{text:?} is not a duration such as \"5s\"")))
}

/// Replaces serde's error, which would quote a password that was written as a number.
fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SecretString>, D::Error> {
    Option::deserialize(deserializer).map_err(|_| D::Error::custom("the password must be text, in quotes"))
}

fn one_or_several<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    struct Texts;

    impl<'de> Visitor<'de> for Texts {
        type Value = Vec<String>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a DN in quotes, or a list of them")
        }

        fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Self::Value, E> {
            Ok(vec![text.to_owned()])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(list))
        }
    }

    deserializer.deserialize_any(Texts)
}
