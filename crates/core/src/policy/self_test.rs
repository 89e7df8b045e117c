//! Runs the tests in a policy document.

use std::fmt;

use super::{Evidence, Policy, Question};
use crate::{Fault, Group, Place, Quoted, Reason, Test};

/// A test whose answer was not the one expected.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TestFailure<'a> {
    /// Its position among the tests.
    pub index: usize,
    /// The test.
    pub test: &'a Test,
    /// The answer that it got.
    pub reason: Reason,
    /// What decided that.
    pub provenance: Vec<Evidence>,
}

impl TestFailure<'_> {
    /// The failure as a fault of the document.
    pub fn fault(&self) -> Fault {
        Fault::new(Place::row("tests", self.index), self.to_string())
    }
}

impl fmt::Display for TestFailure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Test { name, operation, scope, expect, reason, .. } = self.test;
        let name = name.clone().unwrap_or_else(|| format!("{operation} {scope}"));
        write!(f, "the test {} expects {expect}", Quoted(&name))?;
        reason.iter().try_for_each(|reason| write!(f, " ({reason})"))?;
        let why: Vec<&str> = self.provenance.iter().map(|evidence| evidence.text.as_str()).collect();
        write!(f, " but gets {} ({}): {}", self.reason.verdict(), self.reason, why.join("; "))
    }
}

impl Policy {
    /// Decides each test's question, and returns the tests that fail.
    ///
    /// ```
    /// # use tagward_core::*;
    /// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
    /// #     "namespaces": [{"name": "uns", "kind": "folders"}],
    /// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
    /// # let policy = Policy::compile(&document)?;
    /// // The policy allows everyone to Read at uns/kettle.
    /// let tests: Vec<Test> = serde_json::from_str(r#"[{"operation": "Write", "scope": "uns", "expect": "Allow"}]"#)?;
    /// assert_eq!(policy.run_tests(&tests)[0].reason, Reason::NoGrant);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn run_tests<'a>(&self, tests: &'a [Test]) -> Vec<TestFailure<'a>> {
        let run = |(index, test): (usize, &'a Test)| {
            let groups: Vec<Group> = test.groups.iter().cloned().map(Group::from).collect();
            let who = self.principal(test.user.as_ref(), &groups, &test.channel);
            let question = Question::new(test.operation, &test.scope).with(test.with.as_ref());
            let (reason, provenance) = self.decide_with_provenance(&who, &question);
            let passed = reason.verdict() == test.expect && test.reason.is_none_or(|expected| expected == reason);
            (!passed).then_some(TestFailure { index, test, reason, provenance })
        };
        tests.iter().enumerate().filter_map(run).collect()
    }
}
