//! Checks every user and group that a deny names, since a deny to a name that no session has stops nobody.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tagward_core::{Document, Fault, Grant, GroupName, Member, Name, Place, Policy, Subject};

use super::names::{NameCheck, Unmatched, described};
use crate::{directory::DirectoryClient, metrics::Metrics, policies::PolicyRegistry, resources::Resources};

const HIDDEN_FROM_FURTHER_DOMAINS: &str = ". If the group is only hidden, its members from further domains would not be \
    stopped: let that account read the group, or memberOf on the entries under CN=ForeignSecurityPrincipals";

/// Each place at which a user, group or role is denied something, directly or as a member of a role.
pub(super) fn denied_in(document: &Document) -> impl Iterator<Item = (Place, &Subject)> {
    let is_deny = |(_, grant): &(usize, &Grant)| grant.deny.is_some_and(|bits| !bits.is_empty());
    let denies = document.grants.iter().enumerate().filter(is_deny);
    let denied: HashSet<&Subject> = denies.clone().filter_map(|(_, grant)| grant.to.as_ref()).collect();
    let direct = denies.filter_map(|(index, grant)| Some((Place::row("grants", index).key("to"), grant.to.as_ref()?)));
    let roles = document.roles.iter().enumerate();
    let roles = roles.filter(move |(_, role)| denied.contains(&Subject::Role(role.name.clone())));
    let members = roles.flat_map(|(row, role)| {
        role.members.iter().enumerate().filter_map(move |(index, member)| match member {
            Member::Subject(subject) => Some((Place::row("roles", row).key("members").index(index), subject)),
            Member::Application(_) => None,
        })
    });
    members.chain(direct)
}

/// What is wrong with a deny to an unmatched name.
pub(super) fn deny_fault(place: Place, subject: &Subject, unmatched: &Unmatched) -> Fault {
    let (name, why) = (described(subject), &unmatched.why);
    let message = match unmatched.may_be_hidden {
        true => format!("a deny to {name} matches nobody unless that group is only hidden: it {why}"),
        false => format!("a deny to {name} would match nobody: it {why}"),
    };
    Fault::new(place, message).suggesting(unmatched.suggestion.as_ref())
}

/// What the directory says about the denies of a document.
#[derive(Debug, Default)]
pub(super) struct DenyCheck {
    /// One for each place at which an unmatched name is denied something. They refuse the document.
    pub(super) faults: Vec<Fault>,
    /// One for each SID whose group may be hidden.
    pub(super) doubts: Vec<Fault>,
    pub(super) names: NameCheck,
}

impl DenyCheck {
    /// The warning that the directory did not answer for every deny.
    pub(super) fn unchecked(&self) -> Option<Fault> {
        let kinds = match (self.names.users_unchecked, self.names.groups_unchecked) {
            (true, true) => "users and groups",
            (true, false) => "users",
            (false, _) => "groups",
        };
        let message = |cause| format!("the {kinds} in denies were not checked, and will be later: {cause}");
        self.names.outage.as_ref().map(|cause| Fault::new(Place::default(), message(cause)))
    }
}

pub(crate) struct DenyChecker {
    interval: Duration,
    policies: Arc<PolicyRegistry>,
    directory: Arc<DirectoryClient>,
    metrics: Arc<Metrics>,
}

impl DenyChecker {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        let Resources { settings, directory, metrics, .. } = from.clone();
        Self { interval: settings.policy.deny_check_interval, policies, directory, metrics }
    }

    async fn ask(&self, policy: &Policy) -> (Vec<Subject>, NameCheck) {
        let (denied, mut names) = (Vec::from_iter(policy.denied_subjects().into_iter().cloned()), NameCheck::default());
        names.add(&self.directory, &denied, Duration::MAX).await;
        (denied, names)
    }

    /// Checks `document`, from which `policy` was compiled.
    pub(super) async fn check(&self, document: &Document, policy: &Policy) -> DenyCheck {
        let (denied, mut names) = self.ask(policy).await;
        names.suggest(self.directory.backend(), &denied).await;
        for (subject, unmatched) in names.unmatched.iter_mut().filter(|(_, it)| it.may_be_hidden) {
            if let Subject::Group(group) = subject
                && self.directory.backend().may_miss_members_of(group).await
            {
                unmatched.may_be_hidden = false;
                unmatched.why.push_str(HIDDEN_FROM_FURTHER_DOMAINS);
            }
        }
        let (mut faults, mut doubts, mut doubted) = (Vec::new(), Vec::new(), HashSet::new());
        for (place, subject) in (!names.unmatched.is_empty()).then(|| denied_in(document)).into_iter().flatten() {
            match names.unmatched.get(subject) {
                Some(it) if !it.may_be_hidden => faults.push(deny_fault(place, subject, it)),
                Some(it) if doubted.insert(subject) => doubts.push(deny_fault(place, subject, it)),
                _ => {}
            }
        }
        DenyCheck { faults, doubts, names }
    }

    /// Checks the policies in force after each swap and on a timer, since a user or group can be renamed at any time.
    pub(crate) async fn run(self: Arc<Self>) {
        // For each cluster, the denied SIDs whose groups this replica has seen.
        let mut watched: HashMap<Name, HashSet<Subject>> = HashMap::new();
        loop {
            let _ = tokio::time::timeout(self.interval, self.policies.until_swapped()).await;
            let mut before = std::mem::take(&mut watched);
            for generation in self.policies.all_current() {
                let cluster = generation.policy.cluster();
                let seen = before.remove(cluster).unwrap_or_default();
                watched.insert(cluster.clone(), self.check_again(&generation.policy, seen).await);
            }
            before.keys().for_each(|gone| _ = self.metrics.unmatched_deny_groups.remove(&gone.into()));
        }
    }

    /// Logs and counts the unmatched names. A SID counts only if its group was `seen` before: it has then been deleted
    /// rather than hidden all along. Returns the SIDs that have been seen by now.
    async fn check_again(&self, policy: &Policy, seen: HashSet<Subject>) -> HashSet<Subject> {
        let (cluster, (denied, names)) = (policy.cluster(), self.ask(policy).await);
        let mut count = 0;
        for (subject, Unmatched { why, may_be_hidden, .. }) in &names.unmatched {
            match subject {
                Subject::User(user) => tracing::warn!(?cluster, ?user, "a deny matches nobody: its user {why}"),
                Subject::Group(group) if !may_be_hidden || seen.contains(subject) => {
                    tracing::warn!(?cluster, group = ?group.to_string(), "a deny matches nobody: its group {why}");
                }
                _ => continue,
            }
            count += 1;
        }
        let is_complete = names.outage.is_none();
        if is_complete || count > 0 {
            // Part of an answer can raise the count, but cannot show that a name was fixed.
            let gauge = self.metrics.unmatched_deny_groups.get_or_create(&cluster.into());
            gauge.set(if is_complete { count } else { count.max(gauge.get()) });
        }
        let sids = denied.into_iter().filter(|subject| matches!(subject, Subject::Group(GroupName::Sid(_))));
        sids.filter(|sid| seen.contains(sid) || is_complete && !names.unmatched.contains_key(sid)).collect()
    }
}
