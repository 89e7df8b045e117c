//! Tests that run on both OpenLDAP and Active Directory, against whatever `crate::server()` gives.

mod accounts;
mod names;
mod outages;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tagward_core::{GroupName, Identity};
use tagward_directory::{Account, Directory, Error, LdapSettings, Refreshed};
use tagward_testbed::PASSWORD;

/// Unless the table says otherwise, the deadline is one that no loaded machine misses.
pub(crate) fn settings(table: &str) -> LdapSettings {
    let timeout = if table.contains("timeout") { "" } else { "\ntimeout = '2m'" };
    toml::from_str::<HashMap<String, LdapSettings>>(&format!("{table}{timeout}")).unwrap().remove("ldap").unwrap()
}

pub(crate) fn open(table: &str) -> Directory {
    Directory::ldap(&settings(table)).unwrap()
}

pub(crate) fn group(name: &str) -> GroupName {
    name.parse().unwrap()
}

pub(crate) async fn try_sign_in(directory: &Directory, user: &str, password: &str) -> Result<Option<Identity>, Error> {
    let lookup = directory.lookup();
    match lookup.find(user).await? {
        Some(account) if lookup.verify(&account, &password.into()).await?.is_ok() => lookup.identity(&account).await,
        _ => Ok(None),
    }
}

pub(crate) async fn sign_in(directory: &Directory, user: &str) -> Identity {
    try_sign_in(directory, user, PASSWORD).await.unwrap().unwrap_or_else(|| panic!("{user} cannot sign in"))
}

pub(crate) async fn is_refused(directory: &Directory, user: &str, password: &str) -> bool {
    try_sign_in(directory, user, password).await.unwrap().is_none()
}

pub(crate) async fn find(directory: &Directory, user: &str) -> Account {
    directory.lookup().find(user).await.unwrap().unwrap_or_else(|| panic!("{user} is not found"))
}

pub(crate) async fn refresh(directory: &Directory, identity: &Identity) -> Refreshed {
    directory.lookup().refresh(&identity.account).await.unwrap()
}

pub(crate) fn holds(identity: &Identity, name: &str) -> bool {
    identity.groups.iter().any(|held| held.names().contains(&group(name)))
}

pub(crate) fn short_names(identity: &Identity) -> Vec<&str> {
    let names = identity.groups.iter().flat_map(|group| group.names());
    let mut names: Vec<_> =
        names.filter_map(|name| if let GroupName::Short(name) = name { Some(name.as_str()) } else { None }).collect();
    names.sort_unstable();
    names
}

pub(crate) async fn members(directory: &Directory, name: &str) -> Vec<String> {
    directory.lookup().members(&group(name)).await.unwrap().iter().map(ToString::to_string).collect()
}

/// Why a deny to the group would match nobody, or "holdable".
pub(crate) async fn check(directory: &Directory, name: &str) -> String {
    let why_not = directory.lookup().check_group(&group(name)).await.unwrap();
    why_not.map_or("holdable".to_owned(), |why| why.to_string())
}

pub(crate) async fn eventually(condition: impl AsyncFn() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(120);
    while !condition().await {
        assert!(Instant::now() < give_up, "the condition never came true");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
