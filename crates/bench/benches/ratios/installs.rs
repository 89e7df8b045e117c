//! How long rows take from PostgreSQL to being enforced, and what a replica then holds in memory.

use std::time::{Duration, Instant};

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    timing::{by_turns, seconds},
    workload::{MILLION, USER, USUAL_ROWS, Workload},
};

use crate::{
    compiling::compile,
    machine,
    rig::{Rig, copy, with_and_without_a_right},
};

/// Long enough for a replica to write its snapshot and hand back the memory that loading took.
pub(crate) const SETTLE: Duration = Duration::from_secs(15);

pub(crate) fn run() -> Fallible {
    to_another_replica()?;
    loading()
}

fn to_another_replica() -> Fallible {
    let workload = Workload::new(USUAL_ROWS)?;
    let (rig, documents) = (Rig::new(&workload), with_and_without_a_right(&workload.document)?);
    let (first, second, [_, without]) = (rig.start("a"), rig.start("b"), &documents);
    first.admin.install(without);
    let (session, file) = (second.gateway.sign_in(USER), rig.site.path("rows").display().to_string());
    rig.database.sql(&format!("CREATE TABLE bare (LIKE grants INCLUDING INDEXES);\n\\copy grants to '{file}'"));

    let mut turns = documents.iter().zip([true, false]).cycle();
    let mut install = || {
        let (document, allowed) = turns.next().ok_or("no document")?;
        std::thread::sleep(Duration::from_millis(200));
        std::thread::scope(|threads| {
            let began = Instant::now();
            threads.spawn(|| first.admin.install(document));
            while (second.gateway.reason(&session, "AddNode", "uns") == "granted") != allowed {
                std::thread::sleep(Duration::from_millis(1));
            }
            Ok(began.elapsed().as_secs_f64())
        })
    };
    let mut bare = || {
        rig.database.sql("TRUNCATE bare");
        copy(&rig.database, &format!("\\copy bare from '{file}'\n\\copy bare to '/dev/null'"))
    };
    let [ours, bare] = by_turns(21, [&mut install, &mut bare])?;
    table::times("Install to enforcement on another replica ÷ `COPY` in and out", &ours, &bare, Target::AtMost(5.0));
    Ok(())
}

fn loading() -> Fallible {
    let workload = Workload::new(MILLION)?;
    let rig = Rig::new(&workload);
    let installer = rig.start("installer");
    installer.admin.install(&serde_json::to_string(&workload.document)?);
    let installing = machine::peak(installer.pid())?;
    drop(installer);
    rig.database.sql("VACUUM ANALYZE; CHECKPOINT");
    let mut names = (0..).map(|number: u32| number.to_string());
    let mut load = || seconds(|| Ok(rig.start(&names.next().unwrap_or_default())));
    let mut bare = || Ok(copy(&rig.database, "\\copy grants to '/dev/null'")? + compile(&workload.document)?);
    let [ours, bare] = by_turns(5, [&mut load, &mut bare])?;
    table::times("Starting and loading 1,000,000 rows ÷ `COPY` and compile", &ours, &bare, Target::AtMost(3.0));

    let replica = rig.start("kept");
    std::thread::sleep(SETTLE);
    let bytes = machine::resident(replica.pid())? / MILLION as f64;
    table::budget("All of a replica's memory, for each of those rows ÷ its budget", bytes, 300.0);
    let stored = rig.database.sql("SELECT pg_total_relation_size('grants')").parse()?;
    for (what, all) in [
        ("Its peak while loading them ÷ what it keeps", machine::peak(replica.pid())?),
        ("Its peak while installing them ÷ what it keeps", installing),
        ("A row in PostgreSQL, with its index ÷ in a replica", stored),
    ] {
        table::row(what, Unit::Bytes, &[all / MILLION as f64], &[bytes], Target::None);
    }
    Ok(())
}
