//! The rate at which audit records are stored, beside a bare COPY of the same rows into the same table.

use std::time::{Duration, Instant};

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
};
use tagward_core::{Document, Operation, Reason};
use tagward_store::{AuditBatch, AuditRecord, AuditStamp, Options, Store};
use tagward_testbed::Postgres;

use crate::rig::copy;

/// The size of the service's batches under load, and how many of them share a transaction on a fast link.
const BATCH: usize = 150;
const BATCHES_PER_APPEND: usize = 60;
const BATCHES: usize = 11 * BATCHES_PER_APPEND;

async fn migrated() -> Fallible<(Postgres, Store)> {
    let (database, mut options) = (Postgres::empty(), Options::default());
    options.deadline = Duration::from_secs(60);
    let store = Store::open(&database.url().into(), options)?;
    store.migrate().await?;
    Ok((database, store))
}

fn batch(number: usize) -> Fallible<AuditBatch> {
    let plant = Document::new("brewery".parse()?);
    let stamp = Some(AuditStamp { generation: 7, digest: plant.digest(), membership: 3 });
    let record = |index| AuditRecord {
        cluster: Some(plant.cluster.clone()),
        key_name: Some("gateway-1".into()),
        session: Some(format!("session-{}", index % 500).into()),
        user: Some(format!("operator-{}", index % 100).into()),
        scope: Some(format!("uns/brewing/line-{number}/kettle-{index}/setpoint")),
        stamp,
        ..AuditRecord::decision(Operation::Write, Reason::Granted)
    };
    Ok(AuditBatch::new((0..BATCH).map(record).collect())?)
}

/// The records in a second of the store, and of COPY.
async fn round() -> Fallible<(f64, f64)> {
    let (source, store) = migrated().await?;
    let (batches, began) = ((0..BATCHES).map(batch).collect::<Fallible<Vec<_>>>()?, Instant::now());
    let mut head = None;
    for batches in batches.chunks(BATCHES_PER_APPEND) {
        head = store.append_audit("replica-1", batches, head.as_ref()).await?.map(|appended| appended.head);
    }
    let (stored, file) = (began.elapsed().as_secs_f64(), tempfile::NamedTempFile::new()?);
    copy(&source, &format!("\\copy audit to '{}'", file.path().display()))?;
    let copied = copy(&migrated().await?.0, &format!("\\copy audit from '{}'", file.path().display()))?;
    Ok(((BATCH * BATCHES) as f64 / stored, (BATCH * BATCHES) as f64 / copied))
}

pub(crate) fn run() -> Fallible {
    let runtime = tokio::runtime::Runtime::new()?;
    let (ours, bare): (Vec<_>, Vec<_>) = (0..5).map(|_| runtime.block_on(round())).collect::<Fallible<_>>()?;
    table::row("The audit writer ÷ `COPY` of its records", Unit::PerSecond, &ours, &bare, Target::AtLeast(0.5));
    Ok(())
}
