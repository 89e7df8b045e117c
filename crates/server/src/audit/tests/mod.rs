//! The auditor against a real PostgreSQL, behind a proxy that cuts or freezes the connection.

mod faults;

use std::{
    fs,
    time::{Duration, Instant},
};

use prometheus_client::{encoding::text::encode, registry::Registry};
use tagward_core::{Operation, Reason};
use tagward_store::{AuditBatch, AuditFilter, AuditKind, AuditRecord, Options, Store};
use tagward_testbed::{Postgres, Proxy};

use super::{AuditOptions, Auditor, coalesce::Coalescer, error::AuditError, segment};
use crate::testing::until;

struct Bed {
    direct: Store,
    proxied: Store,
    proxy: Proxy,
    settings: AuditOptions,
    database: Postgres,
    _dir: tempfile::TempDir,
}

impl Bed {
    async fn new() -> Self {
        let (database, dir) = (Postgres::empty(), tempfile::tempdir().unwrap());
        let proxy = Proxy::start(database.port());
        let mut options = Options::default();
        // So long that only the auditor's own patience can end a wait.
        options.deadline = Duration::from_secs(3600);
        let direct = Store::open(&database.url().into(), options.clone()).unwrap();
        let proxied = Store::open(&database.url_via(proxy.port()).into(), options).unwrap();
        direct.migrate().await.unwrap();
        Self { direct, proxied, proxy, settings: AuditOptions::new(dir.path(), "replica"), database, _dir: dir }
    }

    fn start(&self) -> (Auditor, Registry) {
        let mut registry = Registry::default();
        (Auditor::start(self.proxied.clone(), self.settings.clone(), &mut registry), registry)
    }

    fn spool_files(&self) -> Vec<std::path::PathBuf> {
        fs::read_dir(&self.settings.spool_dir).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
    }

    /// The trail in the order of its chain, once the spool is empty.
    async fn trail(&self) -> Vec<AuditRecord> {
        until(|| self.spool_files().is_empty()).await;
        assert_eq!(self.direct.verify_audit(&[]).await.unwrap().faults, []);
        let mut entries = self.direct.query_audit(&AuditFilter::default(), 100_000).await.unwrap().entries;
        entries.sort_by_key(|entry| entry.seq);
        entries.into_iter().map(|entry| entry.record).collect()
    }

    async fn scopes(&self) -> Vec<String> {
        let name = |record: AuditRecord| record.scope.unwrap_or_else(|| format!("{} of {}", record.kind, record.count));
        self.trail().await.into_iter().map(name).collect()
    }
}

fn metric(registry: &Registry, name: &str) -> u64 {
    let mut text = String::new();
    encode(&mut text, registry).unwrap();
    text.lines().find_map(|line| line.strip_prefix(&format!("tagward_audit_{name} "))).unwrap().parse().unwrap()
}

fn decision(operation: Operation, reason: Reason, scope: impl ToString) -> AuditRecord {
    let (session, scope) = (Some("s1".into()), Some(scope.to_string()));
    AuditRecord { session, scope, ..AuditRecord::decision(operation, reason) }
}

fn write(scope: impl ToString) -> AuditRecord {
    decision(Operation::Write, Reason::Granted, scope)
}

#[tokio::test]
async fn records_reach_the_database_unasked() {
    let bed = Bed::new().await;
    let (auditor, registry) = bed.start();
    auditor.record(write("nul\0 and\nline"));
    auditor.record(decision(Operation::Read, Reason::NoGrant, "held for a second"));
    until(|| metric(&registry, "written_total") == 2).await;
    assert_eq!(bed.scopes().await, ["nul\u{fffd} and\nline", "held for a second"]);
    auditor.shutdown().await.unwrap();
    assert_eq!(auditor.record_durably(write("late")).await, Err(AuditError::Stopped));
    auditor.record(write("late"));
    assert_eq!(metric(&registry, "dropped_total"), 1);
}

#[test]
fn like_refusals_within_a_second_are_one_record() {
    let (mut coalescer, now) = (Coalescer::default(), Instant::now());
    let first = decision(Operation::Read, Reason::NoGrant, 0);
    let after = |millis, scope: u64| {
        let time = first.time.checked_add(Duration::from_millis(millis)).unwrap();
        AuditRecord { time, scope: Some(scope.to_string()), ..first.clone() }
    };
    for index in 0..1000 {
        assert_eq!(coalescer.add(after(index, index / 2), || now), None);
    }
    let merged = coalescer.add(after(1000, 7), || now).unwrap();
    assert_eq!((merged.count, merged.scopes.join(" ")), (1000, "0 1 2 3 4".into()));

    for unlike in [
        AuditRecord { session: Some("s2".into()), ..after(1000, 7) },
        AuditRecord { key_name: Some("other".into()), ..after(1000, 7) },
        decision(Operation::Browse, Reason::NoGrant, 7),
        decision(Operation::Read, Reason::Denied, 7),
    ] {
        assert_eq!(coalescer.add(unlike, || now), None);
    }
    for single in [decision(Operation::Write, Reason::NoGrant, 7), decision(Operation::Read, Reason::Granted, 7)] {
        assert_eq!(coalescer.add(single.clone(), || now), Some(single));
    }
    assert_eq!(coalescer.release(Some(now + Duration::from_millis(999))), []);
    let released = coalescer.release(Some(now + Duration::from_secs(1)));
    assert_eq!(released.iter().map(|record| record.count).collect::<Vec<_>>(), [1; 5]);
}

#[tokio::test]
async fn a_silent_database_delays_no_signed_write_and_loses_nothing() {
    let bed = Bed::new().await;
    let (auditor, registry) = bed.start();
    auditor.record_durably(write("before")).await.unwrap();
    assert_eq!(bed.scopes().await, ["before"]);
    bed.proxy.freeze();
    auditor.record_durably(write("signed")).await.unwrap();
    assert!(bed.spool_files().iter().any(|file| fs::read_to_string(file).unwrap().contains("signed")));
    auditor.record(write("queued"));
    auditor.flush().await.unwrap();
    until(|| metric(&registry, "backlog") == 2 && metric(&registry, "spool_bytes") > 0).await;
    bed.proxy.restore();
    assert_eq!(bed.scopes().await, ["before", "signed", "queued"]);
    until(|| metric(&registry, "backlog") + metric(&registry, "spool_bytes") == 0).await;
}

#[tokio::test]
async fn a_spool_survives_a_restart_and_a_second_replay_adds_nothing() {
    let bed = Bed::new().await;
    bed.proxy.cut();
    let (auditor, _) = bed.start();
    let expected: Vec<_> = (0..20).map(|index| index.to_string()).collect();
    for scope in &expected {
        auditor.record_durably(write(scope)).await.unwrap();
    }
    auditor.shutdown().await.unwrap();
    let saved: Vec<_> = bed.spool_files().into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();
    bed.proxy.restore();
    let _auditor = bed.start();
    assert_eq!(bed.scopes().await, expected);
    for (bytes, file) in saved {
        fs::write(file.with_extension("copy"), bytes).unwrap();
        fs::rename(file.with_extension("copy"), file).unwrap();
    }
    assert_eq!(bed.scopes().await, expected);
}

#[tokio::test]
async fn a_connection_lost_at_any_byte_adds_each_record_once() {
    let mut bed = Bed::new().await;
    bed.settings.durable_timeout = Duration::from_secs(3600);
    let (auditor, _) = bed.start();
    auditor.record_durably(write("connect")).await.unwrap();
    let before = bed.proxy.bytes_from_server();
    auditor.record_durably(write("measure")).await.unwrap();
    let length = bed.proxy.bytes_from_server() - before;
    let mut expected = vec!["connect".to_owned(), "measure".to_owned()];
    // The last of them falls in the answer to COMMIT.
    for cut in [length / 4, length / 2, length * 3 / 4, length - 3] {
        bed.proxy.cut_after(cut);
        auditor.record_durably(write(cut)).await.unwrap();
        bed.proxy.restore();
        expected.push(cut.to_string());
        assert_eq!(bed.scopes().await, expected);
    }
}

#[tokio::test]
async fn damage_in_the_spool_costs_only_its_batch_and_leaves_a_gap() {
    let bed = Bed::new().await;
    let line = |scope| segment::encode(&AuditBatch::new(vec![write(scope), write(scope)]).unwrap()).unwrap();
    let text = [line("a"), line("b").replace("\"b\"", "\"x\""), line("c"), line("torn")[..60].into()].concat();
    fs::create_dir(&bed.settings.spool_dir).unwrap();
    fs::write(bed.settings.spool_dir.join("2-a.spool"), [segment::HEADER, text.as_bytes()].concat()).unwrap();
    let newer = bed.settings.spool_dir.join("1-a.spool");
    fs::write(&newer, "tagward-audit-spool 2\nunknown\n").unwrap();
    let (_auditor, registry) = bed.start();
    until(|| metric(&registry, "dropped_total") == 4).await;
    fs::remove_file(newer).expect("a file of another version is left alone");
    assert_eq!(bed.scopes().await, ["a", "a", "gap of 2", "c", "c", "gap of 2"]);
}

#[test]
fn a_spool_of_version_1_opens_whole() {
    let contents = segment::decode("fixture", include_bytes!("../version-1.spool")).unwrap();
    let record = &contents.batches[0].records[0];
    assert_eq!((contents.batches.len(), contents.lost), (1, 0));
    let stored = include_str!("../version-1.spool").split_once("\"records\":[").unwrap().1.trim_end_matches("]}\n");
    assert_eq!(serde_json::to_string(record).unwrap(), stored);
}

#[tokio::test]
async fn what_finds_no_room_is_counted_and_leaves_a_gap() {
    let mut bed = Bed::new().await;
    (bed.settings.spool_bytes, bed.settings.queue_bytes) = (4000, 10_000);
    bed.proxy.cut();
    let (auditor, registry) = bed.start();
    let mut sent = 0;
    while auditor.flush().await.is_ok() {
        auditor.record(write(sent));
        sent += 1;
    }
    for _ in 0..100 {
        auditor.record(write("overflows the queue"));
    }
    auditor.record_durably(write("signed")).await.expect("room is kept for it");
    let refused = auditor.record_durably(write("x".repeat(1000))).await.unwrap_err();
    assert_eq!(refused.to_string(), "the audit spool is full (4000 bytes)");
    assert!(metric(&registry, "errors_total{cause=\"spool_full\"}") > 0);
    bed.proxy.restore();
    bed.trail().await;
    auditor.flush().await.unwrap();
    let trail = bed.trail().await;
    let gaps: u64 = trail.iter().filter(|record| record.kind == AuditKind::Gap).map(|gap| gap.count).sum();
    assert!(gaps > 50 && gaps == metric(&registry, "dropped_total"));
    assert_eq!(segment::events(&trail), sent + 100 + 1);
}

#[tokio::test]
async fn two_writers_share_a_folder() {
    let bed = Bed::new().await;
    bed.proxy.cut();
    let writers = [bed.start().0, bed.start().0];
    let writing = writers.iter().enumerate().map(|(writer, auditor)| async move {
        for index in 0..30 {
            auditor.record_durably(write(format!("{writer}/{index:02}"))).await.unwrap();
        }
    });
    futures_util::future::join_all(writing).await;
    writers[0].shutdown().await.unwrap();
    bed.proxy.restore();
    let mut scopes = bed.scopes().await;
    scopes.sort();
    assert_eq!(scopes, (0..60).map(|index| format!("{}/{:02}", index / 30, index % 30)).collect::<Vec<_>>());
}
