//! A decision allocates nothing, whatever is in play.

use std::collections::BTreeSet;

use tagward_core::{Enforced, Evaluation, Generation, Membership, Moment, Policy, Reason};
use tagward_testbed::check_or_shrink;

use crate::random::{Case, World};

#[test]
fn no_decision_allocates() {
    let (mut reached, now) = (BTreeSet::new(), Moment::default());
    for (seed, crowd) in (1..40).map(|seed| (seed, 0)).chain([(1, 1500)]) {
        check_or_shrink(seed, &World::new(seed, 0, crowd).case(4, 40), |Case { document, visits }| {
            let generation = &Generation { number: 1, policy: Policy::compile(document).unwrap() };
            for visit in visits {
                let (principal, signers) = visit.under(&generation.policy);
                let enforced = Some(Enforced { generation, fresh_until: now, principal: &principal });
                let (cluster, membership) = (&document.cluster, Membership::ANONYMOUS);
                let evaluation = Evaluation { cluster, membership, enforced, now };
                for ask in &visit.asks {
                    let (question, mut reason) = (ask.question(&signers), None);
                    let counted = allocation_counter::measure(|| reason = Some(evaluation.decide(&question)));
                    assert_eq!(counted.count_total, 0);
                    reached.extend(reason);
                }
            }
        });
    }
    let mut reasons = Reason::ALL.iter().filter(|reason| reason.step() >= Some(5) || reason.allows());
    assert!(reasons.all(|reason| reached.contains(reason)), "only {reached:?}");
    let counted = allocation_counter::measure(|| drop(std::hint::black_box(Box::new(0))));
    assert_eq!(counted.count_total, 1, "the counter counts");
}
