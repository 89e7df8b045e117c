//! Access reviews: who can do something, and what someone can do, with groups expanded to people on request.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tagward_api::{AskWhatCan, AskWhoCan, People, Person, WhatCanReport, WhoCanReport};
use tagward_core::{
    Group, GroupName, Identity, Name,
    review::{self, WhatCan, Who, WhoCan},
};

use super::generations::Generations;
use crate::{
    concurrency::WaitLimit,
    decisions::{SimulatedUser, Simulator},
    directory::DirectoryClient,
    error::{Error, PolicyError, Result},
    resources::Resources,
    settings::Settings,
};

/// Leaves most of the directory's connections to sign-ins.
const AT_ONCE: usize = 2;
/// The most people that are checked at one scope, and over the whole plant.
const PEOPLE_AT_A_SCOPE: usize = 10_000;
const PEOPLE_EVERYWHERE: usize = 500;

pub(crate) struct Reviewer {
    generations: Arc<Generations>,
    simulator: Arc<Simulator>,
    directory: Arc<DirectoryClient>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl Reviewer {
    pub(crate) fn new(from: &Resources, generations: Arc<Generations>, simulator: Arc<Simulator>) -> Self {
        let Resources { directory, waiting, settings, .. } = from.clone();
        Self { generations, simulator, directory, waiting, settings }
    }

    pub(crate) async fn who_can(&self, cluster: &Name, request: AskWhoCan) -> Result<WhoCanReport> {
        let AskWhoCan { operation, scope, people, generation, .. } = request;
        self.settings.limits.check_scope("scope", &scope)?;
        let _permit = self.waiting.acquire_permit()?;
        let generation = self.generations.compiled(cluster, generation).await?;
        let (number, shown) = (generation.number, scope.to_string());
        let unknown = |reason| PolicyError::UnknownScope { number, scope: shown.clone(), reason };
        let (asked, at) = (generation.clone(), scope.clone());
        let answer = self
            .generations
            .workers()
            .run(move || review::who_can(&asked.policy, operation, &at))
            .await?
            .map_err(unknown)?;
        if !people {
            return Ok(WhoCanReport { generation: number, answer, people: None });
        }

        let (mut groups, mut users) = (Vec::new(), BTreeSet::new());
        for who in answer.allowed.iter().chain(&answer.denied).flat_map(|holder| &holder.who) {
            match who {
                Who::Group(group) => groups.push(group.clone()),
                Who::User(user) => _ = users.insert(user.clone()),
                _ => {}
            }
        }
        let (identities, unchecked) = self.people(groups, users, PEOPLE_AT_A_SCOPE).await?;
        let judge = move || {
            review::which_can(&generation.policy, operation, &scope, &identities).map(|each| named(identities, each))
        };
        let mut listed = self.generations.workers().run(judge).await?.map_err(unknown)?;
        listed.retain(|person| person.answer != WhoCan::default());
        Ok(WhoCanReport { generation: number, answer, people: Some(People { listed, unchecked }) })
    }

    pub(crate) async fn what_can(&self, cluster: &Name, request: AskWhatCan) -> Result<WhatCanReport> {
        let AskWhatCan { user, groups, channel, people, generation, .. } = request;
        let expanded = match (people, &user, &groups) {
            (false, ..) => None,
            (true, None, Some(groups)) => Some(groups.clone()),
            (true, ..) => return Err(Error::malformed("people", "it needs `groups`, and no `user`")),
        };
        let SimulatedUser { user, groups, disabled } = self.simulator.user(user.as_deref(), groups).await?;
        let _permit = self.waiting.acquire_permit()?;
        let generation = self.generations.compiled(cluster, generation).await?;
        let people = match expanded {
            Some(groups) => Some(self.people(groups, BTreeSet::new(), PEOPLE_EVERYWHERE).await?),
            None => None,
        };
        self.generations
            .workers()
            .run(move || {
                let (policy, channel) = (&generation.policy, channel.as_ref());
                let answer = if disabled {
                    WhatCan::default()
                } else {
                    review::what_can(policy, user.as_ref(), &groups, channel)
                };
                let people = people.map(|(identities, unchecked)| {
                    let each = review::what_each_can(policy, &identities, channel);
                    People { listed: named(identities, each), unchecked }
                });
                let groups = groups.iter().map(Group::to_string).collect();
                WhatCanReport { generation: generation.number, user, groups, disabled, answer, people }
            })
            .await
    }

    /// Looks up the first `most` of these users and of the groups' members, and counts the rest. If the directory fails,
    /// that is an error and not a shorter list.
    async fn people(
        &self,
        groups: Vec<GroupName>,
        mut names: BTreeSet<Name>,
        most: usize,
    ) -> Result<(Vec<Identity>, usize)> {
        for group in groups.into_iter().collect::<HashSet<_>>() {
            names.extend(self.directory.members(&group).await?);
        }
        let unchecked = names.len().saturating_sub(most);
        let look_up = |name: Name| async move { self.directory.find(name.as_str()).await?.identity().await };
        let found = stream::iter(names.into_iter().take(most)).map(look_up).buffered(AT_ONCE).try_collect::<Vec<_>>();
        let mut identities: Vec<Identity> = found.await?.into_iter().flatten().collect();
        // One account may have come twice: from a group, and under another spelling from the policy.
        identities.sort_by(|a, b| a.user.cmp(&b.user));
        identities.dedup_by(|a, b| a.account == b.account);
        Ok((identities, unchecked))
    }
}

fn named<T>(identities: Vec<Identity>, answers: Vec<T>) -> Vec<Person<T>> {
    identities.into_iter().zip(answers).map(|(identity, answer)| Person { user: identity.user, answer }).collect()
}
