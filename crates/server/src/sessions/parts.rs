//! Builds the parts that deal with sessions.

use std::sync::Arc;

use super::{
    accounts::Accounts, authenticator::Authenticator, commits::SessionCommits, manager::SessionManager,
    opener::SessionOpener, pending::PendingWrites, table::SessionTable, writer::SessionWriter,
};
use crate::{policies::PolicyRegistry, resources::Resources};

/// A handle to each part.
#[derive(Clone)]
pub(crate) struct Sessions {
    pub(crate) table: Arc<SessionTable>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) authenticator: Arc<Authenticator>,
    pub(crate) opener: Arc<SessionOpener>,
    pub(crate) manager: Arc<SessionManager>,
    pub(crate) writer: Arc<SessionWriter>,
}

impl Sessions {
    pub(crate) fn new(from: &Resources, policies: &Arc<PolicyRegistry>) -> Self {
        let pending = Arc::new(PendingWrites::default());
        let table = Arc::new(SessionTable::new(pending.clone(), from.changes.clone()));
        let accounts = Arc::new(Accounts::new(from, pending.clone()));
        let authenticator = Arc::new(Authenticator::new(from));
        let manager = Arc::new(SessionManager::new(from, table.clone(), accounts.clone(), policies.clone()));
        let idle = from.settings.sessions.idle_expiry;
        let commits = Arc::new(SessionCommits::start(from.database.clone(), pending.clone(), idle));
        let writer = Arc::new(SessionWriter::new(from, table.clone(), pending, commits));
        let (signing_in, finding) = (authenticator.clone(), manager.clone());
        let opener = SessionOpener::new(from, table.clone(), accounts.clone(), signing_in, finding, writer.clone());
        Self { table, accounts, authenticator, opener: opener.into(), manager, writer }
    }
}
