//! What a decision costs in a gateway's mirror, and how soon a revocation reaches it.

use std::time::{Duration, Instant};

use tagward_bench::{
    Fallible,
    table::{self, Target},
    timing::{by_turns, each},
    workload::{Asked, USER, USUAL_ROWS, Workload},
};
use tagward_client::{Client, Mirror, OpenSession};
use tagward_core::{Operation, Scope};
use tagward_testbed::PASSWORD;

use crate::rig::{Rig, with_and_without_a_right};

const ROUNDS: usize = 15;

pub(crate) fn run() -> Fallible {
    let workload = Workload::new(USUAL_ROWS)?;
    let (rig, [with, without]) = (Rig::new(&workload), with_and_without_a_right(&workload.document)?);
    let (key, replica) = (rig.site.key("mirror", "--role gateway --mirror"), rig.start("a"));
    replica.admin.install(&without);
    let (runtime, cluster) = (tokio::runtime::Runtime::new()?, workload.document.cluster.clone());
    let (mirror, session) = runtime.block_on(async {
        let mirror = Mirror::connect(Client::builder([replica.url()], &key).build()?, cluster.clone()).await?;
        let session = mirror.open(OpenSession::with_password(cluster, USER, PASSWORD)).await?;
        Fallible::Ok((mirror, session))
    })?;

    let scope: Scope = "uns/area-0".parse()?;
    let becomes = |allowed: bool| {
        let mut changes = session.changes();
        while session.authorize(Operation::AddNode, &scope).allows() != allowed {
            runtime.block_on(changes.next());
        }
        Instant::now()
    };
    let (mut installs, mut arrivals) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        replica.admin.install(&with);
        becomes(true);
        std::thread::scope(|threads| {
            let (arrived, began) = (threads.spawn(|| becomes(false)), Instant::now());
            replica.admin.install(&without);
            installs.push(began.elapsed().as_secs_f64());
            arrivals.extend(arrived.join().map(|arrived| (arrived - began).as_secs_f64()));
        });
    }

    let policy = workload.compile()?;
    let mirrored = |(operation, scope): &Asked| session.authorize(*operation, scope).allows();
    workload.agrees("the mirror", workload.questions.iter().map(mirrored))?;
    let reads: Vec<Asked> = workload.questions.iter().map(|(_, scope)| (Operation::Read, scope.clone())).collect();
    for (what, questions) in [("reads", &reads), ("one write in ten", &workload.questions)] {
        // Reports are delivered between the turns, so that none is dropped for lack of room.
        let mut in_mirror = || {
            let time = each(questions, mirrored)();
            runtime.block_on(mirror.flush())?;
            std::thread::sleep(Duration::from_millis(if what == "reads" { 0 } else { 700 }));
            time
        };
        let [ours, bare] = by_turns(ROUNDS, [&mut in_mirror, &mut each(questions, |asked| policy.allows(asked))])?;
        table::times(&format!("The mirror ÷ the bare evaluator, {what}"), &ours, &bare, Target::AtMost(1.5));
    }
    table::times("A revocation reaching the mirror ÷ its install", &arrivals, &installs, Target::AtMost(2.0));
    Ok(())
}
