//! How long a revocation takes to reach a mirror, from the start of the install.

use std::time::Instant;

use tagward_client::Session;
use tagward_core::{Grant, Operation, Path, Permissions, Scope};
use tagward_testbed::Replica;
use tokio::runtime::Runtime;

use crate::{
    Fallible, Target, median, row,
    workload::{USER, Workload},
};

const ROUNDS: usize = 15;

/// It ends with the workload's own policy in the mirror.
pub(crate) fn run(workload: &Workload, replica: &Replica, mirrored: &Session, runtime: &Runtime) -> Fallible<()> {
    let (mut document, scope) = (workload.document.clone(), "uns/area-0".parse::<Scope>()?);
    let without = serde_json::to_string(&document)?;
    document.grants.push(Grant::allow(format!("user:{USER}").parse()?, Path::root(), Permissions::AddNode));
    let with = serde_json::to_string(&document)?;
    let becomes = |allowed: bool| {
        let mut changes = mirrored.changes();
        while mirrored.authorize(Operation::AddNode, &scope).allows() != allowed {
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
    row("a revocation reaching the mirror / its install", median(arrivals), median(installs), Target::AtMost(2.0));
    Ok(())
}
