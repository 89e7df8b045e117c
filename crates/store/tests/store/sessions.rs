//! Sessions, memberships and the change feed.

use std::{collections::HashSet, slice, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use tagward_core::{AccountId, Channel, Identity};
use tagward_store::{
    Claim, ClaimWrites, Error, KeyRole, Membership, NewKey, NewSession, SessionFilter, SessionRef, SessionWrites,
    Store, Token, UserSelector,
};
use tagward_testbed::Proxy;

use crate::bed::{Bed, HOUR, name};

on_each_database!(
    an_id_is_not_used_again_too_soon,
    many_sessions_are_written_together_and_a_close_is_final_in_any_order,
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
    write_open(store, &session).await.map(|()| session)
}

async fn write_open(store: &Store, session: &NewSession) -> Result<(), Error> {
    let open =
        store.write_sessions(&SessionWrites { opens: vec![session.clone()], ..Default::default() }, HOUR).await?;
    if open.contains(&session.token) { Ok(()) } else { Err(Error::Conflict("the id is taken".into())) }
}

async fn many_sessions_are_written_together_and_a_close_is_final_in_any_order(bed: Bed) {
    let store = &bed.store;
    let session = |id: &str| NewSession {
        key_name: name("gw"),
        id: id.into(),
        token: Token::random().unwrap(),
        cluster: name("plant"),
        channel: Channel { application: Some(id.into()), ..Channel::default() },
        membership: Some(membership(id, 1)),
    };
    let reference = |it: &NewSession| SessionRef { key_name: name("gw"), id: it.id.clone(), token: it.token };
    let write = async |closes: &[&NewSession], abandoned: &[&NewSession], opens: &[NewSession]| {
        let [closes, abandoned] = [closes, abandoned].map(|all| all.iter().copied().map(reference).collect());
        store.write_sessions(&SessionWrites { closes, abandoned, opens: opens.to_vec() }, HOUR).await.unwrap()
    };
    let odd = ["'; DROP TABLE sessions; --", r"\'\", "$1 $$ ?", "Öl 工場"];
    let mut crowd: Vec<_> =
        odd.map(String::from).into_iter().chain((0..700).map(|n| n.to_string())).map(|id| session(&id)).collect();
    let tokens: HashSet<_> = crowd.iter().map(|it| it.token).collect();
    crowd.push(session("7"));
    assert_eq!(write(&[], &[], &crowd).await, tokens, "the first of two with one id wins");
    let ids = Vec::from_iter(crowd.iter().map(|it| (name("GW"), it.id.clone())).chain([(name("gw"), "none".into())]));
    let found: Vec<_> = store.get_sessions(&ids, HOUR).await.unwrap().into_iter().map(Result::unwrap).collect();
    assert!(crowd.iter().zip(&found).all(|(opened, found)| found.as_ref().unwrap().channel == opened.channel));
    assert_eq!(found.last(), Some(&None));

    let (late_closed, late_abandoned, again) = (session("a"), session("b"), session("0"));
    let opened =
        write(&[&late_closed, &crowd[0], &crowd[0]], &[&late_abandoned, &crowd[4]], slice::from_ref(&again)).await;
    assert_eq!(opened, [again.token].into(), "an abandoned id is free at once");
    assert_eq!(write(&[], &[], &[late_closed, late_abandoned, session(odd[0])]).await, [].into());
    assert_eq!(write(&[&crowd[4]], &[], &[session("b")]).await.len(), 1);
    assert_eq!(store.get_session(&name("gw"), "0", HOUR).await.unwrap().unwrap().token, again.token);
}

async fn an_id_is_not_used_again_too_soon(bed: Bed) {
    let (store, key) = (&bed.store, name("GW"));
    let first = open(store, "gw", "s", Some("ann")).await.unwrap();
    assert_eq!(write_open(store, &first).await, Ok(()), "the same opening can be repeated");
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
    assert!(matches!(write_open(store, &first).await, Err(Error::Conflict(_))), "a close is final");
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

#[tokio::test]
async fn each_step_of_a_sign_in_is_one_round_trip() {
    let database = crate::bed::migrated();
    let link = Proxy::start(database.port());
    let store = crate::bed::open(&database.url_via(link.port()));
    let session = open(&store, "gw", "first", None).await.unwrap();
    let claim = Claim { id: Token::random().unwrap(), account: "ann".into(), key_name: name("gw") };
    let before = link.round_trips();
    store.find_users(&[UserSelector::Name(name("ann"))]).await.unwrap();
    store.write_claims(&ClaimWrites { wanted: vec![claim], ..Default::default() }, 5, HOUR).await.unwrap();
    open(&store, "gw", "second", Some("ann")).await.unwrap();
    store.get_session(&session.key_name, "second", HOUR).await.unwrap().unwrap();
    assert_eq!(link.round_trips() - before, 4);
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
