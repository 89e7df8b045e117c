//! Says what installing a document would do, and changes nothing.

use std::sync::Arc;

use tagward_api::{Code, PlanQuery, PlanReport, PlanWarning, Problem};
use tagward_core::{
    Fault, Generation, Name, Policy, TestFailure,
    review::{self, Comparison, Warning},
};

use super::in_turn;
use crate::{
    policies::{Compiled, Source},
    problems,
    service::Service,
};

/// What a document is compared with.
struct Base {
    generation: Option<Arc<Generation>>,
    /// The store's latest number.
    current: u64,
    /// Why that one cannot be used.
    rejected: Option<String>,
    /// Whether the open sessions are under `generation`.
    in_force: bool,
}

impl Service {
    /// The plan for a stored generation: that of a rollback to it, or its effect against any other.
    pub(crate) async fn plan_generation(
        self: &Arc<Self>,
        cluster: &Name,
        number: u64,
        query: PlanQuery,
    ) -> Result<PlanReport, Problem> {
        let document = {
            let _place = self.place_to_wait()?;
            self.stored_document(cluster, number).await?
        };
        self.plan(&document.into(), query).await
    }

    /// The plan for a document. Only one that cannot be compiled is an error.
    pub(crate) async fn plan(self: &Arc<Self>, source: &Source, query: PlanQuery) -> Result<PlanReport, Problem> {
        let _place = self.place_to_wait()?;
        let (cluster, document) = (source.document.cluster.clone(), Arc::clone(&source.document));
        let examine = move || {
            Policy::compile(&document).map(|policy| {
                let failed: Vec<Fault> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
                (review::warnings(&document, &policy), failed, policy)
            })
        };
        let (mut warnings, failed_tests, policy) = match in_turn(examine).await? {
            Ok(examined) => examined,
            Err(faults) => return Err(source.invalid(faults.0).await),
        };
        let faults = self.check_groups(&source.document, &policy, &mut warnings).await;

        let Base { generation, current, rejected, in_force } = self.base(&cluster, query.against).await?;
        let (base, digest) = (generation.as_ref().map_or(0, |it| it.number), policy.digest());
        let differs = rejected.is_some() || generation.as_ref().is_none_or(|it| it.policy.digest() != digest);
        let service = Arc::clone(self);
        let (effect, sessions) = in_turn(move || {
            let mut comparison = Comparison::new(generation.as_ref().map(|it| &it.policy), &policy);
            let effect = comparison.plan();
            let at_risk = (generation.is_some() && effect.has_effect()).then_some(&mut comparison);
            (effect, in_force.then(|| service.session_losses(policy.cluster(), at_risk, query.sessions)))
        })
        .await?;
        Ok(PlanReport {
            cluster,
            digest,
            base,
            current,
            current_rejected: rejected,
            differs,
            has_effect: effect.has_effect(),
            effect,
            faults: source.locate(faults).await?,
            failed_tests: source.locate(failed_tests).await?,
            warnings: located(source, warnings.listed).await?,
            warnings_omitted: warnings.omitted,
            sessions,
        })
    }

    async fn base(&self, cluster: &Name, against: Option<u64>) -> Result<Base, Problem> {
        self.link.catch_up(self.settings.database.timeout).await;
        let history = self.query("history", self.store.history(cluster)).await.map_err(problems::store)?;
        let (current, digest) = history.first().map_or((0, None), |latest| (latest.number, latest.digest));
        let number = against.unwrap_or(current);
        let base = |generation| Base { generation, current, rejected: None, in_force: number == current };
        if number == 0 {
            return Ok(base(None));
        }
        if number != current {
            return Ok(base(Some(self.reviewed(cluster, Some(number)).await?)));
        }
        // After a restore, a number alone does not say that the content is the same.
        let held = self.in_force(cluster);
        if held.as_ref().is_some_and(|held| held.number == current && Some(held.policy.digest()) == digest) {
            return Ok(base(held));
        }
        // A broken generation must not stand in the way of the one that mends it.
        let rejected = match self.stored_document(cluster, current).await {
            Ok(document) => match in_turn(move || Compiled::new(document.into())).await? {
                Ok(Compiled { policy, .. }) => return Ok(base(Some(Arc::new(Generation { number, policy })))),
                Err(faults) => format!("generation {current} is invalid: {faults}"),
            },
            Err(problem) if problem.code == Code::InvalidPolicy => problem.detail,
            Err(problem) => return Err(problem),
        };
        Ok(Base { rejected: Some(rejected), ..base(held) })
    }
}

/// The warnings with their lines, in the order of the document.
async fn located(source: &Source, mut warnings: Vec<Warning>) -> Result<Vec<PlanWarning>, Problem> {
    warnings.sort_by(|a, b| a.place.cmp(&b.place));
    let split = |warning: Warning| (warning.code.to_string(), Fault::new(warning.place, warning.message));
    let (codes, faults): (Vec<_>, _) = warnings.into_iter().map(split).unzip();
    Ok(codes.into_iter().zip(source.locate(faults).await?).map(|(code, fault)| PlanWarning { code, fault }).collect())
}
