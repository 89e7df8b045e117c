//! The opens, closes and refreshed groups that this replica has not written to the store yet.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use tagward_core::AccountId;
use tagward_store::{SessionRef, Token};
use tokio::sync::Notify;

use super::{account::Account, session::Session};
use crate::concurrency::lock;

const ABANDONED_AT_ONCE: usize = 2000;

#[derive(Debug, Default)]
pub(crate) struct PendingWrites {
    opens: Mutex<HashMap<Token, Arc<Session>>>,
    closes: Mutex<HashMap<Token, SessionRef>>,
    /// Openings that were refused after a write whose outcome is unknown.
    abandoned: Mutex<HashMap<Token, SessionRef>>,
    accounts: Mutex<HashMap<AccountId, Arc<Account>>>,
    account_added: Notify,
}

impl PendingWrites {
    pub(super) fn add_open(&self, session: &Arc<Session>) {
        lock(&self.opens).insert(session.token, Arc::clone(session));
    }

    pub(super) fn add_close(&self, session: SessionRef) {
        lock(&self.closes).insert(session.token, session);
    }

    pub(super) fn add_abandoned(&self, session: SessionRef) {
        lock(&self.abandoned).insert(session.token, session);
    }

    pub(super) fn add_account(&self, account: &Arc<Account>) {
        lock(&self.accounts).insert(account.latest().identity.account.clone(), Arc::clone(account));
        self.account_added.notify_one();
    }

    pub(super) async fn until_account_added(&self) {
        self.account_added.notified().await;
    }

    pub(super) fn has_open(&self, token: Token) -> bool {
        lock(&self.opens).contains_key(&token)
    }

    /// Whether the session's open or its close is pending.
    pub(super) fn contains(&self, token: Token) -> bool {
        self.has_open(token) || lock(&self.closes).contains_key(&token)
    }

    pub(super) fn opens(&self) -> Vec<Arc<Session>> {
        lock(&self.opens).values().cloned().collect()
    }

    pub(super) fn closes(&self) -> Vec<SessionRef> {
        lock(&self.closes).values().cloned().collect()
    }

    pub(super) fn has_abandoned(&self) -> bool {
        !lock(&self.abandoned).is_empty()
    }

    /// As many of them as go with one write.
    pub(super) fn abandoned(&self) -> Vec<SessionRef> {
        lock(&self.abandoned).values().take(ABANDONED_AT_ONCE).cloned().collect()
    }

    pub(super) fn abandoned_written(&self, token: Token) {
        lock(&self.abandoned).remove(&token);
    }

    pub(super) fn take_accounts(&self) -> Vec<Arc<Account>> {
        std::mem::take(&mut *lock(&self.accounts)).into_values().collect()
    }

    pub(super) fn open_written(&self, token: Token) {
        lock(&self.opens).remove(&token);
    }

    pub(super) fn close_written(&self, token: Token) {
        lock(&self.closes).remove(&token);
    }
}
