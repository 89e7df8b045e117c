//! Each of an administrator's parts, built alone on an embedded store.

use std::sync::Arc;

use serde_json::json;
use tagward_api::{Health, PlanQuery, RosterQuery};
use tagward_store::{AuditFilter, AuditKind, AuditRecord};

use super::*;
use crate::{
    decisions::Simulator,
    error::{Error, PolicyError},
    replication::SnapshotKeeper,
    testing::{Fixture, from_json, name, policy_for},
};

fn denies(fixture: &Fixture) -> Arc<DenyChecker> {
    DenyChecker::new(&fixture.resources, fixture.policies.clone()).into()
}

fn generations(fixture: &Fixture) -> Arc<Generations> {
    Generations::new(&fixture.resources, fixture.policies.clone()).into()
}

#[tokio::test]
async fn an_install_is_enforced_and_in_the_snapshot_before_it_returns() {
    let (fixture, plant) = (Fixture::with_policy().await, name("plant"));
    let snapshots = SnapshotKeeper::new(&fixture.resources, fixture.policies.clone()).into();
    let installer = Installer::new(&fixture.resources, fixture.policies.clone(), denies(&fixture), snapshots);
    let install =
        |if_match| installer.install(policy_for("b").into(), install_options("a", "install", None, if_match).unwrap());
    assert_eq!(install(Some(7)).await.unwrap_err().code().as_str(), "generation_conflict");
    assert_eq!([install(Some(1)).await.unwrap().changed, install(None).await.unwrap().changed], [true, false]);
    assert_eq!(fixture.resources.snapshot.restore().await.unwrap().generations[0].0.number, 2);
    assert_eq!(installer.roll_back("a", &plant, 1, None, None).await.unwrap().generation, 3);
    assert_eq!(fixture.policies.current(&plant).unwrap().policy.digest(), policy_for("operators").digest());
}

#[tokio::test]
async fn a_document_for_another_cluster_is_a_fault_with_its_line() {
    let error = Source::read("\ncluster: other\nnamespaces: []".into(), &name("plant"), Default::default())
        .await
        .err()
        .unwrap();
    assert_eq!((error.faults()[0].place.as_str(), error.faults()[0].line), ("cluster", Some(2)));
}

#[tokio::test]
async fn a_plan_finds_the_sessions_that_lose_and_the_groups_that_nobody_is_in() {
    let fixture = Fixture::with_policy().await;
    let (_session, _polls) = (fixture.open("s").await, fixture.answer_polls());
    let planner = Planner::new(&fixture.resources, generations(&fixture), fixture.policies.clone(), denies(&fixture));
    let plan = planner.plan(&policy_for("nobody").into(), PlanQuery::default()).await.unwrap();
    assert_eq!((plan.current, plan.sessions.unwrap().losing), (1, 1));
    assert!(plan.warnings.iter().any(|warning| warning.code == "unknown_group"));
}

#[tokio::test]
async fn a_review_is_of_the_generation_in_force_unless_it_names_one() {
    let fixture = Fixture::with_policy().await;
    fixture.enforce(policy_for("nobody")).await;
    let (simulator, _polls) = (Simulator::new(&fixture.resources, fixture.policies.clone()), fixture.answer_polls());
    let reviewer = Reviewer::new(&fixture.resources, generations(&fixture), simulator.into());
    let people = async |cluster, generation| {
        let mut ask: tagward_api::AskWhoCan =
            from_json(json!({"operation": "Write", "scope": "uns/line", "people": true}));
        ask.generation = generation;
        Ok::<_, Error>(reviewer.who_can(&name(cluster), ask).await?.people.unwrap().listed.len())
    };
    assert_eq!((people("plant", None).await, people("plant", Some(1)).await), (Ok(0), Ok(1)));
    assert_eq!(people("other", None).await, Err(PolicyError::Missing(name("other")).into()));
}

#[tokio::test]
async fn a_session_is_closed_only_through_its_own_cluster_and_on_the_record() {
    let (fixture, plant) = (Fixture::with_policy().await, name("plant"));
    fixture.open("s").await;
    let admin = SessionAdmin::new(&fixture.resources, fixture.sessions.table.clone(), fixture.policies.clone());
    admin.close("root", &name("other"), &fixture.key.name, "s").await.unwrap_err();
    assert_eq!(admin.list(&plant, RosterQuery::default()).await.unwrap().total, 1);
    admin.close("root", &plant, &fixture.key.name, "s").await.unwrap();
    assert!(fixture.sessions.table.in_memory().is_empty());
    assert_eq!(fixture.records(AuditKind::Admin).await[0].user.as_deref(), Some("alice"));
}

#[tokio::test]
async fn the_trail_is_searched_and_verified() {
    let fixture = Fixture::new(|_| {}).await;
    let trail = AuditTrail::new(&fixture.resources);
    fixture.resources.auditor.record(AuditRecord::new(AuditKind::SignIn));
    fixture.resources.auditor.flush().await.unwrap();
    assert_eq!(trail.search(&AuditFilter::default(), 10).await.unwrap().entries.len(), 1);
    let verified = trail.verify(&[]).await.unwrap();
    assert_eq!((verified.records, verified.faults.len()), (1, 0));
}

#[tokio::test]
async fn the_doctor_names_a_missing_admin_key_and_an_unknown_user() {
    let fixture = Fixture::new(|_| {}).await;
    let findings =
        Doctor::new(&fixture.resources, fixture.policies.clone()).checkup(Some("bob")).await.unwrap().findings;
    let unwell = findings.iter().filter(|it| it.health != Health::Ok).map(|it| (it.check.as_str(), it.health));
    assert_eq!(Vec::from_iter(unwell), [("keys", Health::Warning), ("user", Health::Failed)]);
}
