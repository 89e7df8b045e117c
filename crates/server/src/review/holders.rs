//! Who can do something, and what someone can do, with groups expanded to people on request.

use std::collections::{BTreeSet, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use tagward_api::{AskWhatCan, AskWhoCan, Code, People, Person, Problem, WhatCanReport, WhoCanReport};
use tagward_core::{
    Group, GroupName, Identity, Name, Quoted, Reason,
    review::{self, WhatCan, Who, WhoCan},
};

use super::in_turn;
use crate::{problems, service::Service, simulation::Persona};

/// Leaves most of the directory's connections to sign-ins.
const AT_ONCE: usize = 2;
/// How many people are judged at one scope, and how many over the whole plant.
const PEOPLE_AT_A_SCOPE: usize = 10_000;
const PEOPLE_EVERYWHERE: usize = 500;

impl Service {
    pub(crate) async fn who_can(&self, cluster: &Name, request: AskWhoCan) -> Result<WhoCanReport, Problem> {
        let AskWhoCan { operation, scope, people, generation, .. } = request;
        self.check_scope("scope", &scope)?;
        let _place = self.place_to_wait()?;
        let generation = self.reviewed(cluster, generation).await?;
        let (number, shown) = (generation.number, scope.to_string());
        let unknown = |reason: Reason| {
            let detail = format!("generation {number} has no scope {} ({reason})", Quoted(&shown));
            Problem::new(Code::NotFound, detail)
        };
        let (asked, at) = (generation.clone(), scope.clone());
        let answer = in_turn(move || review::who_can(&asked.policy, operation, &at)).await?.map_err(unknown)?;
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
        let mut listed = in_turn(judge).await?.map_err(unknown)?;
        listed.retain(|person| person.answer != WhoCan::default());
        Ok(WhoCanReport { generation: number, answer, people: Some(People { listed, unchecked }) })
    }

    pub(crate) async fn what_can(&self, cluster: &Name, request: AskWhatCan) -> Result<WhatCanReport, Problem> {
        let AskWhatCan { user, groups, channel, people, generation, .. } = request;
        let expanded = match (people, &user, &groups) {
            (false, ..) => None,
            (true, None, Some(groups)) => Some(groups.clone()),
            (true, ..) => return Err(problems::malformed("people", "it needs `groups`, and no `user`")),
        };
        let Persona { user, groups, disabled } = self.persona(user.as_deref(), groups).await?;
        let _place = self.place_to_wait()?;
        let generation = self.reviewed(cluster, generation).await?;
        let people = match expanded {
            Some(groups) => Some(self.people(groups, BTreeSet::new(), PEOPLE_EVERYWHERE).await?),
            None => None,
        };
        in_turn(move || {
            let (policy, channel) = (&generation.policy, channel.as_ref());
            let answer =
                if disabled { WhatCan::default() } else { review::what_can(policy, user.as_ref(), &groups, channel) };
            let people = people.map(|(identities, unchecked)| {
                let each = review::what_each_can(policy, &identities, channel);
                People { listed: named(identities, each), unchecked }
            });
            let groups = groups.iter().map(Group::to_string).collect();
            WhatCanReport { generation: generation.number, user, groups, disabled, answer, people }
        })
        .await
    }

    /// The first `most` of these users and of the groups' members, with all their groups, and how many are left. An
    /// error of the directory is never a shorter list.
    async fn people(
        &self,
        groups: Vec<GroupName>,
        mut names: BTreeSet<Name>,
        most: usize,
    ) -> Result<(Vec<Identity>, usize), Problem> {
        for group in groups.into_iter().collect::<HashSet<_>>() {
            let members = self.ask("members", self.directory.inquiry().members(&group)).await;
            names.extend(members.map_err(problems::directory)?);
        }
        let unchecked = names.len().saturating_sub(most);
        let look_up = |name: Name| async move {
            let inquiry = self.directory.inquiry();
            let Some(account) = self.ask("find", inquiry.find(name.as_str())).await? else { return Ok(None) };
            self.ask("groups", inquiry.identity(&account)).await
        };
        let found = stream::iter(names.into_iter().take(most)).map(look_up).buffered(AT_ONCE).try_collect::<Vec<_>>();
        let mut identities: Vec<Identity> = found.await.map_err(problems::directory)?.into_iter().flatten().collect();
        // A policy may name by another spelling an account that a group holds too.
        identities.sort_by(|a, b| a.user.cmp(&b.user));
        identities.dedup_by(|a, b| a.account == b.account);
        Ok((identities, unchecked))
    }
}

fn named<T>(identities: Vec<Identity>, answers: Vec<T>) -> Vec<Person<T>> {
    identities.into_iter().zip(answers).map(|(identity, answer)| Person { user: identity.user, answer }).collect()
}
