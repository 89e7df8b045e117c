//! What must hold for every policy, shown on random ones.

use std::{cmp::Ordering, sync::Arc};

use tagward_core::{
    Document, Enforced, Evaluation, Generation, GenerationCache, Grant, Membership, Moment, Node, Policy, Reason,
    Restriction,
};

use crate::{
    plain::{self, Plain},
    random::{Visit, World, seeds},
};

const POLICIES: u64 = 100;

fn answers(document: &Document, visits: &[Visit]) -> Vec<Vec<Reason>> {
    let policy = Policy::compile(document).unwrap();
    visits.iter().map(|visit| visit.answers(&policy)).collect()
}

/// Changes each policy. Access may move only in the `direction` given, and must do so in some; with `Equal` not even
/// a reason may change.
fn check(direction: Ordering, change: impl Fn(&mut World)) {
    let mut moved = 0;
    for seed in seeds(POLICIES) {
        let mut world = World::new(seed, 0, 0);
        let visits = world.visits(4, 40);
        let (original, before) = (world.document.clone(), answers(&world.document, &visits));
        change(&mut world);
        for ((visit, before), after) in visits.iter().zip(before).zip(answers(&world.document, &visits)) {
            for ((ask, before), after) in visit.asks.iter().zip(before).zip(after) {
                let movement = after.allows().cmp(&before.allows());
                let fine = if direction.is_eq() { before == after } else { movement != direction.reverse() };
                assert!(fine, "{before} became {after}: {}\nwas {original:?}", visit.case(seed, ask, &world.document));
                moved += u64::from(movement == direction);
            }
        }
    }
    assert!(moved >= POLICIES / 2 || seeds(POLICIES).count() == 1, "only {moved} answers moved");
}

#[test]
fn an_added_allow_never_removes_access() {
    check(Ordering::Greater, |world| {
        let grant = world.grant();
        let allow = grant.to.is_some().then(|| world.dice.permissions());
        world.document.grants.push(Grant { allow, deny: None, ..grant });
    });
}

#[test]
fn an_added_deny_never_gives_access() {
    check(Ordering::Less, |world| {
        let grant = std::iter::repeat_with(|| world.grant()).find(|grant| grant.to.is_some()).unwrap();
        world.document.grants.push(Grant { allow: None, deny: Some(world.dice.permissions()), ..grant });
    });
}

/// The position of a node in `nodes`, which is added if need be. Never one that would make an unknown scope known.
fn some_node(world: &mut World) -> Option<usize> {
    let at = world.path();
    let document = &mut world.document;
    let path = plain::segments(document, &at);
    let declared = document.nodes.iter().position(|node| plain::segments(document, &node.at) == path);
    if declared.is_some() || Plain::new(document).resolve(&at.clone().into()).is_none() {
        return declared;
    }
    document.nodes.push(Node::new(at));
    Some(document.nodes.len() - 1)
}

#[test]
fn an_added_requirement_never_gives_access() {
    check(Ordering::Less, |world| {
        let Some(node) = some_node(world) else { return };
        let require = world.document.nodes[node].require.get_or_insert_default();
        for requirement in [&mut require.read, &mut require.write] {
            requirement.get_or_insert_with(|| world.dice.requirement());
        }
    });
}

#[test]
fn a_restriction_added_to_those_in_effect_never_gives_access() {
    check(Ordering::Less, |world| {
        let Some(node) = some_node(world) else { return };
        let path = plain::segments(&world.document, &world.document.nodes[node].at);
        let plain = Plain::new(&world.document);
        let nearest = plain.declared_on(&path).iter().rev().find_map(|node| node.restrictions.clone());
        let mut restrictions = nearest.unwrap_or_default();
        restrictions.push(world.dice.pick(Restriction::ALL));
        world.document.nodes[node].restrictions = Some(restrictions);
    });
}

#[test]
fn the_order_of_rows_is_irrelevant() {
    check(Ordering::Equal, |World { dice, document, .. }| {
        let digest = document.digest();
        dice.rng.shuffle(&mut document.namespaces);
        dice.rng.shuffle(&mut document.roles);
        dice.rng.shuffle(&mut document.grants);
        dice.rng.shuffle(&mut document.nodes);
        assert_eq!(document.digest(), digest);
    });
}

#[test]
fn a_rebuild_from_the_written_document_is_identical() {
    for seed in seeds(POLICIES) {
        let mut world = World::new(seed, 0, 0);
        let written = tagward_formats::policy::to_yaml(&world.document);
        let [first, second] = [&world.document, &crate::plant::read(&written)].map(|it| Policy::compile(it).unwrap());
        assert_eq!(first.digest(), second.digest(), "TAGWARD_SEED={seed}\n{written}");
        for visit in world.visits(2, 10) {
            let explain = |policy: &Policy| {
                let (who, signers) = visit.under(policy);
                visit.asks.iter().map(|ask| policy.explain(&who, &ask.question(&signers))).collect::<Vec<_>>()
            };
            assert_eq!(explain(&first), explain(&second), "TAGWARD_SEED={seed}\n{visit:?}\n{written}");
        }
    }
}

#[test]
fn respelling_changes_nothing() {
    for seed in seeds(POLICIES) {
        let [mut one, mut other] = [0, 1].map(|spelling| World::new(seed, spelling, 0));
        let (visits, respelled) = (one.visits(4, 40), other.visits(4, 40));
        assert_ne!(format!("{visits:?}"), format!("{respelled:?}"));
        let expected = answers(&one.document, &visits);
        assert_eq!(answers(&other.document, &visits), expected, "TAGWARD_SEED={seed}: the policy, respelled");
        assert_eq!(answers(&one.document, &respelled), expected, "TAGWARD_SEED={seed}: the questions, respelled");
    }
}

#[test]
fn no_other_clusters_rows_matter() {
    let (cache, now) = (GenerationCache::default(), Moment::default());
    for seed in seeds(POLICIES) {
        let mut world = World::new(seed, 0, 0);
        let neighbour = Document { cluster: "other".parse().unwrap(), ..World::new(!seed, 0, 0).document };
        for (number, document) in [(seed, &world.document), (seed + 1, &neighbour)] {
            cache.install(Arc::new(Generation { number, policy: Policy::compile(document).unwrap() }), now);
            cache.prune(&document.cluster, 1);
        }
        let (view, visits, cluster) = (cache.view(), world.visits(2, 40), &world.document.cluster);
        let generation = view.cluster(cluster).unwrap().current();
        for (visit, alone) in visits.iter().zip(answers(&world.document, &visits)) {
            let (principal, signers) = visit.under(&generation.policy);
            let enforced = Some(Enforced { generation, fresh_until: now, principal: &principal });
            let evaluation = Evaluation { cluster, membership: Membership::ANONYMOUS, enforced, now };
            for (ask, alone) in visit.asks.iter().zip(alone) {
                let beside = evaluation.decide(&ask.question(&signers));
                assert_eq!(beside, alone, "{}", visit.case(seed, ask, &world.document));
            }
        }
    }
}
