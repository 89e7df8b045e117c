//! The evaluator and the plain reading give the same answers on random policies and sessions.

use std::collections::BTreeMap;

use tagward_core::{Document, Effect, Evidence, Party, Permissions, Policy, Reason, Scope, Verdict};
use tagward_testbed::{check_or_shrink, smallest_failure};

use crate::{
    plain::{Credentials, Plain, Session, session::subject, tables},
    random::{Case, World, seeds},
};

/// How often each reason was the answer, and whom the last piece of its provenance concerned.
type Tally = BTreeMap<(Reason, Party), u64>;

/// `policy` is `document`, compiled.
fn compare(Case { document, visits }: &Case, policy: &Policy, tally: &mut Tally) {
    let plain = Plain::new(document);
    for visit in visits {
        let (who, signers) = visit.under(policy);
        let [first, second] = &visit.signers;
        let parties =
            [visit.identity.as_ref(), Some(first), Some(second)].map(|who| plain.session(who, &visit.channel));
        let mut roles: Vec<String> = who.roles().iter().map(|role| tables::folded(role.as_str())).collect();
        roles.sort();
        assert_eq!(roles, parties[0].roles());

        for (index, ask) in visit.asks.iter().enumerate() {
            let credentials = [0, 1].map(|party| match ask.credentials[party] {
                None => Credentials::Absent,
                Some(false) => Credentials::Wrong,
                Some(true) => Credentials::Right(visit.signers[party].account.as_str(), &parties[party + 1]),
            });
            let scopes: Vec<&Scope> = [&ask.scope].into_iter().chain(&ask.with).collect();
            let expected = plain.decide(&parties[0], ask.operation, &scopes, credentials);

            let question = ask.question(&signers);
            let reason = policy.decide(&who, &question);
            assert_eq!((reason.verdict(), reason), (verdict(expected), expected));
            let (traced, provenance) = policy.decide_with_provenance(&who, &question);
            assert!(traced == reason && bears_out(reason, &provenance, &parties), "{provenance:?}");
            // An explanation costs more than all the rest together.
            if index % 4 == 0 {
                let explanation = policy.explain(&who, &question);
                assert_eq!((explanation.reason, &explanation.provenance), (reason, &provenance));
            }
            let party = provenance.last().and_then(|evidence| evidence.party).unwrap_or(Party::Session);
            *tally.entry((reason, party)).or_default() += 1;
        }
    }
}

fn verdict(reason: Reason) -> Verdict {
    match reason {
        Reason::Granted => Verdict::Allow,
        Reason::Denied => Verdict::Denied,
        _ => Verdict::NotGranted,
    }
}

/// Whether provenance is of the reason's kind, and cites only grants to subjects that their party holds.
fn bears_out(reason: Reason, provenance: &[Evidence], parties: &[Session; 3]) -> bool {
    let effects: &[Effect] = match reason {
        Reason::Granted => &[Effect::Allow, Effect::BrowseAncestor, Effect::Require, Effect::Classification],
        Reason::WrongCluster | Reason::UnknownScope => &[Effect::Refusal],
        Reason::Denied => &[Effect::Deny],
        Reason::InsecureChannel => &[Effect::Restriction],
        Reason::NoGrant => &[Effect::Allow, Effect::Missing],
        Reason::LevelRequired => &[Effect::Require],
        _ => &[Effect::Classification],
    };
    let sound = |evidence: &Evidence| {
        let party = &parties[evidence.party.map_or(0, |party| party as usize)];
        effects.contains(&evidence.effect)
            && evidence.permissions != Some(Permissions::empty())
            && evidence.to.as_ref().is_none_or(|to| party.subjects.contains(&subject(to)))
    };
    !provenance.is_empty() && provenance.iter().all(sound)
}

/// Compares `policies` random policies, and gives a check that an outcome came about so often for each of them.
fn tally(policies: u64, crowd: usize, sessions: usize) -> impl Fn(Reason, Party, f64) {
    let (mut tally, seeds) = (Tally::new(), seeds(policies));
    let compared = seeds.end - seeds.start;
    for seed in seeds {
        let case = World::new(seed, 0, crowd).case(sessions, 40);
        check_or_shrink(seed, &case, |case| compare(case, &Policy::compile(&case.document).unwrap(), &mut tally));
    }
    println!("{} decisions: {tally:?}", tally.values().sum::<u64>());
    move |reason, party, least| {
        let count = tally.get(&(reason, party)).copied().unwrap_or(0);
        assert!(compared < policies || count as f64 >= least * compared as f64, "{reason} for the {party}: {count}");
    }
}

#[test]
fn on_200_000_decisions_that_reach_every_reason() {
    let reached = tally(1000, 0, 5);
    for reason in Reason::ALL.iter().filter(|reason| reason.step() >= Some(5) || reason.allows()) {
        reached(*reason, Party::Session, 1.0);
    }
    for reason in [Reason::Denied, Reason::NoGrant, Reason::Granted] {
        reached(reason, Party::Signer, 0.1);
        reached(reason, Party::Verifier, 0.1);
    }
    reached(Reason::LevelRequired, Party::Signer, 0.1);
}

/// Past 1,024 subjects a session's bits are only a filter, and a node with hundreds of grants is searched.
#[test]
fn on_policies_with_thousands_of_subjects() {
    let reached = tally(6, 2500, 50);
    for reason in [Reason::Denied, Reason::NoGrant, Reason::Granted] {
        reached(reason, Party::Session, 100.0);
    }
}

#[test]
fn a_planted_fault_shrinks_to_one_grant_and_one_question() {
    // The fault: an evaluator that forgets the denies made in security groups.
    let with_fault = |case: &Case| {
        let mut grants = case.document.grants.clone();
        grants.retain(|grant| grant.deny.is_none() || grant.security_group.is_none());
        compare(case, &Policy::compile(&Document { grants, ..case.document.clone() }).unwrap(), &mut Tally::new());
    };
    let failure = (1..100).find_map(|seed| smallest_failure(&World::new(seed, 0, 0).case(5, 40), with_fault)).unwrap();
    println!("{}\n{}", failure.message, failure.case);
    let Case { document, visits } = serde_json::from_value(failure.case).unwrap();
    assert_eq!((document.grants.len(), document.nodes.len(), visits.len(), visits[0].asks.len()), (1, 1, 1, 1));
    assert!(document.grants[0].deny.is_some() && document.grants[0].security_group == document.nodes[0].security_group);
}
