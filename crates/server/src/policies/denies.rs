//! A deny that matches nobody fails open, so the directory is asked about every group that a deny names.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use tagward_core::{Document, Fault, GroupName, Member, Place, Policy, Quoted, Subject};
use tagward_directory::Unholdable;

use crate::service::Service;

/// Leaves most of the directory's connections to sign-ins.
const AT_ONCE: usize = 2;

#[derive(Debug, Default)]
pub(crate) struct DenyCheck {
    pub(super) unmatched: HashMap<GroupName, Unholdable>,
    /// Why not every group could be checked.
    pub(crate) outage: Option<tagward_directory::Error>,
}

impl DenyCheck {
    /// One fault for each place at which an unmatched group is denied something.
    pub(crate) fn faults(&self, document: &Document) -> Vec<Fault> {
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

impl Service {
    pub(crate) async fn check_denies(&self, policy: &Policy) -> DenyCheck {
        let groups: Vec<GroupName> =
            policy.denied_groups().into_iter().filter(|_| self.directory.is_ldap()).cloned().collect();
        let ask = |group: GroupName| async move {
            let answer = self.ask("check_group", self.directory.inquiry().check_group(&group)).await;
            (group, answer)
        };
        let (mut answers, mut check) = (stream::iter(groups).map(ask).buffer_unordered(AT_ONCE), DenyCheck::default());
        while let Some((group, answer)) = answers.next().await {
            match answer {
                Ok(why) => check.unmatched.extend(why.map(|why| (group, why))),
                Err(error) => return DenyCheck { outage: Some(error), ..check },
            }
        }
        check
    }
}

/// Checks again after each swap and on a timer, since a group can be renamed at any time.
pub(crate) async fn watch_denies(service: Arc<Service>) {
    let mut watched = HashSet::new();
    loop {
        let interval = service.settings.policy.deny_check_interval;
        let _ = tokio::time::timeout(interval, service.policies.swapped.notified()).await;
        let generations: Vec<_> = service.policies.cache.view().clusters().map(|it| Arc::clone(it.current())).collect();
        let gauges = &service.metrics.unmatched_deny_groups;
        let present: HashSet<_> = generations.iter().map(|generation| generation.policy.cluster().clone()).collect();
        watched.difference(&present).for_each(|cluster| _ = gauges.remove(&cluster.into()));
        watched = present;
        for generation in generations {
            let (cluster, check) = (generation.policy.cluster(), service.check_denies(&generation.policy).await);
            for (group, why) in &check.unmatched {
                tracing::warn!(?cluster, group = ?group.to_string(), "a deny matches nobody: its group {why}");
            }
            if check.outage.is_none() {
                gauges.get_or_create(&cluster.into()).set(check.unmatched.len() as i64);
            }
        }
    }
}
