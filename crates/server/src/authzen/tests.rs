//! The evaluator and the searches, on a policy that lets `alice` write below `uns/line`.

use std::sync::Arc;

use serde_json::{json, value::to_raw_value};
use tagward_api::authzen::{Paging, Request, Semantic};

use super::{AuthZenEvaluator, AuthZenSearch, SubjectResolver};
use crate::{
    decisions::Simulator,
    testing::{Fixture, from_json},
};

fn subjects(fixture: &Fixture) -> SubjectResolver {
    let simulator = Arc::new(Simulator::new(&fixture.resources, fixture.policies.clone()));
    SubjectResolver::new(fixture.sessions.manager.clone(), simulator, fixture.policies.clone())
}

fn may_write(kind: &str) -> Request {
    from_json(
        json!({"subject": {"type": kind}, "action": {"name": "write"}, "resource": {"type": "uns", "id": "line/a"}}),
    )
}

#[tokio::test]
async fn an_item_that_fails_counts_as_a_refusal() {
    let fixture = Fixture::with_policy().await;
    let evaluator = AuthZenEvaluator::new(&fixture.resources, subjects(&fixture));
    let items = [json!({"subject": {"id": "alice"}}), json!({}), json!({"subject": {"id": "bob"}})];
    let decisions = async |semantic| {
        let items = items.iter().map(|item| to_raw_value(item).unwrap()).collect();
        let results = evaluator.evaluate_all(&fixture.key, &may_write("user"), items, semantic).await.unwrap();
        Vec::from_iter(results.into_iter().map(|result| result.ok().map(|answer| answer.decision)))
    };
    assert_eq!(decisions(Semantic::ExecuteAll).await, [Some(true), None, Some(false)]);
    assert_eq!(decisions(Semantic::DenyOnFirstDeny).await, [Some(true), None]);
}

#[tokio::test]
async fn a_search_finds_users_and_sessions_that_are_allowed() {
    let fixture = Fixture::with_policy().await;
    fixture.open("s").await;
    fixture.sessions.opener.open(&fixture.key, from_json(json!({"cluster": "plant"}))).await.unwrap();
    let search = AuthZenSearch::new(&fixture.resources, subjects(&fixture), fixture.sessions.manager.clone());
    for (kind, id) in [("user", "alice"), ("session", "s")] {
        let found = search.subjects(&fixture.key, &may_write(kind), Paging::default()).await.unwrap();
        assert_eq!(Vec::from_iter(found.results.into_iter().flat_map(|entity| entity.id)), [id]);
    }
}
