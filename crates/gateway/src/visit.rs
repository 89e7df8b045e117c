//! One user's stay on one OPC UA session. Every question to tagward is put here.

use std::collections::{HashMap, HashSet};

use opcua::{server::node_manager::RequestContext, sync::Mutex, types::StatusCode};
use tagward_client::{Credentials, Monitored, Operation, Rights, Scope, SecurityMode, Session};

/// Dropping it closes its tagward session.
pub(crate) struct Visit {
    /// The activation that began it.
    pub(crate) context: RequestContext,
    /// None if it could not be opened. Everything is then refused.
    session: Option<Session>,
    items: Mutex<HashMap<u32, Monitored>>,
}

fn verdict(status_code: u32) -> Result<(), StatusCode> {
    if status_code == 0 { Ok(()) } else { Err(status_code.into()) }
}

impl Visit {
    pub(crate) fn new(context: RequestContext, session: Option<Session>) -> Self {
        Self { context, session, items: Mutex::default() }
    }

    /// For something that the client attempts: writes and refusals reach the audit trail.
    pub(crate) fn check(&self, operation: Operation, scope: &Scope, with: Option<&Scope>) -> Result<(), StatusCode> {
        let reason = match with {
            Some(with) => self.session()?.authorize_with(operation, scope, with),
            None => self.session()?.authorize(operation, scope),
        };
        verdict(reason.status_code())
    }

    /// For each sample of a monitored item. It is decided again when the stamp differs or its time has run out.
    pub(crate) fn check_item(&self, item: u32, operation: Operation, scope: &Scope) -> Result<(), StatusCode> {
        let mut items = self.items.lock();
        let item = items.entry(item).or_insert_with(|| Monitored::new(operation, scope.clone()));
        verdict(item.check(self.session()?).status_code())
    }

    pub(crate) fn forget_items_but(&self, live: &HashSet<u32>) {
        self.items.lock().retain(|item, _| live.contains(item));
    }

    /// Only the service can check credentials.
    pub(crate) async fn check_signed(
        &self,
        scope: &Scope,
        signature: Option<Credentials>,
        verifier: Option<Credentials>,
    ) -> Result<(), StatusCode> {
        let Some(signature) = signature else { return self.check(Operation::Write, scope, None) };
        verdict(self.session()?.authorize_signed(Operation::Write, scope, signature, verifier).await.status_code())
    }

    /// For filtering and greying out, which are no attempts and leave no record.
    pub(crate) fn rights(&self, scope: &Scope) -> Rights {
        self.session().map(|session| session.permissions(scope)).unwrap_or_default()
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.session().is_ok_and(|session| session.channel().security_mode == SecurityMode::SignAndEncrypt)
    }

    fn session(&self) -> Result<&Session, StatusCode> {
        self.session.as_ref().ok_or(StatusCode::BadSessionIdInvalid)
    }
}
