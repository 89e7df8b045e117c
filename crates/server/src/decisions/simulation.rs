//! Answers questions about someone who has no session, as a session of theirs would be answered.

use std::sync::Arc;

use tagward_api::{Simulate, Simulated, Simulation};
use tagward_core::{Channel, Group, GroupName, Name, Question};

use crate::{
    concurrency::{WaitLimit, off_thread},
    directory::DirectoryClient,
    error::{Error, RequestError, Result},
    policies::PolicyRegistry,
    resources::Resources,
    sessions::SessionView,
    settings::Settings,
};

/// Someone whom a question is about. The default is an anonymous user.
#[derive(Debug, Default)]
pub(crate) struct SimulatedUser {
    pub(crate) user: Option<Name>,
    pub(crate) groups: Vec<Group>,
    pub(crate) disabled: bool,
}

pub(crate) struct Simulator {
    policies: Arc<PolicyRegistry>,
    directory: Arc<DirectoryClient>,
    settings: Arc<Settings>,
    waiting: Arc<WaitLimit>,
}

impl Simulator {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        let Resources { directory, settings, waiting, .. } = from.clone();
        Self { policies, directory, settings, waiting }
    }

    /// Looks the user up in the directory, unless `groups` is given, even as an empty list.
    pub(crate) async fn user(&self, user: Option<&str>, groups: Option<Vec<GroupName>>) -> Result<SimulatedUser> {
        let Some(typed) = user.filter(|_| groups.is_none()) else {
            let user = user.map(str::parse).transpose().map_err(|error| Error::malformed("user", error))?;
            let (groups, limit) = (groups.unwrap_or_default(), self.settings.limits.max_groups.get());
            if groups.len() > limit {
                return Err(RequestError::TooLarge(format!("there are over {limit} groups (limits.max_groups)")).into());
            }
            return Ok(SimulatedUser { user, groups: groups.into_iter().map(Group::from).collect(), disabled: false });
        };
        let _permit = self.waiting.acquire_permit()?;
        let found = self.directory.find(typed).await?;
        let groups = found.identity().await?.map(|identity| identity.groups);
        let account = found.account.ok_or_else(|| RequestError::UnknownUser(typed.into()))?;
        Ok(SimulatedUser { user: Some(account.name), disabled: groups.is_none(), groups: groups.unwrap_or_default() })
    }

    /// The view of the session that this user would have in that cluster, on that channel.
    pub(crate) fn view<'a>(&self, who: &SimulatedUser, cluster: &'a Name, channel: &Channel) -> SessionView<'a> {
        let policies = self.policies.view(cluster);
        let principal = policies.policy().map(|policy| policy.principal(who.user.as_ref(), &who.groups, channel));
        SessionView::simulated(policies, principal, who.disabled)
    }

    pub(crate) async fn simulate(self: &Arc<Self>, cluster: Name, request: Simulate) -> Result<Simulation> {
        let (Simulate { user, groups, channel, checks, .. }, limits) = (request, &self.settings.limits);
        limits.check_count("checks", checks.len())?;
        for (index, check) in checks.iter().enumerate() {
            limits.check_scope(&format!("checks[{index}].scope"), &check.scope)?;
            check.with.iter().try_for_each(|with| limits.check_scope(&format!("checks[{index}].with"), with))?;
        }
        let (who, this) = (self.user(user.as_deref(), groups).await?, Arc::clone(self));
        let simulate = move || {
            let view = this.view(&who, &cluster, &channel);
            let evaluation = view.evaluation();
            let results = checks.iter().map(|check| {
                let question = Question::new(check.operation, &check.scope).with(check.with.as_ref());
                let (reason, provenance) = evaluation.decide_with_provenance(&question);
                Simulated { answer: reason.into(), provenance }
            });
            let roles = evaluation.enforced.map_or_else(Vec::new, |enforced| enforced.principal.roles().to_vec());
            Simulation { roles, results: results.collect() }
        };
        off_thread(simulate).await
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{Fixture, from_json, name};

    #[tokio::test]
    async fn groups_come_from_the_directory_unless_they_are_given() {
        let fixture = Fixture::with_policy().await;
        let simulator = Arc::new(Simulator::new(&fixture.resources, fixture.policies.clone()));
        let allowed = async |mut request: serde_json::Value| {
            request["checks"] = json!([{"operation": "Write", "scope": "uns/line/a"}]);
            simulator.simulate(name("plant"), from_json(request)).await.map(|it| it.results[0].answer.reason.allows())
        };
        assert_eq!(allowed(json!({"user": "alice"})).await, Ok(true));
        assert_eq!(allowed(json!({"user": "alice", "groups": []})).await, Ok(false));
        assert_eq!(allowed(json!({"user": "bob"})).await, Err(RequestError::UnknownUser("bob".into()).into()));
    }
}
