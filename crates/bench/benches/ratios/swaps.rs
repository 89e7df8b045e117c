//! What swapping generations does to the requests meanwhile, and to a replica's memory in the long run.

use std::{
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    workload::{MILLION, Workload},
};
use tagward_testbed::{Replica, eventually};

use crate::{
    installs::SETTLE,
    load::Load,
    machine,
    requests::{CONNECTIONS, bodies},
    rig::{Rig, with_and_without_a_right},
};

const ROUNDS: usize = 5;

pub(crate) fn run() -> Fallible {
    latency()?;
    memory()
}

/// Copies the first generation into drafts, so that publishing one later costs the database little.
const DRAFT: &str = "
    INSERT INTO generations (cluster) VALUES ('plant') RETURNING id AS draft \\gset
    INSERT INTO namespaces (generation, name, kind) SELECT :draft, name, kind FROM namespaces WHERE generation = 1;
    INSERT INTO grants (generation, subject, path, allow, deny)
        SELECT :draft, subject, path, allow, deny FROM grants WHERE generation = 1;
    SELECT :draft";

fn latency() -> Fallible {
    let workload = Workload::new(MILLION)?;
    let (rig, [_, asking]) = (Rig::new(&workload), machine::cores()?);
    rig.start("installer").admin.install(&serde_json::to_string(&workload.document)?);
    let drafts: Vec<String> = (0..ROUNDS).map(|_| rig.database.sql(DRAFT)).collect();
    rig.database.sql("VACUUM ANALYZE; CHECKPOINT");
    // One thread serves requests, and the replica has another core for what it does in the background.
    let mut command = rig.site.command(&["serve"]);
    command.env("TOKIO_WORKER_THREADS", "1");
    let replica = Replica::launch(command, &rig.site);
    replica.wait_until_ready();
    machine::make_way(replica.pid())?;

    let address = (replica.port(), rig.site.gateway.as_str(), "/v1/authorize");
    let mut load = Load::new(address, CONNECTIONS, bodies(&replica, &workload.questions))?;
    std::thread::sleep(SETTLE / 3);
    let (mut quiet, mut busy) = (Vec::new(), Vec::new());
    for draft in drafts {
        std::thread::sleep(SETTLE / 3);
        step_back(&rig)?;
        let half = machine::on_core(asking, || half_load(&mut load, &replica))?;
        let (began, swapped) = (Instant::now(), AtomicBool::new(false));
        quiet.push(machine::on_core(asking, || load.pace(half, || began.elapsed() < Duration::from_secs(3)))?.p99);
        let number: f64 = rig.database.sql(&format!("SELECT publish_generation({draft})")).parse()?;
        let spell = std::thread::scope(|threads| {
            threads.spawn(|| {
                eventually("it is enforced", || replica.metric("tagward_generation", &[]) == number);
                // The old generation is dropped, and the snapshot written.
                std::thread::sleep(Duration::from_millis(500));
                swapped.store(true, Relaxed);
            });
            machine::on_core(asking, || load.pace(half, || !swapped.load(Relaxed)))
        });
        busy.push(spell?.p99);
    }
    table::times("p99 while 1,000,000 rows are swapped in ÷ quiet, at half load", &busy, &quiet, Target::AtMost(2.0));
    Ok(())
}

/// The rate that keeps the replica busy for half of the time.
fn half_load(load: &mut Load, replica: &Replica) -> Fallible<f64> {
    (0..2).try_fold(10_000.0, |rate, _| {
        let (began, before) = (Instant::now(), machine::busy(replica.pid())?);
        let reached = load.pace(rate, || began.elapsed() < Duration::from_secs(1))?.per_second;
        Ok(reached * began.elapsed().as_secs_f64() / (machine::busy(replica.pid())? - before) / 2.0)
    })
}

/// Has PostgreSQL run only on a core that is idle, as if it were on a machine of its own.
fn step_back(rig: &Rig) -> Fallible {
    let first = rig.database.sql("SELECT split_part(pg_read_file('postmaster.pid'), E'\\n', 1)");
    let others = rig.database.sql("SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()");
    for pid in first.lines().chain(others.lines()) {
        Command::new("chrt").args(["--idle", "--pid", "0", pid]).output()?;
        // Where Linux shares the cores out by session first, each of its processes is a session of its own.
        let _ = std::fs::write(format!("/proc/{pid}/autogroup"), "19");
    }
    Ok(())
}

fn memory() -> Fallible {
    let workload = Workload::new(2000)?;
    let (rig, documents) = (Rig::new(&workload), with_and_without_a_right(&workload.document)?);
    let replica = rig.start("a");
    let after = |swaps: usize| {
        documents.iter().cycle().take(swaps).for_each(|document| _ = replica.admin.install(document));
        std::thread::sleep(SETTLE);
        machine::resident(replica.pid())
    };
    let (early, late) = (after(100)?, after(1000)?);
    table::row("A replica's memory after 1,000 more swaps ÷ after 100", Unit::Bytes, &[late], &[early], Target::None);
    Ok(())
}
