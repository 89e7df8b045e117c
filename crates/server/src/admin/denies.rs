//! Asks the directory about every group that a deny names, since a deny to a group that does not exist stops nobody.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use tagward_core::{Document, Fault, GroupName, Member, Place, Policy, Quoted, Subject};
use tagward_directory::UnusableGroup;

use crate::{directory::DirectoryClient, metrics::Metrics, policies::PolicyRegistry, resources::Resources};

/// Leaves most of the directory's connections to sign-ins.
const AT_ONCE: usize = 2;

#[derive(Debug, Default)]
pub(super) struct DenyCheck {
    pub(super) unmatched: HashMap<GroupName, UnusableGroup>,
    /// Why not every group could be checked.
    pub(super) outage: Option<tagward_directory::Error>,
}

impl DenyCheck {
    /// One fault for each place at which an unmatched group is denied something.
    pub(super) fn faults(&self, document: &Document) -> Vec<Fault> {
        let denies =
            || document.grants.iter().enumerate().filter(|(_, grant)| grant.deny.is_some_and(|bits| !bits.is_empty()));
        let direct =
            denies().filter_map(|(index, grant)| Some((Place::row("grants", index).key("to"), grant.to.as_ref()?)));
        let denied: HashSet<&Subject> = denies().filter_map(|(_, grant)| grant.to.as_ref()).collect();
        let roles =
            document.roles.iter().enumerate().filter(|(_, role)| denied.contains(&Subject::Role(role.name.clone())));
        let members = roles.flat_map(|(row, role)| {
            role.members.iter().enumerate().filter_map(move |(index, member)| match member {
                Member::Subject(subject) => Some((Place::row("roles", row).key("members").index(index), subject)),
                Member::Application(_) => None,
            })
        });
        let fault = |(place, subject): (Place, &Subject)| {
            let Subject::Group(group) = subject else { return None };
            let (why, name) = (self.unmatched.get(group)?, group.to_string());
            Some(Fault::new(place, format!("a deny to the group {} would match nobody: it {why}", Quoted(&name))))
        };
        members.chain(direct).filter_map(fault).collect()
    }

    pub(super) fn warning(&self) -> Option<Fault> {
        let message = |error| format!("the groups in denies were not checked, and will be later: {error}");
        self.outage.as_ref().map(|error| Fault::new(Place::default(), message(error)))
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

    pub(super) async fn check(&self, policy: &Policy) -> DenyCheck {
        let groups: Vec<GroupName> =
            policy.denied_groups().into_iter().filter(|_| self.directory.backend().is_ldap()).cloned().collect();
        let ask = |group: GroupName| async move { (self.directory.check_group(&group).await, group) };
        let (mut answers, mut check) = (stream::iter(groups).map(ask).buffer_unordered(AT_ONCE), DenyCheck::default());
        while let Some((answer, group)) = answers.next().await {
            match answer {
                Ok(why) => check.unmatched.extend(why.map(|why| (group, why))),
                Err(error) => return DenyCheck { outage: Some(error), ..check },
            }
        }
        check
    }

    /// Checks the policies in force after each swap and on a timer, since a group can be renamed at any time.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut watched, gauges) = (HashSet::new(), &self.metrics.unmatched_deny_groups);
        loop {
            let _ = tokio::time::timeout(self.interval, self.policies.until_swapped()).await;
            let generations = self.policies.all_current();
            let present: HashSet<_> = generations.iter().map(|it| it.policy.cluster().clone()).collect();
            watched.difference(&present).for_each(|cluster| _ = gauges.remove(&cluster.into()));
            watched = present;
            for generation in generations {
                let (cluster, check) = (generation.policy.cluster(), self.check(&generation.policy).await);
                for (group, why) in &check.unmatched {
                    tracing::warn!(?cluster, group = ?group.to_string(), "a deny matches nobody: its group {why}");
                }
                if check.outage.is_none() {
                    gauges.get_or_create(&cluster.into()).set(check.unmatched.len() as i64);
                }
            }
        }
    }
}
