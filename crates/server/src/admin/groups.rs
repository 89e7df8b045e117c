//! Checks, for a plan, that the directory knows the groups which a document names.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_core::{
    Document, Fault, GroupName, Place, Policy, Quoted,
    review::{Warning, WarningCode, Warnings, named_groups},
};

use super::denies::DenyChecker;
use crate::{database::Database, directory::DirectoryClient, resources::Resources};

/// A plan waits this long for the directory to go through the groups that are not denied anything.
const TIMEOUT: Duration = Duration::from_secs(10);
const LISTED: usize = 100;

pub(super) struct GroupChecker {
    denies: Arc<DenyChecker>,
    directory: Arc<DirectoryClient>,
    database: Arc<Database>,
}

impl GroupChecker {
    pub(super) fn new(from: &Resources, denies: Arc<DenyChecker>) -> Self {
        Self { denies, directory: from.directory.clone(), database: from.database.clone() }
    }

    /// Adds a warning for each unknown group, and returns the faults for which an install would be refused.
    pub(super) async fn check(&self, document: &Document, policy: &Policy, found: &mut Warnings) -> Vec<Fault> {
        let denies = self.denies.check(policy).await;
        let (faults, named) = (denies.faults(document), named_groups(document));
        let mut unknown = Vec::new();
        let stopped = match &denies.outage {
            Some(outage) => Err(outage.to_string()),
            None if self.directory.backend().is_ldap() => {
                let denied: HashSet<&GroupName> = policy.denied_groups().into_iter().collect();
                let rest: Vec<_> = named.into_iter().filter(|(group, _)| !denied.contains(group)).collect();
                self.unknown_to_ldap(rest, &mut unknown).await
            }
            None => self.without_users(named, &mut unknown).await,
        };
        found.omitted += unknown.len().saturating_sub(LISTED);
        found.listed.extend(unknown.into_iter().take(LISTED));
        found.listed.extend(stopped.err().map(|cause| Warning {
            code: WarningCode::GroupsUnchecked,
            place: Place::default(),
            message: format!("not every group was looked up: {cause}"),
        }));
        faults
    }

    async fn unknown_to_ldap(&self, groups: Vec<(&GroupName, Place)>, found: &mut Vec<Warning>) -> Result<(), String> {
        let (began, all) = (Instant::now(), groups.len());
        for (done, (group, place)) in groups.into_iter().enumerate() {
            if began.elapsed() > TIMEOUT {
                return Err(format!("the directory answered for {done} of {all} in {} seconds", TIMEOUT.as_secs()));
            }
            let answer = self.directory.check_group(group).await;
            found.extend(answer.map_err(|error| error.to_string())?.map(|why| unknown(group, place, &why.to_string())));
        }
        Ok(())
    }

    /// The built-in directory knows a group only by its members.
    async fn without_users(&self, groups: Vec<(&GroupName, Place)>, found: &mut Vec<Warning>) -> Result<(), String> {
        let users =
            self.database.query("list_users", |store| store.list_users()).await.map_err(|error| error.to_string())?;
        let held: HashSet<&GroupName> = users.iter().flat_map(|user| &user.groups).collect();
        let empty = groups.into_iter().filter(|(group, _)| !held.contains(group));
        found.extend(empty.map(|(group, place)| unknown(group, place, "has no user in the built-in directory")));
        Ok(())
    }
}

fn unknown(group: &GroupName, place: Place, why: &str) -> Warning {
    let message = format!("the group {} {why}", Quoted(&group.to_string()));
    Warning { code: WarningCode::UnknownGroup, place, message }
}
