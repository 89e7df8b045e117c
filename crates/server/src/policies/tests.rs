//! The registry against an embedded store, with the results of polls handed to it.

use tagward_core::Reason;

use crate::{
    clock,
    compiled::Compiled,
    testing::{Fixture, from_json, name, policy_for, until},
};

fn number(fixture: &Fixture) -> Option<u64> {
    fixture.policies.current(&name("plant")).map(|generation| generation.number)
}

async fn poll(fixture: &Fixture) -> bool {
    fixture.policies.follow_heads(&fixture.store().poll(None).await.unwrap().heads, clock::now())
}

#[tokio::test]
async fn a_replica_is_ready_once_it_has_loaded_the_latest_generation() {
    let fixture = Fixture::new(|_| {}).await;
    fixture.publish(policy_for("a")).await;
    assert!(!poll(&fixture).await);
    until(|| number(&fixture) == Some(1)).await;
    assert!(poll(&fixture).await);
}

#[tokio::test]
async fn a_generation_that_fails_its_tests_is_rejected_and_the_previous_one_is_no_longer_confirmed() {
    let (fixture, mut failing) = (Fixture::with_policy().await, policy_for("a"));
    let test = serde_json::json!({"name": "t", "operation": "Read", "scope": "uns/line", "expect": "Allow"});
    failing.tests.push(from_json(test));
    fixture.publish(failing).await;
    let confirmed = fixture.policies.confirmed(&name("plant"));
    poll(&fixture).await;
    until(|| fixture.policies.clusters(|_| true)[0].rejected.is_some()).await;
    assert!(poll(&fixture).await);
    assert_eq!((number(&fixture), fixture.policies.confirmed(&name("plant"))), (Some(1), confirmed));
}

#[tokio::test]
async fn only_a_poll_that_began_after_an_install_can_remove_its_cluster() {
    let before = clock::now();
    let fixture = Fixture::with_policy().await;
    fixture.policies.follow_heads(&[], before);
    assert_eq!(number(&fixture), Some(1));
    fixture.policies.follow_heads(&[], clock::now());
    assert_eq!(fixture.policies.state(&name("plant"), before).refusal, Some(Reason::NoPolicy));
    assert_eq!(fixture.resources.metrics.database_rewinds.get(), 1);
}

#[tokio::test]
async fn an_install_that_was_overtaken_is_not_enforced() {
    let fixture = Fixture::new(|_| {}).await;
    let slow = fixture.publish(policy_for("a")).await;
    fixture.enforce(policy_for("b")).await;
    let compiled = Compiled::new(policy_for("a").into()).unwrap();
    assert!(!fixture.policies.enforce_published(slow, compiled, clock::now()));
    assert_eq!(number(&fixture), Some(2));
}
