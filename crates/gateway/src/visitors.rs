//! Keeps a tagward session for each OPC UA session, from its activation to its end or its next user.
//!
//! The stack shows the password to one hook and the client's application to the next. So the first proves the password
//! with a session that it closes at once, and the second opens the one that stays.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use opcua::{server::node_manager::RequestContext, sync::Mutex, types::StatusCode};
use tagward_client::{Channel, Code, Credentials, Mirror, Name, OpenSession, Session};
use tokio::{sync::watch, task};

use crate::{endpoint::with_application, visit::Visit};

/// When the password of an activation that broke off between the two hooks is forgotten.
const ABANDONED: Duration = Duration::from_secs(5);

pub(crate) struct Visitors {
    mirror: Mirror,
    /// Both hooks run in the task of the connection, one after the other. No other request does.
    expected: Mutex<HashMap<task::Id, (OpenSession, Instant)>>,
    /// By the number of the OPC UA session. Each is empty until tagward has answered.
    visits: Mutex<HashMap<u32, watch::Receiver<Option<Arc<Visit>>>>>,
}

impl Visitors {
    pub(crate) fn new(mirror: Mirror) -> Self {
        Self { mirror, expected: Mutex::default(), visits: Mutex::default() }
    }

    /// The first half of an activation. Gives the account's own name.
    pub(crate) async fn admit(&self, user: Option<Credentials>, channel: Channel) -> Result<Option<Name>, StatusCode> {
        let mut request = OpenSession::anonymous(self.mirror.cluster().clone());
        (request.user, request.password) = user.map(|given| (given.user, given.password)).unzip();
        request.channel = channel;
        let account = open(&self.mirror, request.clone()).await?.user();
        self.expected.lock().insert(task::id(), (request, Instant::now()));
        Ok(account)
    }

    /// The second half. Outside an activation it does nothing.
    pub(crate) fn arrive(&self, context: &RequestContext) {
        let Some((mut request, _)) = task::try_id().and_then(|task| self.expected.lock().remove(&task)) else { return };
        request.channel = with_application(request.channel, context);
        let (opened, visit) = watch::channel(None);
        // This ends the visit of the session's former user.
        self.visits.lock().insert(context.session_id, visit);
        let (mirror, context) = (self.mirror.clone(), context.clone());
        tokio::spawn(async move {
            let session = open(&mirror, request).await.ok();
            opened.send_replace(Some(Arc::new(Visit::new(context, session))));
        });
    }

    /// Who sent a request.
    pub(crate) async fn of(&self, context: &RequestContext) -> Result<Arc<Visit>, StatusCode> {
        let mut visit = self.visits.lock().get(&context.session_id).cloned().ok_or(StatusCode::BadSessionIdInvalid)?;
        let visit = visit.wait_for(Option::is_some).await.ok().and_then(|visit| visit.clone());
        // A request from just before a change of user does not get the new user's rights.
        visit.filter(|visit| visit.context.token == context.token).ok_or(StatusCode::BadUserAccessDenied)
    }

    /// The visits in progress. Those whose OPC UA session was closed, timed out or has another user end here.
    pub(crate) fn present(&self) -> Vec<Arc<Visit>> {
        self.expected.lock().retain(|_, (_, since)| since.elapsed() < ABANDONED);
        let mut present = Vec::new();
        self.visits.lock().retain(|_, visit| {
            let Some(visit) = visit.borrow().clone() else { return true };
            let session = visit.context.session.read();
            let lasts = session.is_activated() && session.user_token() == Some(&visit.context.token);
            present.extend(lasts.then(|| Arc::clone(&visit)));
            lasts
        });
        present
    }

    /// Ends every visit, and waits until the service knows.
    pub(crate) async fn dismiss(&self) -> Result<(), tagward_client::Error> {
        self.visits.lock().clear();
        self.mirror.flush().await
    }
}

async fn open(mirror: &Mirror, request: OpenSession) -> Result<Session, StatusCode> {
    mirror.open(request).await.map_err(|error| {
        tracing::warn!("a sign-in failed: {error}");
        match error.code() {
            Some(Code::InvalidCredentials) => StatusCode::BadUserAccessDenied,
            _ => StatusCode::BadResourceUnavailable,
        }
    })
}
