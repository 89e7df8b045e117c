//! A slow link, a full queue, and a database that loses what it had confirmed.

use std::{fs, sync::Arc, time::Duration};

use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tagward_store::{AuditBatch, AuditKind, AuditRecord, Options, Store};

use super::{Bed, metric, write};
use crate::{
    audit::{Auditor, kept::Kept, queue::Queue, segment, spool::Priority},
    testing::until,
};

#[tokio::test]
async fn a_batch_that_takes_longer_than_the_deadline_gets_through() {
    let bed = Bed::new().await;
    let mut options = Options::default();
    options.deadline = Duration::from_secs(1);
    let store = Store::open(&bed.database.url_via(bed.proxy.port()).into(), options).unwrap();
    bed.proxy.set_bandwidth(Some(4_000_000));
    // Version 0.1.0 spooled batches of up to 4 MiB. The second has one record, as large as any can be.
    let text = "x".repeat(66_000);
    let largest = AuditRecord { scopes: vec![text.clone(); 5], detail: Some(text.clone()), ..write(text) };
    let batches = [(0..5000).map(write).collect(), vec![largest]].map(|records| AuditBatch::new(records).unwrap());
    fs::create_dir(&bed.settings.spool_dir).unwrap();
    let lines = segment::encode_all(&batches).unwrap();
    fs::write(bed.settings.spool_dir.join("1-a.spool"), [segment::HEADER, lines.as_bytes()].concat()).unwrap();
    let _auditor = Auditor::start(store, bed.settings.clone(), &mut Registry::default());
    assert_eq!(bed.trail().await.len(), 5001);
}

#[test]
fn a_full_queue_holds_its_callers_back_and_drops_nothing() {
    let dropped = Counter::default();
    let queue = Arc::new(Queue::new(10_000, dropped.clone()));
    let mut taken = 0;
    std::thread::scope(|threads| {
        (0..4).for_each(|_| _ = threads.spawn(|| (0..1000).for_each(|index| queue.push(write(index)))));
        while taken < 4000 {
            std::thread::yield_now();
            let (records, bytes) = queue.take(usize::MAX);
            assert!(bytes < 11_000 && dropped.get() == 0, "{bytes} bytes, {} dropped", dropped.get());
            taken += records.iter().map(Vec::len).sum::<usize>();
        }
    });
}

#[tokio::test]
async fn a_burst_displaces_no_signed_write_and_what_is_not_kept_is_counted() {
    let mut bed = Bed::new().await;
    (bed.settings.kept_bytes, bed.settings.durable_timeout) = (20_000, Duration::from_secs(3600));
    let (auditor, registry) = bed.start();
    auditor.record_durably(write("in the backup")).await.unwrap();
    let backup = bed.database.dump();
    auditor.record_durably(write("signed")).await.unwrap();
    for index in 0..200 {
        auditor.record(write(index));
        if index % 10 == 9 {
            auditor.flush().await.unwrap();
        }
    }
    assert_eq!(bed.trail().await.len(), 202);
    let kept = fs::read_dir(bed.settings.kept_dir.join("1")).unwrap();
    assert!(kept.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() < 20_000);

    bed.database.restore(&backup);
    auditor.record_durably(write("after")).await.unwrap();
    until(|| metric(&registry, "lost_by_database_total") == 201).await;
    let trail = bed.trail().await;
    let has = |scope: &str| trail.iter().filter(|record| record.scope.as_deref() == Some(scope)).count();
    assert_eq!(["in the backup", "signed", "0", "199", "after"].map(has), [1, 1, 0, 1, 1]);
    let events = |kind| trail.iter().filter(|record| record.kind == kind).map(|record| record.count).sum::<u64>();
    assert_eq!(events(AuditKind::Decision) + events(AuditKind::Gap), 203);
    assert_eq!(events(AuditKind::Gap), metric(&registry, "dropped_total"));
    assert_eq!(auditor.check_for_losses().await.unwrap(), []);
}

#[tokio::test]
async fn the_lost_records_of_a_replica_that_stays_away_get_one_gap_record() {
    let mut bed = Bed::new().await;
    bed.settings.recovery_timeout = Duration::ZERO;
    let backup = bed.database.dump();
    bed.direct.heartbeat("gone", "0.1.0", &serde_json::Value::Null).await.unwrap();
    let batch = AuditBatch::new(vec![write(1), write(2)]).unwrap();
    bed.direct.append_audit("gone", &[batch], None).await.unwrap();
    let (first, second) = (bed.start().0, bed.start().0);
    for witness in [&first, &second] {
        witness.check_for_losses().await.unwrap();
    }
    // What the second has seen outlives a restart.
    second.shutdown().await.unwrap();
    drop(second);
    let (second, registry) = bed.start();

    bed.database.restore(&backup);
    for witness in [&first, &second, &first] {
        assert_eq!(witness.check_for_losses().await.unwrap(), []);
    }
    assert_eq!(bed.scopes().await, ["gap of 2"]);
    assert_eq!([metric(&registry, "lost_by_database_total"), metric(&registry, "dropped_total")], [2, 2]);
}

#[test]
fn kept_files_of_version_1_open_and_damaged_or_old_ones_are_passed_over() {
    let parent = tempfile::tempdir().unwrap();
    let (dir, open) = (parent.path().join("1"), || Kept::open(parent.path(), 1 << 20, Counter::default()));
    drop(open());
    let head = r#"{"chain":"a:1","seq":7,"hash":"ab"}"#;
    let time = "\"2026-01-02T03:04:05Z\"";
    let loss = format!(r#"{{"head":{head},"records":2,"since":{time},"noticed":{time},"own":false}}"#);
    let seen = format!(r#"{{"at":{time},"heads":[{head}],"losses":[{loss}]}}"#);
    fs::write(dir.join("own-heads-1.json"), format!("[{head}]\nthe rest of a longer line\n")).unwrap();
    fs::write(dir.join("seen-heads-1.json"), &seen).unwrap();
    for name in ["1.signed", "2.signed"] {
        fs::write(dir.join(name), [include_bytes!("../version-1.spool"), &b"torn"[..]].concat()).unwrap();
    }
    fs::File::open(dir.join("1.signed")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let kept = open();
    assert_eq!(serde_json::to_string(&kept.heads.last_own()).unwrap(), head);
    assert_eq!(serde_json::to_string(&kept.heads.seen()).unwrap(), seen);
    assert_eq!(kept.files(Priority::High).unwrap(), [dir.join("2.signed")]);
    assert_eq!(segment::intact_batches(&fs::read(dir.join("2.signed")).unwrap()).len(), 1);

    drop(kept);
    fs::write(dir.join("own-heads-1.json"), "[{").unwrap();
    assert_eq!(open().heads.own(), []);
}
