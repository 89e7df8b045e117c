//! Installs a document: checks it, publishes it, and enforces it on this replica.

use std::sync::Arc;

use axum::body::Bytes;
use tagward_api::{Code, Installed, Problem, ProblemFault};
use tagward_core::{Document, Fault, Limits, Moment, Name, Place, Quoted};
use tagward_formats::policy::{self, Located, RejectionKind};
use tagward_store::{Install, Published};

use super::Compiled;
use crate::{
    clock, problems,
    service::{Service, lock, off_thread},
};

/// A document, and the text that it was read from, if any, in which its faults are located.
pub(crate) struct Source {
    pub(crate) document: Arc<Document>,
    text: Option<Bytes>,
}

impl From<Document> for Source {
    fn from(document: Document) -> Self {
        Self { document: document.into(), text: None }
    }
}

impl Source {
    /// Reads the text of a policy for `cluster`.
    pub(crate) async fn read(text: Bytes, cluster: &Name, limits: Limits) -> Result<Self, Problem> {
        let bytes = text.clone();
        let document = off_thread(move || policy::read(&bytes, &limits)).await?.map_err(|rejection| {
            let code = if rejection.kind == RejectionKind::TooLarge { Code::TooLarge } else { Code::InvalidPolicy };
            rejected(code, rejection.faults.into_iter().map(on_the_wire).collect())
        })?;
        let source = Self { document: document.into(), text: Some(text) };
        if source.document.cluster != *cluster {
            let (named, asked) = (Quoted(source.document.cluster.as_str()), Quoted(cluster.as_str()));
            let message = format!("the document is for the cluster {named}, but was sent to {asked}");
            return Err(source.invalid(vec![Fault::new(Place::default().key("cluster"), message)]).await);
        }
        Ok(source)
    }

    /// Compiles it and runs its tests.
    pub(crate) async fn compile(&self) -> Result<Compiled, Problem> {
        let document = Arc::clone(&self.document);
        match off_thread(move || Compiled::new(document)).await? {
            Ok(compiled) => Ok(compiled),
            Err(faults) => Err(self.invalid(faults.0).await),
        }
    }

    pub(crate) async fn locate(&self, faults: Vec<Fault>) -> Result<Vec<ProblemFault>, Problem> {
        let text = self.text.clone().filter(|_| !faults.is_empty()).unwrap_or_default();
        off_thread(move || policy::locate(&text, faults).into_iter().map(on_the_wire).collect()).await
    }

    pub(crate) async fn invalid(&self, faults: Vec<Fault>) -> Problem {
        self.locate(faults).await.map_or_else(|problem| problem, |faults| rejected(Code::InvalidPolicy, faults))
    }
}

fn on_the_wire(Located { fault, position, .. }: Located) -> ProblemFault {
    let (line, column) = position.map(|position| (position.line, position.column)).unzip();
    ProblemFault { place: fault.place.to_string(), line, column, message: fault.message, suggestion: fault.suggestion }
}

fn rejected(code: Code, faults: Vec<ProblemFault>) -> Problem {
    let first = faults.first().map(ProblemFault::to_string).unwrap_or_default();
    let more = if faults.len() > 1 { format!(" (and {} more)", faults.len() - 1) } else { String::new() };
    let mut problem = Problem::new(code, first + &more);
    problem.faults = faults;
    problem
}

impl Service {
    /// Returns once this replica enforces the document, or a later generation.
    pub(crate) async fn install(self: &Arc<Self>, source: Source, install: Install) -> Result<Installed, Problem> {
        let compiled = source.compile().await?;
        let check = self.check_denies(&compiled.policy).await;
        if !check.unmatched.is_empty() {
            return Err(source.invalid(check.faults(&source.document)).await);
        }
        let warnings = source.locate(check.warning().into_iter().collect()).await?;
        let (cluster, digest, began) = (source.document.cluster.clone(), compiled.policy.digest(), clock::now());
        let published = self.query("publish", self.store.publish(source.document, install)).await;
        let published = published.map_err(problems::store)?;
        if !self.enforce_published(&cluster, published, compiled, began).await {
            let detail =
                format!("generation {} is published, but this replica does not enforce it yet", published.number);
            return Err(Problem::new(Code::StoreUnavailable, detail));
        }
        // A restart during an outage must not bring back what this generation took away.
        self.save_snapshot().await;
        Ok(Installed { generation: published.number, digest, changed: published.created, warnings })
    }

    async fn enforce_published(&self, cluster: &Name, published: Published, compiled: Compiled, began: Moment) -> bool {
        let Published { number, token, .. } = published;
        let stored = clock::now();
        {
            let mut clusters = lock(&self.policies.progress);
            let progress = clusters.entry(cluster.clone()).or_default();
            if progress.token == Some(token) {
                return true;
            }
            if self.policies.current_number(cluster) < Some(number) {
                self.enforce(progress, (number, token), compiled, began);
                return true;
            }
        }
        // Either a later install overtook this one or the database was restored, and only the database knows which.
        self.link.nudge();
        let confirmed = |_: &_| self.policies.cache.view().cluster(cluster).is_some_and(|it| it.confirmed() >= stored);
        self.link.wait_for(self.settings.database.timeout * 10, confirmed).await
    }
}
