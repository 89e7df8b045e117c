//! Publishing, loading and pruning generations.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use tagward_core::Document;
use tagward_store::{AuditFilter, Error, Install};

use crate::bed::{Bed, HOUR, install, name, policy};

on_each_database!(
    every_part_is_read_back_as_written,
    installs_are_numbered_counted_and_recorded,
    concurrent_installs_get_distinct_numbers,
    the_documented_sql_publishes,
    a_published_generation_cannot_be_changed,
    a_bad_row_is_named_and_blocks_no_install,
    pruning_keeps_the_current_generation,
);

async fn every_part_is_read_back_as_written(bed: Bed) {
    let odd = "tab\t line\n return\r \\N \\. \u{8}\u{b}\u{c} \"é\"";
    let mut document: Document = serde_json::from_value(json!({
        "cluster": "Süd",
        "namespaces": [
            {"name": "uns", "kind": "equipment"},
            {"name": "G", "kind": "folders", "case_sensitive": true, "browse_ancestors": false, "declared_only": true}],
        "roles": [{"name": "Bare"}, {"name": "Panel", "members": ["group:cn=a\\, b,dc=x", "application:urn:x"],
            "applications": [odd], "exclude_applications": ["b"], "endpoints": ["c"], "exclude_endpoints": [],
            "zones": ["Room"], "levels": ["A/b"]}],
        "grants": [{"preset": "RoleBasis", "at": "/"}, {"to": "user:\\N", "at": "G/a\\/b\\\\", "allow": [], "deny": [-1]},
            {"to": "role:Panel", "security_group": "007", "allow": ["Operator", "VerifyWrite"]}],
        "nodes": [{"at": "G/x", "id": "", "restrictions": []}, {"at": "G/y", "id": odd, "inherit": "none",
            "classification": 3, "security_group": "U", "restrictions": ["signing", "browse"],
            "require": {"read": {"any_of": ["A"]}, "write": {"all_of": ["A/b", "C"]}}}],
        "tests": [{"operation": "Read", "scope": "uns/a", "expect": "Allow"}, {"name": odd, "user": "Op",
            "groups": ["S-1-5-32-545"], "channel": {"security_mode": "Sign", "zones": ["Room"]}, "operation": "Call",
            "scope": {"namespace": "uns", "area": "a"}, "with": {"id": "i=1"}, "expect": "Denied", "reason": "denied"}],
    }))
    .unwrap();
    // Enough for several pieces.
    document.grants.extend(policy("x", (0..8000).rev()).grants.clone());
    let published = install(&bed.store, Arc::new(document.clone())).await;
    let loaded = bed.store.load(&name("SU\u{308}D"), 1).await.unwrap();
    assert_eq!((loaded.token, loaded.document.digest()), (published.token, document.digest()));
    assert!(loaded.document == document && loaded.document.cluster.as_str() == "Süd");
    assert_eq!(bed.store.load(&name("Süd"), 2).await.unwrap_err().to_string(), "cluster `Süd` has no generation 2");

    document.nodes[0].id = Some("\0".into());
    let refused = bed.store.publish(Arc::new(document), Install::by("admin")).await.unwrap_err();
    assert_eq!(refused.to_string(), "nodes: text with a NUL character cannot be stored");
    assert_eq!(bed.sql("SELECT id FROM generations").await, 1);
}

async fn installs_are_numbered_counted_and_recorded(bed: Bed) {
    let (store, expecting) = (&bed.store, |number| Install { if_match: Some(number), ..Install::by("ann") });
    let first = store.publish(policy("plant", 0..3), expecting(0)).await.unwrap();
    let again = install(store, policy("PLANT", (0..3).rev())).await;
    assert_eq!((first.number, first.created, again.token, again.created), (1, true, first.token, false));
    let refused = store.publish(policy("plant", 0..3), expecting(0)).await.unwrap_err();
    assert_eq!(refused.to_string(), "the current generation is 1, not 0");
    store.publish(policy("plant", 1..5), Install { message: Some("why".into()), ..expecting(1) }).await.unwrap();
    assert_eq!(install(store, policy("other", 0..1)).await.number, 1);

    let history = store.history(&name("Plant")).await.unwrap();
    let lines: Vec<_> = history.iter().map(|line| (line.number, line.rows, line.added, line.removed)).collect();
    assert_eq!(lines, [(2, 5, Some(2), Some(1)), (1, 4, Some(4), Some(0))]);
    assert_eq!((&*history[0].author, history[0].message.as_deref()), ("ann", Some("why")));
    assert_eq!(history[0].digest, Some(policy("plant", 1..5).digest()));
    let heads = store.poll(None).await.unwrap().heads;
    assert_eq!(
        heads.iter().map(|head| (head.cluster.as_str(), head.number)).collect::<Vec<_>>(),
        [("other", 1), ("plant", 2)]
    );
    let filter = AuditFilter { clusters: Some(vec![name("plant")]), ..AuditFilter::default() };
    let records = store.query_audit(&filter, 10).await.unwrap().entries;
    assert_eq!(records.iter().map(|entry| entry.record.stamp.unwrap().generation).collect::<Vec<_>>(), [2, 1]);
}

async fn concurrent_installs_get_distinct_numbers(bed: Bed) {
    let all = join_all((0..6).map(|group| install(&bed.store, policy("plant", [group])))).await;
    let mut numbers: Vec<_> = all.iter().map(|published| published.number).collect();
    for (group, number) in numbers.iter().enumerate() {
        assert_eq!(bed.store.load(&name("plant"), *number).await.unwrap().document, *policy("plant", [group]));
    }
    numbers.sort();
    assert_eq!(numbers, [1, 2, 3, 4, 5, 6]);

    let guarded = Install { if_match: Some(6), ..Install::by("admin") };
    let all = join_all((10..16).map(|group| bed.store.publish(policy("plant", [group]), guarded.clone()))).await;
    assert_eq!(all.iter().filter(|outcome| **outcome == Err(Error::Superseded { expected: 6, current: 7 })).count(), 5);
    let all = join_all((0..6).map(|_| install(&bed.store, policy("plant", [20])))).await;
    assert_eq!(all.iter().filter(|published| published.created).count(), 1);
}

/// The manual's examples: the query, then publishing on PostgreSQL and on SQLite.
pub(crate) fn documented(index: usize) -> &'static str {
    include_str!("../../../../docs/database.md").split("```sql\n").nth(index + 1).unwrap().split("```").next().unwrap()
}

fn documented_publish(bed: &Bed) -> &'static str {
    documented(if bed.postgres.is_some() { 1 } else { 2 })
}

async fn the_documented_sql_publishes(bed: Bed) {
    install(&bed.store, policy("BREWERY", 0..1)).await;
    bed.sql(documented_publish(&bed)).await;
    assert_eq!(bed.sql(documented(0)).await, 2);
    let expected: Document = serde_json::from_value(json!({
        "cluster": "brewery", "namespaces": [{"name": "uns", "kind": "equipment"}],
        "grants": [{"to": "group:operators", "at": "uns/brewing", "allow": ["Browse", "Read", "Write"]},
            {"to": "group:contractors", "at": "uns/brewing/line-1", "deny": ["Write"]}]}))
    .unwrap();
    assert_eq!(bed.store.load(&name("brewery"), 2).await.unwrap().document, expected);
    let same = install(&bed.store, Arc::new(expected)).await;
    assert_eq!((same.number, same.created), (2, false));

    let unfolded = bed.try_sql("INSERT INTO generations (cluster) VALUES ('SÜD')").await.unwrap_err();
    assert!(unfolded.contains("folded_is_given_outside_ascii"), "{unfolded}");
    let wrong =
        documented_publish(&bed).replace("(cluster, ", "(cluster, folded, ").replace("'Brewery'", "'SÜD', 'brewery'");
    bed.sql(&wrong).await;
    let error = bed.store.load(&name("brewery"), 3).await.unwrap_err().to_string();
    assert!(error.ends_with("column folded: `SÜD` folds to `süd`"), "{error}");
}

async fn a_published_generation_cannot_be_changed(bed: Bed) {
    install(&bed.store, policy("plant", 0..2)).await;
    bed.sql("INSERT INTO generations (cluster) VALUES ('plant'); INSERT INTO grants (generation) VALUES (2)").await;
    let mut attempts = vec![
        "INSERT INTO namespaces (generation, name, kind) VALUES (1, 'a', 'folders')",
        "INSERT INTO roles (generation, name) VALUES (1, 'a')",
        "INSERT INTO grants (generation) VALUES (1)",
        "INSERT INTO nodes (generation, path) VALUES (1, 'a')",
        "INSERT INTO tests (generation, operation, scope, expect) VALUES (1, 'a', 'b', 'c')",
        "UPDATE grants SET allow = 'All'",
        "UPDATE grants SET generation = 2",
        "UPDATE grants SET generation = 1 WHERE generation = 2",
        "DELETE FROM grants",
        "UPDATE generations SET author = 'nobody'",
        "DELETE FROM generations",
    ];
    attempts.extend(match bed.postgres {
        Some(_) => ["TRUNCATE grants", "TRUNCATE generations"],
        None => [
            "REPLACE INTO grants (id, generation) VALUES (1, 2)",
            "REPLACE INTO generations (id, cluster) VALUES (1, 'a')",
        ],
    });
    for attempt in attempts {
        let refusal = bed.try_sql(attempt).await.unwrap_err();
        assert!(refusal.contains("a published generation cannot be changed"), "{attempt}: {refusal}");
    }
    assert!(bed.try_sql("INSERT INTO grants (generation) VALUES (3)").await.unwrap_err().contains("no such draft"));
    bed.sql("UPDATE grants SET allow = 'All' WHERE generation = 2; DELETE FROM generations WHERE id = 2").await;
    assert_eq!(bed.sql("SELECT id FROM grants").await, 2);
}

async fn a_bad_row_is_named_and_blocks_no_install(bed: Bed) {
    bed.sql(&documented_publish(&bed).replace("Browse, Read,", "Browse, Raed,")).await;
    let error = bed.store.load(&name("brewery"), 1).await.unwrap_err().to_string();
    let expected = "generation 1 cannot be read: table grants, row with id 1: column allow: unknown permission `Raed`";
    assert!(error.starts_with(expected), "{error}");
    assert_eq!(install(&bed.store, policy("brewery", 0..2)).await.number, 2);

    bed.tamper("grants", "DELETE FROM grants WHERE subject = 'group:g1'").await;
    let error = bed.store.load(&name("brewery"), 2).await.unwrap_err().to_string();
    assert!(error.ends_with("it was published with 3 rows, and has 2"), "{error}");
    assert_eq!(install(&bed.store, policy("brewery", 0..2)).await.number, 3);
}

async fn pruning_keeps_the_current_generation(bed: Bed) {
    for group in 0..4 {
        install(&bed.store, policy("plant", [group])).await;
    }
    bed.sql("INSERT INTO generations (cluster, drafted_at) VALUES ('a', '2000-01-01T00:00:00.000Z')").await;
    bed.sql("INSERT INTO generations (cluster) VALUES ('b')").await;
    assert_eq!(bed.store.prune_generations(1, HOUR).await, Ok(1));
    bed.tamper("generations", "UPDATE generations SET published_at = '2000-01-01T00:00:00.000Z' WHERE number > 0")
        .await;
    assert_eq!(bed.store.prune_generations(3, HOUR).await, Ok(1));
    assert_eq!(bed.store.prune_generations(0, Duration::ZERO).await, Ok(2));
    bed.sql(if bed.postgres.is_some() {
        "SELECT prune_generation(4)"
    } else {
        "INSERT INTO prune_generation VALUES (4)"
    })
    .await;
    assert_eq!((bed.sql("SELECT id FROM generations").await, bed.sql("SELECT id FROM grants").await), (2, 1));
    assert_eq!(install(&bed.store, policy("plant", [9])).await.number, 5);
}
