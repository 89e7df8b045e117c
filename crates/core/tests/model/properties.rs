//! What must hold for every policy, shown on random ones.

use std::{cmp::Ordering, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tagward_core::{
    Document, Enforced, Evaluation, Generation, GenerationCache, Grant, Membership, Moment, Node, Path, Policy, Reason,
    Restriction,
};
use tagward_testbed::check_or_shrink;

use crate::{
    plain::{self, Plain},
    random::{Case, Visit, World, seeds},
};

const POLICIES: u64 = 100;

fn answers(document: &Document, visits: &[Visit]) -> Vec<Vec<Reason>> {
    let policy = Policy::compile(document).unwrap();
    visits.iter().map(|visit| visit.answers(&policy)).collect()
}

/// Chooses a change for each policy, and applies it. Access may move only in the `direction` given, and must do so in
/// some; with `Equal` not even a reason may change.
fn check<C: Serialize + DeserializeOwned>(
    direction: Ordering,
    choose: fn(&mut World) -> C,
    apply: fn(&mut Document, &C),
) {
    let mut moved = 0;
    for seed in seeds(POLICIES) {
        let mut world = World::new(seed, 0, 0);
        check_or_shrink(seed, &(world.case(4, 40), choose(&mut world)), |(Case { document, visits }, change)| {
            let mut changed = document.clone();
            apply(&mut changed, change);
            for (before, after) in
                answers(document, visits).concat().into_iter().zip(answers(&changed, visits).concat())
            {
                let movement = after.allows().cmp(&before.allows());
                let fine = if direction.is_eq() { before == after } else { movement != direction.reverse() };
                assert!(fine, "{before} became {after}");
                moved += u64::from(movement == direction);
            }
        });
    }
    assert!(moved >= POLICIES / 2 || seeds(POLICIES).count() == 1, "only {moved} answers moved");
}

#[test]
fn an_added_allow_never_removes_access() {
    let choose = |world: &mut World| {
        let grant = world.grant();
        Grant { allow: grant.to.is_some().then(|| world.dice.permissions()), deny: None, ..grant }
    };
    check(Ordering::Greater, choose, |document, grant| document.grants.push(grant.clone()));
}

#[test]
fn an_added_deny_never_gives_access() {
    let choose = |world: &mut World| {
        let grant = std::iter::repeat_with(|| world.grant()).find(|grant| grant.to.is_some()).unwrap();
        Grant { allow: None, deny: Some(world.dice.permissions()), ..grant }
    };
    check(Ordering::Less, choose, |document, grant| document.grants.push(grant.clone()));
}

/// The position of a node in `nodes`, which is added if need be. Never one that would make an unknown scope known.
fn node_at(document: &mut Document, at: &Path) -> Option<usize> {
    let path = plain::segments(document, at);
    let declared = document.nodes.iter().position(|node| plain::segments(document, &node.at) == path);
    if declared.is_some() || Plain::new(document).resolve(&at.clone().into()).is_none() {
        return declared;
    }
    document.nodes.push(Node::new(at.clone()));
    Some(document.nodes.len() - 1)
}

#[test]
fn an_added_requirement_never_gives_access() {
    let choose = |world: &mut World| (world.path(), world.dice.requirement(), world.dice.requirement());
    check(Ordering::Less, choose, |document, (at, read, write)| {
        let Some(node) = node_at(document, at) else { return };
        let require = document.nodes[node].require.get_or_insert_default();
        require.read.get_or_insert(read.clone());
        require.write.get_or_insert(write.clone());
    });
}

#[test]
fn a_restriction_added_to_those_in_effect_never_gives_access() {
    let choose = |world: &mut World| (world.path(), world.dice.pick(Restriction::ALL));
    check(Ordering::Less, choose, |document, (at, restriction)| {
        let Some(node) = node_at(document, at) else { return };
        let (path, plain) = (plain::segments(document, at), Plain::new(document));
        let nearest = plain.declared_on(&path).iter().rev().find_map(|node| node.restrictions.clone());
        document.nodes[node].restrictions = Some([nearest.unwrap_or_default(), vec![*restriction]].concat());
    });
}

#[test]
fn the_order_of_rows_is_irrelevant() {
    let choose = |world: &mut World| world.dice.rng.u64(..);
    check(Ordering::Equal, choose, |document, seed| {
        let (digest, mut rng) = (document.digest(), fastrand::Rng::with_seed(*seed));
        rng.shuffle(&mut document.namespaces);
        rng.shuffle(&mut document.roles);
        rng.shuffle(&mut document.grants);
        rng.shuffle(&mut document.nodes);
        assert_eq!(document.digest(), digest);
    });
}

#[test]
fn a_rebuild_from_the_written_document_is_identical() {
    for seed in seeds(POLICIES) {
        check_or_shrink(seed, &World::new(seed, 0, 0).case(2, 10), |Case { document, visits }| {
            let first = Policy::compile(document).unwrap();
            let second = Policy::compile(&crate::plant::read(&tagward_formats::policy::to_yaml(document))).unwrap();
            assert_eq!(first.digest(), second.digest());
            for visit in visits {
                let explain = |policy: &Policy| {
                    let (who, signers) = visit.under(policy);
                    visit.asks.iter().map(|ask| policy.explain(&who, &ask.question(&signers))).collect::<Vec<_>>()
                };
                assert_eq!(explain(&first), explain(&second));
            }
        });
    }
}

/// Two values of one shape as one, so that they shrink together. A text that differs becomes `one | other`.
fn both_spellings(one: &Value, other: &Value) -> Value {
    match one {
        Value::Array(items) => items.iter().enumerate().map(|(at, item)| both_spellings(item, &other[at])).collect(),
        Value::Object(object) => object.iter().map(|(key, item)| (key, both_spellings(item, &other[key]))).collect(),
        Value::String(text) if one != other => format!("{text} | {}", other.as_str().unwrap()).into(),
        _ => one.clone(),
    }
}

/// The first (0) or second (1) value that [`both_spellings`] was given.
fn spelling(both: &Value, which: usize) -> Value {
    match both {
        Value::Array(items) => items.iter().map(|item| spelling(item, which)).collect(),
        Value::Object(object) => object.iter().map(|(key, item)| (key, spelling(item, which))).collect(),
        Value::String(text) => text.split(" | ").nth(which).unwrap_or(text).into(),
        _ => both.clone(),
    }
}

#[test]
fn respelling_changes_nothing() {
    for seed in seeds(POLICIES) {
        let [one, other] = [0, 1].map(|spelling| json!(World::new(seed, spelling, 0).case(4, 40)));
        assert_ne!(one["visits"], other["visits"]);
        let both = both_spellings(&one, &other);
        assert_eq!([0, 1].map(|which| spelling(&both, which)), [one, other]);
        check_or_shrink(seed, &both, |both| {
            let [one, other]: [Case; 2] = [0, 1].map(|which| serde_json::from_value(spelling(both, which)).unwrap());
            let expected = answers(&one.document, &one.visits);
            assert_eq!(answers(&other.document, &one.visits), expected, "the policy, respelled");
            assert_eq!(answers(&one.document, &other.visits), expected, "the questions, respelled");
        });
    }
}

#[test]
fn no_other_clusters_rows_matter() {
    let (cache, now, mut number) = (GenerationCache::default(), Moment::default(), 0);
    for seed in seeds(POLICIES) {
        let neighbour = Document { cluster: "other".parse().unwrap(), ..World::new(!seed, 0, 0).document };
        let case = (World::new(seed, 0, 0).case(2, 40), neighbour);
        check_or_shrink(seed, &case, |(Case { document, visits }, neighbour)| {
            for document in [document, neighbour] {
                number += 1;
                cache.install(Arc::new(Generation { number, policy: Policy::compile(document).unwrap() }), now);
                cache.prune(&document.cluster, 1);
            }
            let (view, cluster) = (cache.view(), &document.cluster);
            let generation = view.cluster(cluster).unwrap().current();
            for (visit, alone) in visits.iter().zip(answers(document, visits)) {
                let (principal, signers) = visit.under(&generation.policy);
                let enforced = Some(Enforced { generation, fresh_until: now, principal: &principal });
                let evaluation = Evaluation { cluster, membership: Membership::ANONYMOUS, enforced, now };
                for (ask, alone) in visit.asks.iter().zip(alone) {
                    assert_eq!(evaluation.decide(&ask.question(&signers)), alone);
                }
            }
        });
    }
}
