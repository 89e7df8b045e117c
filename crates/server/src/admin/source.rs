//! A policy document that an administrator has sent, and the lines at which its faults are.

use std::sync::Arc;

use axum::body::Bytes;
use tagward_api::ProblemFault;
use tagward_core::{Document, Fault, Limits, Name, Place, Quoted, review};
use tagward_formats::policy::{self, Located, RejectionKind};

use crate::{
    compiled::Compiled,
    concurrency::off_thread,
    error::{Error, PolicyError, Result},
};

/// As many as a plan lists of one kind of warning.
const MAX_NEAR_MISSES: usize = 100;

pub(crate) struct Source {
    pub(crate) document: Arc<Document>,
    /// The text that it was read from. A stored generation has none.
    text: Option<Bytes>,
}

impl From<Document> for Source {
    fn from(document: Document) -> Self {
        Self { document: document.into(), text: None }
    }
}

impl Source {
    /// Reads the text of a policy for `cluster`.
    pub(crate) async fn read(text: Bytes, cluster: &Name, limits: Limits) -> Result<Self> {
        let bytes = text.clone();
        let document = off_thread(move || policy::read(&bytes, &limits)).await?.map_err(|rejection| {
            let faults = rejection.faults.into_iter().map(to_api).collect();
            if rejection.kind == RejectionKind::TooLarge {
                PolicyError::TooLarge(faults)
            } else {
                PolicyError::Invalid(faults)
            }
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
    pub(super) async fn compile(&self) -> Result<Compiled> {
        let document = Arc::clone(&self.document);
        match off_thread(move || Compiled::new(document)).await? {
            Ok(compiled) => Ok(compiled),
            Err(faults) => Err(self.invalid(faults.0).await),
        }
    }

    /// The first restrictions whose path is probably misspelt.
    pub(super) async fn near_misses(&self) -> Result<Vec<Fault>> {
        let document = Arc::clone(&self.document);
        off_thread(move || review::near_misses(&document).into_iter().take(MAX_NEAR_MISSES).collect()).await
    }

    /// Adds the line and column to each fault.
    pub(super) async fn locate(&self, faults: Vec<Fault>) -> Result<Vec<ProblemFault>> {
        let text = self.text.clone().filter(|_| !faults.is_empty()).unwrap_or_default();
        off_thread(move || policy::locate(&text, faults).into_iter().map(to_api).collect()).await
    }

    /// The error that rejects the document for these faults.
    pub(super) async fn invalid(&self, faults: Vec<Fault>) -> Error {
        self.locate(faults).await.map_or_else(|error| error, |faults| PolicyError::Invalid(faults).into())
    }
}

fn to_api(Located { fault, position, .. }: Located) -> ProblemFault {
    let (line, column) = position.map(|position| (position.line, position.column)).unzip();
    ProblemFault { place: fault.place.to_string(), line, column, message: fault.message, suggestion: fault.suggestion }
}
