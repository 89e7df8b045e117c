//! A policy document that is ready to be enforced.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_core::{Document, Faults, Policy, TestFailure};

/// A document that is valid and passes its tests, with its trie.
pub(crate) struct Compiled {
    pub(crate) document: Arc<Document>,
    pub(crate) policy: Policy,
    pub(crate) build_time: Duration,
}

impl Compiled {
    /// This is slow for a large policy: do not call it on a thread that serves requests.
    pub(crate) fn new(document: Arc<Document>) -> Result<Self, Faults> {
        let began = Instant::now();
        let policy = Policy::compile(&document)?;
        let build_time = began.elapsed();
        let failures: Vec<_> = policy.run_tests(&document.tests).iter().map(TestFailure::fault).collect();
        if failures.is_empty() { Ok(Self { document, policy, build_time }) } else { Err(Faults(failures)) }
    }
}
