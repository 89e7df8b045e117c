//! Warns of the users and groups that the directory does not know, where no deny names them.

use std::{collections::HashSet, sync::Arc, time::Duration};

use tagward_core::{
    Document, Fault, GroupName, Member, Place, Policy, Subject,
    review::{Warning, WarningCode, Warnings, named_groups},
};

use super::{
    denies::DenyCheck,
    names::{NO_BUILT_IN_USER, NameCheck, described, has_domain},
};
use crate::{
    concurrency::off_thread, database::Database, directory::DirectoryClient, error::Result, resources::Resources,
};

/// How long a plan and an install go on asking the directory about these names.
const PLAN_TIME: Duration = Duration::from_secs(10);
const INSTALL_TIME: Duration = Duration::from_secs(2);
/// How many warnings are listed for users, and how many for groups.
const LISTED: usize = 100;

pub(super) struct AllowChecker {
    directory: Arc<DirectoryClient>,
    database: Arc<Database>,
}

impl AllowChecker {
    pub(super) fn new(from: &Resources) -> Self {
        Self { directory: from.directory.clone(), database: from.database.clone() }
    }

    /// Adds a warning for each unknown user and group, and for what could not be checked. Returns the faults for which
    /// an install would be refused.
    pub(super) async fn for_plan(
        &self,
        document: &Arc<Document>,
        policy: &Policy,
        denies: DenyCheck,
        found: &mut Warnings,
    ) -> Result<Vec<Fault>> {
        let DenyCheck { faults, doubts, mut names } = denies;
        let (users, mut groups) = self.unknown(document, policy, &mut names, |_| true, PLAN_TIME).await?;
        groups.splice(..0, doubts);
        if !self.directory.backend().is_ldap() {
            match self.without_users(document, &names).await {
                Ok(empty) => groups.extend(empty),
                Err(error) => (names.outage, names.groups_unchecked) = (Some(error.to_string()), true),
            }
        }
        for (code, unknown) in [(WarningCode::UnknownUser, users), (WarningCode::UnknownGroup, groups)] {
            found.omitted += unknown.len().saturating_sub(LISTED);
            found.listed.extend(unknown.into_iter().take(LISTED).map(|fault| {
                let message = Fault::new(Place::default(), fault.message).suggesting(fault.suggestion).to_string();
                Warning { code, place: fault.place, message }
            }));
        }
        let kind = if names.users_unchecked { "user and group" } else { "group" };
        found.listed.extend(names.outage.map(|cause| Warning {
            code: WarningCode::GroupsUnchecked,
            place: Place::default(),
            message: format!("not every {kind} was looked up: {cause}"),
        }));
        Ok(faults)
    }

    /// The warnings of an install. Groups are asked for one by one, so it checks only those written with a domain.
    pub(super) async fn for_install(
        &self,
        document: &Arc<Document>,
        policy: &Policy,
        mut denies: DenyCheck,
    ) -> Result<Vec<Fault>> {
        let unchecked = denies.unchecked();
        let (users, groups) = self.unknown(document, policy, &mut denies.names, has_domain, INSTALL_TIME).await?;
        let listed = [denies.doubts, users, groups].into_iter().flat_map(|faults| faults.into_iter().take(LISTED));
        Ok(unchecked.into_iter().chain(listed).collect())
    }

    /// The unknown users, and the unknown groups among those that are `wanted`.
    async fn unknown(
        &self,
        document: &Arc<Document>,
        policy: &Policy,
        names: &mut NameCheck,
        wanted: fn(&GroupName) -> bool,
        time: Duration,
    ) -> Result<(Vec<Fault>, Vec<Fault>)> {
        let (document, denied) = (Arc::clone(document), policy.denied_subjects().into_iter().cloned().collect());
        let (subjects, places) = off_thread(move || named(&document, &denied, wanted)).await?;
        names.add(&self.directory, &subjects, time).await;
        names.suggest(self.directory.backend(), &subjects).await;
        let (mut users, mut groups) = (Vec::new(), Vec::new());
        for (subject, place) in subjects.iter().zip(places) {
            let Some(unmatched) = names.unmatched.get(subject) else { continue };
            let fault = Fault::new(place, format!("{} {}", described(subject), unmatched.why));
            let list = if matches!(subject, Subject::User(_)) { &mut users } else { &mut groups };
            list.push(fault.suggesting(unmatched.suggestion.as_ref()));
        }
        Ok((users, groups))
    }

    /// The groups that no built-in user is in, other than those that have been reported.
    async fn without_users(&self, document: &Document, reported: &NameCheck) -> Result<Vec<Fault>> {
        let users = self.database.query("list_users", |store| store.list_users()).await?;
        let held: HashSet<&GroupName> = users.iter().flat_map(|user| &user.groups).collect();
        let empty = named_groups(document).into_iter().filter(|(group, _)| !held.contains(group));
        let empty = empty.map(|(group, place)| (Subject::Group(group.clone()), place));
        let new = empty.filter(|(group, _)| !reported.unmatched.contains_key(group));
        Ok(new.map(|(group, place)| Fault::new(place, format!("{} {NO_BUILT_IN_USER}", described(&group)))).collect())
    }
}

/// Every user and `wanted` group that is named but not `denied`, once, and the first place of each.
fn named(document: &Document, denied: &HashSet<Subject>, wanted: fn(&GroupName) -> bool) -> (Vec<Subject>, Vec<Place>) {
    let members = document.roles.iter().enumerate().flat_map(|(row, role)| {
        role.members.iter().enumerate().filter_map(move |(index, member)| match member {
            Member::Subject(subject) => Some((subject, row, Some(index))),
            Member::Application(_) => None,
        })
    });
    let grants = document.grants.iter().enumerate().filter_map(|(row, grant)| Some((grant.to.as_ref()?, row, None)));
    let mut seen: HashSet<&Subject> = denied.iter().collect();
    let new = members.chain(grants).filter(|(subject, ..)| match subject {
        Subject::User(_) => seen.insert(subject),
        Subject::Group(group) => wanted(group) && seen.insert(subject),
        Subject::Role(_) => false,
    });
    new.map(|(subject, row, member)| match member {
        Some(index) => (subject.clone(), Place::row("roles", row).key("members").index(index)),
        None => (subject.clone(), Place::row("grants", row).key("to")),
    })
    .unzip()
}
