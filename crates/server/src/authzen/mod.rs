//! Answers the questions of OpenID AuthZEN 1.0 with the one evaluator.

mod evaluation;
mod search;
mod subjects;
mod terms;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    evaluation::{AuthZenEvaluator, refused},
    search::AuthZenSearch,
    subjects::SubjectResolver,
};
