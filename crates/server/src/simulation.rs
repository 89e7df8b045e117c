//! Answers an administrator's questions about anyone, as a session of theirs would be answered.

use std::sync::Arc;

use tagward_api::{Code, Problem, Simulate, Simulated, Simulation};
use tagward_core::{Channel, Enforced, Evaluation, Group, GroupName, Membership, Name, Question, Quoted};

use crate::{
    clock, problems,
    service::{Service, off_thread},
};

/// Someone who is asked about, and who has no session.
#[derive(Debug, Default)]
pub(crate) struct Persona {
    pub(crate) user: Option<Name>,
    pub(crate) groups: Vec<Group>,
    pub(crate) disabled: bool,
}

impl Service {
    /// With `groups` given, even empty, the directory is not asked.
    pub(crate) async fn persona(&self, user: Option<&str>, groups: Option<Vec<GroupName>>) -> Result<Persona, Problem> {
        let Some(typed) = user.filter(|_| groups.is_none()) else {
            let user = user.map(str::parse).transpose().map_err(|error| problems::malformed("user", error))?;
            let (groups, limit) = (groups.unwrap_or_default(), self.settings.limits.max_groups.get());
            if groups.len() > limit {
                return Err(Problem::new(Code::TooLarge, format!("there are over {limit} groups (limits.max_groups)")));
            }
            return Ok(Persona { user, groups: groups.into_iter().map(Group::from).collect(), disabled: false });
        };
        let (_place, inquiry) = (self.place_to_wait()?, self.directory.inquiry());
        let account = self.ask("find", inquiry.find(typed)).await.map_err(problems::directory)?;
        let unknown = || Problem::new(Code::NotFound, format!("the directory has no user {}", Quoted(typed)));
        let account = account.ok_or_else(unknown)?;
        let identity = self.ask("groups", inquiry.identity(&account)).await.map_err(problems::directory)?;
        let disabled = identity.is_none();
        Ok(Persona { user: Some(account.name), groups: identity.map(|it| it.groups).unwrap_or_default(), disabled })
    }

    /// Runs `ask` on the session that `persona` would have in that cluster, on that channel.
    pub(crate) fn evaluate_as<T>(
        &self,
        persona: &Persona,
        cluster: &Name,
        channel: &Channel,
        ask: impl FnOnce(&Evaluation<'_>) -> T,
    ) -> T {
        let view = self.policies.cache.view();
        let held = view.cluster(cluster);
        let principal = held.map(|it| it.current().policy.principal(persona.user.as_ref(), &persona.groups, channel));
        let enforced = held.zip(principal.as_ref()).map(|(held, principal)| Enforced {
            generation: held.current(),
            fresh_until: self.policy_fresh_until(held.confirmed()),
            principal,
        });
        let membership = Membership { disabled: persona.disabled, ..Membership::ANONYMOUS };
        ask(&Evaluation { cluster, membership, enforced, now: clock::now() })
    }

    pub(crate) async fn simulate(self: &Arc<Self>, cluster: Name, request: Simulate) -> Result<Simulation, Problem> {
        let Simulate { user, groups, channel, checks, .. } = request;
        self.check_count("checks", checks.len())?;
        for (index, check) in checks.iter().enumerate() {
            self.check_scope(&format!("checks[{index}].scope"), &check.scope)?;
            check.with.iter().try_for_each(|with| self.check_scope(&format!("checks[{index}].with"), with))?;
        }
        let (persona, service) = (self.persona(user.as_deref(), groups).await?, Arc::clone(self));
        let simulate = move |evaluation: &Evaluation<'_>| {
            let results = checks.iter().map(|check| {
                let question = Question::new(check.operation, &check.scope).with(check.with.as_ref());
                let (reason, provenance) = evaluation.decide_with_provenance(&question);
                Simulated { answer: reason.into(), provenance }
            });
            let roles = evaluation.enforced.map_or_else(Vec::new, |enforced| enforced.principal.roles().to_vec());
            Simulation { roles, results: results.collect() }
        };
        off_thread(move || service.evaluate_as(&persona, &cluster, &channel, simulate)).await
    }
}
