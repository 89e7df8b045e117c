//! The rate at which audit records are stored, as a ratio of a bare COPY of the same rows into the same table.

use std::{
    error::Error,
    time::{Duration, Instant},
};

use futures_util::TryStreamExt as _;
use sqlx::{Connection as _, PgConnection};
use tagward_core::{Document, Operation, Reason};
use tagward_store::{AuditBatch, AuditRecord, AuditStamp, Options, Store};
use tagward_testbed::Postgres;

/// The size of the service's batches under load.
const BATCH: usize = 5000;
const BATCHES: usize = 20;
const ROUNDS: usize = 5;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

async fn migrated() -> Result<(Postgres, Store)> {
    let (database, mut options) = (Postgres::empty(), Options::default());
    options.deadline = Duration::from_secs(60);
    let store = Store::open(&database.url().into(), options)?;
    store.migrate().await?;
    Ok((database, store))
}

fn batch(number: usize) -> Result<AuditBatch> {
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

/// The seconds that the store takes, and that COPY takes.
async fn round() -> Result<(f64, f64)> {
    let (source, store) = migrated().await?;
    let batches = (0..BATCHES).map(batch).collect::<Result<Vec<_>>>()?;
    let started = Instant::now();
    for batch in batches {
        store.append_audit("replica-1", &[batch]).await?;
    }
    let stored = started.elapsed();

    let mut connection = PgConnection::connect(&source.url()).await?;
    let rows: Vec<_> = connection.copy_out_raw("COPY audit TO STDOUT").await?.try_collect().await?;
    let (rows, (target, _)) = (rows.concat(), migrated().await?);
    let mut connection = PgConnection::connect(&target.url()).await?;
    let started = Instant::now();
    let mut copy = connection.copy_in_raw("COPY audit FROM STDIN").await?;
    for piece in rows.chunks(256 * 1024) {
        copy.send(piece).await?;
    }
    copy.finish().await?;
    Ok((stored.as_secs_f64(), started.elapsed().as_secs_f64()))
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut ratios = Vec::new();
    for _ in 0..ROUNDS {
        let ((stored, copied), records) = (round().await?, (BATCH * BATCHES) as f64);
        println!("store {:.0} records/s, bare COPY {:.0} records/s", records / stored, records / copied);
        ratios.push(copied / stored);
    }
    ratios.sort_by(f64::total_cmp);
    println!("audit writer / bare COPY: {:.2} (median; target at least 0.50)", ratios.get(ROUNDS / 2).unwrap_or(&0.0));
    Ok(())
}
