//! Says what installing a document would do, and changes nothing.

use std::sync::Arc;

use tagward_api::{Code, PlanQuery, PlanReport, PlanWarning};
use tagward_core::{
    Fault, Generation, Name, Policy, TestFailure,
    review::{self, Comparison, Warning},
};

use super::{
    allows::AllowChecker, denies::DenyChecker, generations::Generations, losses::session_losses, source::Source,
};
use crate::{
    compiled::Compiled,
    concurrency::WaitLimit,
    database::Database,
    error::{Error, Result},
    policies::PolicyRegistry,
    resources::Resources,
    settings::Settings,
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

pub(crate) struct Planner {
    denies: Arc<DenyChecker>,
    allows: AllowChecker,
    generations: Arc<Generations>,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl Planner {
    pub(crate) fn new(
        from: &Resources,
        generations: Arc<Generations>,
        policies: Arc<PolicyRegistry>,
        denies: Arc<DenyChecker>,
    ) -> Self {
        let Resources { database, waiting, settings, .. } = from.clone();
        Self { denies, allows: AllowChecker::new(from), generations, policies, database, waiting, settings }
    }

    /// The plan for a stored generation: that of a rollback to it, or its effect against any other.
    pub(crate) async fn plan_generation(&self, cluster: &Name, number: u64, query: PlanQuery) -> Result<PlanReport> {
        self.plan(&self.generations.document(cluster, number).await?.into(), query).await
    }

    /// The plan for a document. Only one that cannot be compiled is an error.
    pub(crate) async fn plan(&self, source: &Source, query: PlanQuery) -> Result<PlanReport> {
        let _permit = self.waiting.acquire_permit()?;
        let (cluster, document) = (source.document.cluster.clone(), Arc::clone(&source.document));
        let examine = move || {
            Policy::compile(&document).map(|policy| {
                let failed: Vec<Fault> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
                (review::warnings(&document, &policy), failed, policy)
            })
        };
        let (mut warnings, failed_tests, policy) = match self.generations.workers().run(examine).await? {
            Ok(examined) => examined,
            Err(faults) => return Err(source.invalid(faults.0).await),
        };
        let denies = self.denies.check(&source.document, &policy).await;
        let faults = self.allows.for_plan(&source.document, &policy, denies, &mut warnings).await?;

        let Base { generation, current, rejected, in_force } = self.base(&cluster, query.against).await?;
        let (base, digest) = (generation.as_ref().map_or(0, |it| it.number), policy.digest());
        let differs = rejected.is_some() || generation.as_ref().is_none_or(|it| it.policy.digest() != digest);
        let (database, idle) = (Arc::clone(&self.database), self.settings.sessions.stored_idle_expiry());
        let compare = move || {
            let mut comparison = Comparison::new(generation.as_ref().map(|it| &it.policy), &policy);
            let effect = comparison.plan();
            let at_risk = (generation.is_some() && effect.has_effect()).then_some(&mut comparison);
            (effect, in_force.then(|| session_losses((&database, idle), policy.cluster(), at_risk, query.sessions)))
        };
        let (effect, sessions) = self.generations.workers().run(compare).await?;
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

    async fn base(&self, cluster: &Name, against: Option<u64>) -> Result<Base> {
        self.database.catch_up().await;
        let history = self.database.query("history", |store| store.history(cluster)).await?;
        let (current, digest) = history.first().map_or((0, None), |latest| (latest.number, latest.digest));
        let number = against.unwrap_or(current);
        let base = |generation| Base { generation, current, rejected: None, in_force: number == current };
        if number == 0 {
            return Ok(base(None));
        }
        if number != current {
            return Ok(base(Some(self.generations.compiled(cluster, Some(number)).await?)));
        }
        // After a restore, a number alone does not say that the content is the same.
        let held = self.policies.current(cluster);
        if held.as_ref().is_some_and(|held| held.number == current && Some(held.policy.digest()) == digest) {
            return Ok(base(held));
        }
        // An invalid generation must not block the plan for the one that fixes it.
        let rejected =
            match self.database.query("load", |store| store.load(cluster, current)).await.map_err(Error::from) {
                Ok(stored) => {
                    match self.generations.workers().run(move || Compiled::new(stored.document.into())).await? {
                        Ok(Compiled { policy, .. }) => return Ok(base(Some(Arc::new(Generation { number, policy })))),
                        Err(faults) => format!("generation {current} is invalid: {faults}"),
                    }
                }
                Err(error) if error.code() == Code::InvalidPolicy => error.to_string(),
                Err(error) => return Err(error),
            };
        Ok(Base { rejected: Some(rejected), ..base(held) })
    }
}

/// The warnings with their lines, in the order of the document.
async fn located(source: &Source, mut warnings: Vec<Warning>) -> Result<Vec<PlanWarning>> {
    warnings.sort_by(|a, b| a.place.cmp(&b.place));
    let split = |warning: Warning| (warning.code.to_string(), Fault::new(warning.place, warning.message));
    let (codes, faults): (Vec<_>, _) = warnings.into_iter().map(split).unzip();
    Ok(codes.into_iter().zip(source.locate(faults).await?).map(|(code, fault)| PlanWarning { code, fault }).collect())
}
