//! Adding to, searching, verifying and pruning the audit trail.

use std::time::Duration;

use jiff::Timestamp;
use tagward_core::{Operation, Reason, Verdict};
use tagward_store::{AuditBatch, AuditFilter, AuditKind, AuditRecord, AuditStamp, ChainHead, Signatory, Store};

use crate::bed::{Bed, HOUR, install, migrated, name, open, policy, until};

on_each_database!(
    any_record_is_stored_once,
    filters_and_pages,
    the_hash_of_a_record_never_changes,
    tampering_is_refused_or_found,
    pruning_leaves_a_checkpoint,
    a_lost_head_is_told_from_a_pruned_one,
    publishing_with_sql_is_recorded_once,
);

fn at(second: i64, scope: &str) -> AuditRecord {
    let (time, scope) = (Timestamp::from_second(second).unwrap(), Some(scope.into()));
    AuditRecord { time, scope, ..AuditRecord::decision(Operation::Write, Reason::Granted) }
}

async fn append(store: &Store, chain: &str, records: impl IntoIterator<Item = AuditRecord>) {
    add(store, chain, &[AuditBatch::new(records.into_iter().collect()).unwrap()]).await;
}

async fn add(store: &Store, chain: &str, batches: &[AuditBatch]) -> u64 {
    store.append_audit(chain, batches, None).await.unwrap().unwrap().added
}

async fn faults(store: &Store, kept: &[ChainHead]) -> Vec<String> {
    store.verify_audit(kept).await.unwrap().faults.iter().map(ToString::to_string).collect()
}

async fn any_record_is_stored_once(bed: Bed) {
    let odd = "a\tb\nc\r\\.\n\\N\u{8}'\"é";
    let signatory =
        |comment: Option<&str>| Some(Box::new(Signatory { user: odd.into(), comment: comment.map(Into::into) }));
    let full = AuditRecord {
        cluster: Some(name("Plant")),
        key_name: Some("gw".into()),
        session: Some("".into()),
        user: Some("007".into()),
        with: Some(odd.into()),
        stamp: Some(AuditStamp { generation: 3, digest: policy("a", []).digest(), membership: 4 }),
        signer: signatory(Some(odd)),
        verifier: signatory(None),
        scopes: vec![odd.into()],
        detail: Some(odd.into()),
        ..at(100, odd)
    };
    let hostile =
        AuditRecord { time: Timestamp::MIN, user: Some("a\0".into()), count: u64::MAX, ..at(0, &"é".repeat(99_999)) };
    let last = AuditRecord { time: Timestamp::MAX, ..at(0, "\0") };
    let batch = AuditBatch::new(vec![full.clone(), hostile, last]).unwrap();
    assert_eq!(add(&bed.store, "a", &[batch.clone(), batch.clone()]).await, 3);
    assert_eq!(add(&bed.store, "b", &[batch]).await, 0);
    let entries = bed.store.query_audit(&AuditFilter::default(), 9).await.unwrap().entries;
    assert_eq!((&entries[1].record, entries[2].record.user.as_deref()), (&full, Some("a\u{fffd}")));
    let found = bed.store.verify_audit(&[]).await.unwrap();
    assert_eq!((found.records, found.faults), (3, vec![]));
}

/// Heads that were kept elsewhere must still verify after an upgrade.
async fn the_hash_of_a_record_never_changes(bed: Bed) {
    append(&bed.store, "a", [at(1, "uns/A")]).await;
    let heads = bed.store.verify_audit(&[]).await.unwrap().heads;
    assert_eq!(heads[0].hash, "31fbf2102f16183dea5d910442b6d657b9a3f9f616e645042b2321f99efcb6f4");
}

async fn filters_and_pages(bed: Bed) {
    let verifier = Some(Box::new(Signatory { user: "ÅSA".into(), comment: None }));
    let records = [
        AuditRecord { user: Some("åsa".into()), cluster: Some(name("Plant")), ..at(1, "uns/Line-1") },
        AuditRecord { verifier, ..at(2, "uns/line-1/kettle") },
        AuditRecord { user: Some("x\nåsa\n".into()), verdict: Some(Verdict::Denied), ..at(3, "uns/line-10") },
        AuditRecord { kind: AuditKind::Gap, ..at(3, r"uns/line-1\/2") },
        AuditRecord { scopes: vec!["UNS/line-1/x".into()], ..at(3, "other/uns/line-1") },
    ];
    append(&bed.store, "a", records).await;
    let (all, second) = (AuditFilter::default, |second| Timestamp::from_second(second).ok());
    for (mut filter, expected) in [
        (all(), vec![5, 4, 3, 2, 1]),
        (AuditFilter { oldest_first: true, ..all() }, vec![1, 2, 3, 4, 5]),
        (AuditFilter { since: second(2), until: second(3), ..all() }, vec![2]),
        (AuditFilter { user: Some(name("Åsa")), ..all() }, vec![2, 1]),
        (AuditFilter { scope: "uns/LINE-1".parse().ok(), ..all() }, vec![5, 2, 1]),
        (AuditFilter { scope: "uns/%".parse().ok(), ..all() }, vec![]),
        (AuditFilter { verdict: Some(Verdict::Denied), ..all() }, vec![3]),
        (AuditFilter { kind: Some(AuditKind::Gap), ..all() }, vec![4]),
        (AuditFilter { clusters: Some(vec![name("PLANT")]), ..all() }, vec![1]),
        (AuditFilter { clusters: Some(vec![]), ..all() }, vec![]),
    ] {
        let mut found = Vec::new();
        loop {
            let page = bed.store.query_audit(&filter, 2).await.unwrap();
            found.extend(page.entries.iter().map(|entry| entry.seq));
            let Some(next) = page.next else { break };
            filter.after = Some(next.to_string().parse().unwrap());
        }
        assert_eq!(found, expected, "{filter:?}");
    }
}

async fn tampering_is_refused_or_found(bed: Bed) {
    for chain in ["a", "b", "c", "d", "e", "f"] {
        append(&bed.store, chain, (0..3).map(|second| at(second, "x"))).await;
        append(&bed.store, chain, (3..5).map(|second| at(second, "x"))).await;
    }
    let third = if bed.postgres.is_some() { "TRUNCATE audit" } else { "REPLACE INTO audit SELECT * FROM audit" };
    for attempt in ["UPDATE audit SET scope = 'y'", "DELETE FROM audit", third] {
        assert!(bed.try_sql(attempt).await.unwrap_err().contains("the audit trail is append-only"));
    }
    let kept = bed.store.verify_audit(&[]).await.unwrap().heads;
    assert_eq!((kept.len(), faults(&bed.store, &kept).await), (6, vec![]));
    let script = "UPDATE audit SET scope_keys = NULL WHERE chain = 'a' AND seq = 2;
        DELETE FROM audit WHERE (chain = 'b' AND seq = 3) OR (chain = 'c' AND seq > 3) OR (chain = 'd' AND seq = 1);
        DELETE FROM audit WHERE chain IN ('e', 'f'); DELETE FROM audit_heads WHERE chain IN ('e', 'f');";
    bed.tamper("audit", script).await;
    append(&bed.store, "f", (0..5).map(|second| at(second, "forged"))).await;
    let expected = [
        "chain a: record 2 was altered",
        "chain b: record 3 is missing",
        "chain c: records 4 to 5 are missing",
        "chain d: record 1 is missing",
        "chain e: records 1 to 5 are missing",
        "chain f: record 5 does not match the kept head: the chain was rewritten",
    ];
    assert_eq!(faults(&bed.store, &[]).await, expected[..4]);
    assert_eq!(faults(&bed.store, &kept).await, expected);
}

async fn pruning_leaves_a_checkpoint(bed: Bed) {
    let store = &bed.store;
    append(store, "a", [at(1, "x")]).await;
    let kept = store.verify_audit(&[]).await.unwrap().heads;
    let recent = Timestamp::now().checked_sub(2 * HOUR).unwrap().as_second();
    append(store, "a", [at(2, "x"), at(recent, "x"), at(3, "x")]).await;
    let call =
        if bed.postgres.is_some() { "SELECT prune_audit('a', 1)" } else { "INSERT INTO prune_audit VALUES ('a', 1)" };
    assert!(bed.try_sql(call).await.unwrap_err().contains("only behind a checkpoint"));
    bed.sql("UPDATE audit_floor SET days = 1").await;
    assert_eq!((store.prune_audit(Duration::ZERO).await, store.prune_audit(HOUR).await), (Ok(2), Ok(0)));
    let found = store.verify_audit(&kept).await.unwrap();
    assert_eq!((found.records, found.faults, found.pruned), (3, vec![], kept));
    bed.sql("UPDATE audit_floor SET days = 0").await;
    assert_eq!((store.prune_audit(HOUR).await, faults(store, &[]).await), (Ok(2), vec![]));
    append(store, "a", [at(4, "x")]).await;
    bed.tamper("audit", "DELETE FROM audit WHERE seq = 5").await;
    assert_eq!(faults(store, &[]).await, ["chain a: record 5 is missing"]);
}

async fn a_lost_head_is_told_from_a_pruned_one(bed: Bed) {
    let (store, batch) = (&bed.store, |second| AuditBatch::new(vec![at(second, "x"), at(second, "y")]).unwrap());
    let add_after = async |chain: &str, batch: &AuditBatch, after: Option<&ChainHead>| {
        store.append_audit(chain, std::slice::from_ref(batch), after).await.unwrap().map(|appended| appended.head)
    };
    let (first, second) = (batch(1), batch(2));
    let early = add_after("a", &first, None).await.unwrap();
    let late = add_after("a", &second, Some(&early)).await.unwrap();
    let (heads, ids) = ([early.clone(), late.clone()], [first.id, second.id]);
    assert_eq!(store.check_audit_heads(&heads).await.unwrap().lost, []);
    let rewind = format!(
        "DELETE FROM audit WHERE seq > 2; UPDATE audit_heads SET seq = 2, hash = '{}'; \
         DELETE FROM audit_batches WHERE id = '{}'",
        early.hash, second.id
    );
    bed.tamper("audit", &format!("UPDATE audit_floor SET days = 0; {rewind}")).await;
    let lost = store.check_audit_heads(&heads).await.unwrap().lost;
    assert_eq!((lost.len(), &lost[0].head, lost[0].records, &lost[0].present), (1, &late, 2, &early));
    assert_eq!(store.missing_audit_batches(&ids).await.unwrap(), [second.id].into());
    for chain in ["a", "renamed"] {
        assert_eq!(add_after(chain, &batch(3), Some(&late)).await, None);
    }
    // Other records at the same numbers do not hide the loss.
    let other = add_after("a", &batch(3), Some(&early)).await.unwrap();
    assert_eq!(add_after("a", &batch(4), Some(&late)).await, None);
    assert_eq!(store.prune_audit(Duration::ZERO).await, Ok(4));
    assert_eq!(store.check_audit_heads(&[early, other]).await.unwrap().lost, []);
}

async fn publishing_with_sql_is_recorded_once(bed: Bed) {
    let publish = match bed.postgres {
        Some(_) => "SELECT publish_generation(max(id)) FROM generations",
        None => "INSERT INTO publish_generation SELECT max(id) FROM generations",
    };
    install(&bed.store, policy("Plant", [1])).await;
    // The second copies the digest of an install, and claims the same author.
    for values in ["'Plant', 'mes', 'Night shift', NULL", "'PLANT', 'admin', NULL, max(digest) FROM generations"] {
        bed.sql(&format!("INSERT INTO generations (cluster, author, message, digest) SELECT {values}; {publish}"))
            .await;
    }
    install(&bed.store, policy("Plant", [1])).await;
    assert_eq!(bed.store.prune_generations(1, Duration::ZERO).await, Ok(3));
    let added = futures_util::future::join_all([(); 4].map(|()| bed.store.record_publications())).await;
    assert_eq!(added.into_iter().map(Result::unwrap).sum::<u64>(), 2);
    assert_eq!((bed.store.record_publications().await, faults(&bed.store, &[]).await), (Ok(0), vec![]));

    let filter = AuditFilter { clusters: Some(vec![name("plant")]), ..AuditFilter::default() };
    let mut entries = bed.store.query_audit(&filter, 9).await.unwrap().entries;
    entries.sort_by_key(|entry| entry.seq);
    let line = |AuditRecord { key_name, operation, detail, .. }| {
        format!("{} {} {}", key_name.unwrap(), operation.unwrap(), detail.unwrap_or_default())
    };
    let who = if bed.postgres.is_some() { "SQL (tagward)" } else { "SQL" };
    assert_eq!(
        Vec::from_iter(entries.into_iter().map(|entry| line(entry.record))),
        [
            "admin install ".into(),
            "admin install ".into(),
            format!("{who} publish_generation generation 2, by mes: Night shift"),
            format!("{who} publish_generation generation 3, by admin"),
        ]
    );
}

/// A restored table has no statistics until it is analysed.
#[tokio::test]
async fn without_statistics_each_record_is_read_only_a_few_times() {
    const RECORDS: u64 = 24_000;
    let database = migrated();
    database.sql("ALTER TABLE audit SET (autovacuum_enabled = false); UPDATE audit_floor SET days = 0");
    let store = open(&database.url());
    append(&store, "a", (0..RECORDS as i64).map(|second| at(second, "x"))).await;
    let mut before = 0;
    let mut rows_read = async || {
        // A connection reports its counts at the latest when it ends.
        store.close().await;
        let open =
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
        until(|| database.sql(open) == "0").await;
        let sql = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'audit'";
        let total: u64 = database.sql(sql).parse().unwrap();
        total - std::mem::replace(&mut before, total)
    };
    rows_read().await;

    assert_eq!(store.verify_audit(&[]).await.unwrap().records, RECORDS);
    let verifying = rows_read().await;
    let (since, until) = (Some(Timestamp::UNIX_EPOCH), Some(Timestamp::now()));
    let mut filter = AuditFilter { since, until, kind: Some(AuditKind::Decision), ..AuditFilter::default() };
    while let Some(next) = store.query_audit(&filter, 1000).await.unwrap().next {
        filter.after = Some(next);
    }
    let searching = rows_read().await;
    // Only the oldest hundred are due.
    let age = Timestamp::now().duration_since(Timestamp::from_second(100).unwrap()).unsigned_abs();
    assert!(store.prune_audit(age).await.unwrap() >= 100);
    let pruning = rows_read().await;
    let linear = |rows| (RECORDS..RECORDS * 5 / 2).contains(&rows);
    assert!(linear(verifying) && linear(searching) && pruning < RECORDS / 2, "{verifying} {searching} {pruning}");
}
