//! Keys, built-in users, replicas and the schema's version.

use std::time::Duration;

use jiff::Timestamp;
use secrecy::ExposeSecret as _;
use serde_json::json;
use tagward_store::{AuditFilter, AuditRecord, Error, Key, KeyHash, KeyRole, Migrated, NewKey, Store, UserSelector};

use crate::bed::{Bed, HOUR, name};

on_each_database!(
    keys_are_created_rotated_and_revoked,
    users_are_unique_in_any_spelling,
    a_replica_has_one_heartbeat,
    only_an_incompatible_schema_is_refused,
);

async fn live(store: &Store) -> Vec<KeyHash> {
    store.poll(None).await.unwrap().keys.iter().map(|key| key.hash).collect()
}

async fn keys_are_created_rotated_and_revoked(bed: Bed) {
    let (store, gateway) = (&bed.store, name("Gateway"));
    let new = NewKey { clusters: vec![name("Plant")], mirror: true, ..NewKey::new(gateway.clone(), KeyRole::Gateway) };
    let audit = || Some(AuditRecord::admin("root", "keys", "gateway"));
    let mut listener = store.listen();
    let first = store.create_key(&new, audit()).await.unwrap();
    listener.next().await;
    assert!(first.expose().starts_with("tw_") && !format!("{first:?}").contains(&first.expose()[3..]));
    let key = store.list_keys().await.unwrap().remove(0);
    assert_eq!(
        (key.hash, key.role, key.mirror, key.assert_identity),
        (KeyHash::of(first.expose()), new.role, true, false)
    );
    assert!(key.covers(&name("PLANT")) && !key.covers(&name("other")));
    assert_eq!(serde_json::from_value::<Key>(json!(key)).unwrap(), key);
    let taken = store.create_key(&NewKey::new(name("GATEWAY"), KeyRole::Admin), audit()).await.unwrap_err();
    assert_eq!(taken, Error::Conflict("there is already a key named `GATEWAY`: rotate or revoke it".into()));

    let second = store.rotate_key(&gateway, HOUR, audit()).await.unwrap();
    assert!(live(store).await.contains(&first.hash()) && live(store).await.contains(&second.hash()));
    let third = store.rotate_key(&gateway, Duration::ZERO, audit()).await.unwrap();
    assert_eq!(live(store).await, [third.hash()]);
    store.rotate_key(&gateway, HOUR, audit()).await.unwrap();
    assert_eq!(live(store).await.len(), 2, "a later grace revives nothing");
    store.revoke_key(&gateway, audit()).await.unwrap();
    assert_eq!((live(store).await, store.list_keys().await.unwrap()), (vec![], vec![]));
    assert_eq!(store.revoke_key(&gateway, audit()).await.unwrap_err().to_string(), "there is no key named `Gateway`");

    store.create_key(&NewKey { expires: Some(Timestamp::UNIX_EPOCH), ..new }, audit()).await.unwrap();
    assert_eq!((live(store).await.len(), store.list_keys().await.unwrap().len()), (0, 1));
    assert_eq!(store.query_audit(&AuditFilter::default(), 100).await.unwrap().entries.len(), 6);
}

async fn users_are_unique_in_any_spelling(bed: Bed) {
    let (store, hash, groups) = (&bed.store, "$argon2id$x".into(), ["operators".parse().unwrap()]);
    let added = store.add_user(&name("Åsa"), &hash, &groups, None).await.unwrap();
    let taken = store.add_user(&name("åSA"), &hash, &[], None).await.unwrap_err();
    assert_eq!(taken, Error::Conflict("there is already a user named `åSA`".into()));
    let find = async |selector| store.find_users(&[selector]).await.unwrap().remove(0).unwrap();
    let found = find(UserSelector::Name(name("A\u{30a}SA"))).await.unwrap();
    assert_eq!((found.name.as_str(), found.password_hash.expose_secret()), ("Åsa", "$argon2id$x"));
    assert_eq!(find(UserSelector::Id(added.id.clone())).await.unwrap().groups, groups);
    store.remove_user(&name("åsa"), None).await.unwrap();
    assert!(matches!(store.remove_user(&name("åsa"), None).await, Err(Error::NotFound(_))));
    store.add_user(&name("Åsa"), &hash, &groups, None).await.unwrap();
    assert!(find(UserSelector::Id(added.id.clone())).await.is_none());
    assert_eq!(store.list_users().await.unwrap().len(), 1);
}

async fn a_replica_has_one_heartbeat(bed: Bed) {
    bed.store.heartbeat("a", "1", &json!({})).await.unwrap();
    bed.store.heartbeat("a", "2", &json!({"ready": true})).await.unwrap();
    let replicas = bed.store.list_replicas().await.unwrap();
    assert_eq!((replicas.len(), &*replicas[0].version, &replicas[0].status), (1, "2", &json!({"ready": true})));
}

async fn only_an_incompatible_schema_is_refused(bed: Bed) {
    assert_eq!(bed.store.migrate().await, Ok(Migrated { from: 2, to: 2 }));
    bed.sql("UPDATE schema_version SET version = 9").await;
    assert_eq!((bed.store.check_schema().await, bed.store.migrate().await), (Ok(9), Ok(Migrated { from: 9, to: 9 })));
    bed.sql("UPDATE schema_version SET oldest_binary = 8").await;
    let refusal = bed.store.migrate().await.unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "the database's schema (version 9) needs a tagward built for version 8 or later, and this one is built for \
         version 2: upgrade tagward"
    );
    assert_eq!((bed.store.check_schema().await, bed.store.poll(None).await), (Err(refusal.clone()), Err(refusal)));
}
