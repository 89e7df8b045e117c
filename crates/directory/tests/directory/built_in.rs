//! The built-in directory, behind the same interface.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, pending, ready};
use secrecy::ExposeSecret;
use tagward_core::{AccountId, Name};
use tagward_directory::{BuiltInSettings, Directory, Refreshed, SourceResult, StoredUser, UserSource, hash_password};
use tagward_testbed::PASSWORD;

use crate::both_flavors::*;

#[derive(Default)]
struct Users(Mutex<Vec<StoredUser>>);

impl Users {
    fn first(&self, wanted: impl Fn(&StoredUser) -> bool) -> BoxFuture<'_, SourceResult<Option<StoredUser>>> {
        ready(Ok(self.0.lock().unwrap().iter().find(|user| wanted(user)).cloned())).boxed()
    }
}

impl UserSource for Users {
    fn by_name<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        match name.as_str() {
            "failing" => ready(Err("the database\nis down".into())).boxed(),
            "hanging" => pending().boxed(),
            _ => self.first(|user| user.name == *name),
        }
    }

    fn by_id<'a>(&'a self, id: &'a AccountId) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        self.first(|user| user.id == *id)
    }

    fn list(&self) -> BoxFuture<'_, SourceResult<Vec<StoredUser>>> {
        ready(Ok(self.0.lock().unwrap().clone())).boxed()
    }
}

fn with_alice(adjust: impl FnOnce(&mut BuiltInSettings)) -> (Arc<Users>, Directory) {
    let users = Arc::new(Users(Mutex::new(vec![StoredUser {
        id: AccountId::new("1"),
        name: "Alice".parse::<Name>().unwrap(),
        password_hash: hash_password(&PASSWORD.into()).unwrap(),
        groups: vec![group("operators"), group("plant")],
    }])));
    let mut settings = BuiltInSettings::default();
    adjust(&mut settings);
    (users.clone(), Directory::built_in(users, &settings))
}

#[tokio::test]
async fn signs_in_and_refuses() {
    let (_, directory) = with_alice(|_| {});
    let alice = sign_in(&directory, "ALICE").await;
    assert_eq!((alice.user.as_str(), short_names(&alice)), ("Alice", vec!["operators", "plant"]));
    for (user, password) in [("alice", "wrong"), ("alice", ""), ("bob", PASSWORD), ("", PASSWORD)] {
        assert!(is_refused(&directory, user, password).await);
    }
    assert_eq!(directory.lookup().verify_decoy(&PASSWORD.into()).await, Ok(()));
    assert_eq!(members(&directory, "Plant").await, ["Alice"]);
    assert!(members(&directory, "admins").await.is_empty());
    assert!(!format!("{:?}", find(&directory, "alice").await).contains("argon2"));
}

#[tokio::test]
async fn a_re_created_account_does_not_take_over() {
    let (users, directory) = with_alice(|_| {});
    let alice = sign_in(&directory, "alice").await;
    users.0.lock().unwrap()[0].id = AccountId::new("2");
    assert!(matches!(refresh(&directory, &alice).await, Refreshed::Gone));
}

#[tokio::test]
async fn trouble_is_an_error_that_names_it() {
    let error = async |directory, user| try_sign_in(directory, user, PASSWORD).await.unwrap_err().to_string();
    let (_, hasty) = with_alice(|settings| settings.timeout = Duration::from_millis(1));
    assert!(error(&hasty, "hanging").await.ends_with("cannot read the stored users: no answer in time"));
    assert!(error(&hasty, "failing").await.ends_with("cannot read the stored users: the database is down"));

    let (users, narrow) = with_alice(|settings| settings.max_groups = 1);
    assert!(error(&narrow, "alice").await.ends_with("more than 1 groups (limits.max_groups)"));
    users.0.lock().unwrap()[0].password_hash = "plain".into();
    assert!(error(&narrow, "alice").await.ends_with("stored password hash is damaged: add the user again"));
}

#[test]
fn hashes_are_salted_argon2id() {
    let [one, other] = [(); 2].map(|()| hash_password(&PASSWORD.into()).unwrap());
    assert!(one.expose_secret().starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
    assert_ne!(one.expose_secret(), other.expose_secret());
    assert_eq!(
        hash_password(&"".into()).unwrap_err().to_string(),
        "a password must be 1 to 1,024 bytes long, with no NUL"
    );
}
