//! Sessions, memberships and the change feed.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use tagward_core::{AccountId, Channel, Identity};
use tagward_store::{Error, KeyRole, Membership, NewKey, NewSession, SessionFilter, Store, Token};

use crate::bed::{Bed, HOUR, name};

on_each_database!(
    an_id_is_not_used_again_too_soon,
    idle_sessions_expire,
    sessions_are_listed_and_closed_with_their_key,
    the_higher_membership_is_kept,
    the_feed_misses_no_concurrent_close,
);

const LONG_AGO: &str = "'2000-01-01T00:00:00.000Z'";

fn membership(user: &str, version: u64) -> Membership {
    let groups = vec!["operators".parse::<tagward_core::GroupName>().unwrap().into()];
    let identity = Identity { account: AccountId::new(user), user: name(user), groups };
    Membership { version, identity, disabled: false, resolved: json!({"by": "a"}), age: HOUR }
}

async fn open(store: &Store, key: &str, id: &str, user: Option<&str>) -> Result<NewSession, Error> {
    let session = NewSession {
        key_name: name(key),
        id: id.into(),
        token: Token::random().unwrap(),
        cluster: name("Plant"),
        channel: Channel { zones: vec![name("Room")], ..Channel::default() },
        membership: user.map(|user| membership(user, 1)),
    };
    store.open_session(&session, HOUR).await.map(|()| session)
}

async fn an_id_is_not_used_again_too_soon(bed: Bed) {
    let (store, key) = (&bed.store, name("GW"));
    let first = open(store, "gw", "s", Some("ann")).await.unwrap();
    assert_eq!(store.open_session(&first, HOUR).await, Ok(()), "the same opening can be repeated");
    let found = store.get_session(&key, "s", HOUR).await.unwrap().unwrap();
    assert_eq!((found.token, &found.channel), (first.token, &first.channel));
    assert_eq!(found.membership.unwrap().identity, membership("ann", 1).identity);
    assert!(matches!(open(store, "gw", "s", None).await, Err(Error::Conflict(_))));
    let other = open(store, "other", "s", None).await.unwrap();
    assert_eq!(store.get_session(&key, "\0", HOUR).await, Ok(None));

    let cursor = store.poll(None).await.unwrap().cursor;
    let closed = store.close_session(&key, "s", None).await.unwrap().unwrap();
    assert_eq!(
        (store.close_session(&key, "s", None).await, store.get_session(&key, "s", HOUR).await),
        (Ok(None), Ok(None))
    );
    assert!(matches!(open(store, "gw", "s", None).await, Err(Error::Conflict(_))));
    bed.sql(&format!("UPDATE sessions SET closed_at = {LONG_AGO} WHERE closed_at IS NOT NULL")).await;
    assert!(matches!(store.open_session(&first, HOUR).await, Err(Error::Conflict(_))), "a close is final");
    let second = open(store, "gw", "s", None).await.unwrap();
    assert_eq!(store.poll(Some(cursor)).await.unwrap().closed, [closed]);
    let still_open: HashSet<_> = store.poll(None).await.unwrap().opened.iter().map(|it| it.token).collect();
    assert_eq!(still_open, [other.token, second.token].into());

    bed.sql(&format!("UPDATE changes SET at = {LONG_AGO}; UPDATE memberships SET resolved_at = {LONG_AGO}")).await;
    store.prune_sessions(HOUR).await.unwrap();
    assert_eq!((bed.sql("SELECT id FROM sessions").await, bed.sql("SELECT account FROM memberships").await), (2, 0));
    let changes = store.poll(Some(cursor)).await.unwrap();
    assert!(changes.reset && !store.poll(Some(changes.cursor)).await.unwrap().reset);
}

async fn idle_sessions_expire(bed: Bed) {
    let (store, key) = (&bed.store, name("gw"));
    let busy = open(store, "gw", "busy", None).await.unwrap();
    let idle = open(store, "gw", "idle", None).await.unwrap();
    let reused = open(store, "gw", "reused", None).await.unwrap();
    let cursor = store.poll(None).await.unwrap().cursor;
    bed.sql(&format!("UPDATE sessions SET seen_at = {LONG_AGO}")).await;
    store.touch_sessions(&[busy.token]).await.unwrap();
    assert_eq!(store.get_session(&key, "idle", HOUR).await, Ok(None));
    open(store, "gw", "reused", None).await.unwrap();
    let expired = store.expire_idle_sessions(HOUR).await.unwrap();
    assert_eq!(expired.iter().map(|session| session.token).collect::<Vec<_>>(), [idle.token]);
    store.touch_sessions(&[idle.token]).await.unwrap();
    assert_eq!(store.count_sessions(&SessionFilter::default(), HOUR).await, Ok(2));
    let closed: HashSet<_> =
        store.poll(Some(cursor)).await.unwrap().closed.iter().map(|session| session.token).collect();
    assert_eq!(closed, [idle.token, reused.token].into());
}

async fn sessions_are_listed_and_closed_with_their_key(bed: Bed) {
    let store = &bed.store;
    store.create_key(&NewKey::new(name("a"), KeyRole::Gateway), None).await.unwrap();
    for (key, id, user) in [("b", "3", Some("Ann")), ("a", "2", None), ("a", "1", Some("Ann"))] {
        open(store, key, id, user).await.unwrap();
    }
    let all = SessionFilter::default;
    for (filter, limit, expected) in [
        (all(), 2, "12"),
        (SessionFilter { after: Some((name("a"), "2".into())), ..all() }, 9, "3"),
        (SessionFilter { key_name: Some(name("A")), ..all() }, 9, "12"),
        (SessionFilter { user: Some(name("ANN")), clusters: Some(vec![name("x"), name("plant")]), ..all() }, 9, "13"),
        (SessionFilter { clusters: Some(vec![]), ..all() }, 9, ""),
    ] {
        let listed = store.list_sessions(&filter, HOUR, limit).await.unwrap();
        assert_eq!(listed.into_iter().map(|session| session.id).collect::<String>(), expected);
    }
    store.rotate_key(&name("a"), Duration::ZERO, None).await.unwrap();
    assert_eq!(store.revoke_key(&name("a"), None).await, Ok(2));
    assert_eq!(store.count_sessions(&all(), HOUR).await, Ok(1));
    bed.sql("DELETE FROM memberships").await;
    assert!(store.get_session(&name("b"), "3", HOUR).await.is_err(), "it must not turn anonymous");
}

async fn the_higher_membership_is_kept(bed: Bed) {
    let store = &bed.store;
    let cursor = store.poll(None).await.unwrap().cursor;
    store
        .put_memberships(&[membership("ann", 2), Membership { disabled: true, ..membership("ann", 5) }])
        .await
        .unwrap();
    let changes = store.poll(Some(cursor)).await.unwrap();
    let stored = &changes.memberships[0];
    assert!(stored.version == 5 && stored.disabled && stored.age >= HOUR && stored.age < 2 * HOUR);
    store.put_memberships(&[membership("ann", 4)]).await.unwrap();
    open(store, "gw", "s", Some("ann")).await.unwrap();
    assert_eq!(store.poll(Some(changes.cursor)).await.unwrap().memberships, []);
    bed.sql("UPDATE memberships SET resolved_at = '2999-01-01T00:00:00.000Z'").await;
    let stored = store.memberships(&[AccountId::new("ann")]).await.unwrap().remove(0);
    assert!(stored.version == 5 && stored.age > 100_000 * HOUR, "a clock that stepped back gives no freshness");
}

async fn the_feed_misses_no_concurrent_close(bed: Bed) {
    let (store, key) = (&bed.store, name("gw"));
    let ids: Vec<_> = (0..24).map(|id| id.to_string()).collect();
    for opened in join_all(ids.iter().map(|id| open(store, "gw", id, None))).await {
        opened.unwrap();
    }
    let mut cursor = store.poll(None).await.unwrap().cursor;
    let closing = join_all(ids.chunks(6).map(|ids| async {
        for id in &*ids {
            store.close_session(&key, id, None).await.unwrap();
        }
    }));
    let following = async {
        let mut seen = Vec::new();
        loop {
            let done = store.count_sessions(&SessionFilter::default(), HOUR).await == Ok(0);
            let changes = store.poll(Some(cursor)).await.unwrap();
            seen.extend(changes.closed.into_iter().map(|session| session.id.parse::<u32>().unwrap()));
            cursor = changes.cursor;
            if done {
                seen.sort();
                return seen;
            }
        }
    };
    assert_eq!(tokio::join!(closing, following).1, (0..24).collect::<Vec<_>>());
}
