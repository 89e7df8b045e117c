//! Typed calls to the service's routes for gateways.

use std::sync::Arc;

use reqwest::Method;
use tagward_api::{
    AskPermissions, Authorize, AuthorizeBatch, AuthorizeRequest, Code, ListedSession, OpenSession, SessionInfo,
    SessionPage, SessionQuery,
};
use tagward_core::{Moment, Name, Operation, Rights, Scope};

use crate::{
    Error, Events, Ruling,
    transport::{Retry, Transport, bearer},
    wire::{self, Lenient},
};

/// A client of the service's HTTP interface. Clones share their connections.
///
/// Each call has one time limit. Within it, the call tries the next URL when a replica is down, slow or not ready. A
/// call that carries a password or opens a session is retried only if it is certain that it had no effect.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use tagward_client::*;
/// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
/// let session = client.open_session(&OpenSession::with_password("brewery".parse()?, "op1", "password")).await?;
/// let ruling = client.authorize(&Authorize::new(&session.id, Operation::Write, "uns/kettle".parse()?)).await;
/// assert!(ruling.allows());
/// client.close_session(&session.id).await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Client(pub(crate) Arc<Transport>);

impl Client {
    /// Uses another key from now on, as after a rotation. Sessions belong to the key's name, so they stay open.
    pub fn set_key(&self, key: &str) -> Result<(), Error> {
        bearer(key).map(|header| self.0.key.store(header.into()))
    }

    /// Signs a user in, or opens an anonymous session.
    pub async fn open_session(&self, request: &OpenSession) -> Result<SessionInfo, Error> {
        Ok(self.open_timed(request).await?.0.0)
    }

    pub(crate) async fn open_timed(&self, request: &OpenSession) -> Result<(Lenient<SessionInfo>, Moment), Error> {
        self.0.call((Method::POST, &["sessions"]), Retry::IfNotExecuted, |http| http.json(request)).await
    }

    /// A session's user, groups and roles.
    pub async fn session(&self, id: &str) -> Result<SessionInfo, Error> {
        Ok(self.session_timed(id).await?.0.0)
    }

    pub(crate) async fn session_timed(&self, id: &str) -> Result<(Lenient<SessionInfo>, Moment), Error> {
        self.0.call((Method::GET, &["sessions", id]), Retry::Always, |http| http).await
    }

    /// Makes the service look up the user's groups in the directory now.
    pub async fn refresh_session(&self, id: &str) -> Result<SessionInfo, Error> {
        Ok(self.refresh_timed(id).await?.0.0)
    }

    pub(crate) async fn refresh_timed(&self, id: &str) -> Result<(Lenient<SessionInfo>, Moment), Error> {
        self.0.call((Method::POST, &["sessions", id, "refresh"]), Retry::Always, |http| http).await
    }

    /// Closes a session. It is not an error if the session is already closed.
    pub async fn close_session(&self, id: &str) -> Result<(), Error> {
        match self.0.call::<()>((Method::DELETE, &["sessions", id]), Retry::Always, |http| http).await {
            Err(error) if error.code() != Some(Code::UnknownSession) => Err(error),
            _ => Ok(()),
        }
    }

    /// Lists the open sessions that belong to this key's name, in one cluster or in all.
    pub async fn sessions(&self, cluster: Option<&Name>) -> Result<Vec<ListedSession>, Error> {
        let (mut query, mut all) = (SessionQuery::default(), Vec::new());
        query.cluster = cluster.cloned();
        loop {
            let page = self.0.call((Method::GET, &["sessions"]), Retry::Always, |http| http.query(&query));
            let (SessionPage { sessions, next }, _) = page.await?;
            all.extend(sessions);
            let Some(next) = next else { return Ok(all) };
            query.after = Some(next);
        }
    }

    /// Asks for one decision, with or without a signature.
    pub async fn authorize(&self, request: &Authorize) -> Ruling {
        self.ask(request, request.signature.is_some() || request.verifier.is_some()).await
    }

    /// The same, with a write's value and its signatures' meaning for the audit trail.
    ///
    /// A service of version 0.1.0 knows neither, and refuses a request that has them.
    pub async fn authorize_request(&self, request: &AuthorizeRequest) -> Ruling {
        self.ask(request, request.signature.is_some() || request.verifier.is_some()).await
    }

    async fn ask(&self, request: &(impl serde::Serialize + Sync), signed: bool) -> Ruling {
        let retry = if signed { Retry::IfNotExecuted } else { Retry::Always };
        match self.0.call((Method::POST, &["authorize"]), retry, |http| http.json(request)).await {
            Ok((wire::Decision { answer, stamp, valid_for_ms, provenance }, sent)) => {
                let mut ruling = Ruling::answered(answer.into_reason(false), stamp, valid_for_ms, sent);
                ruling.provenance = provenance.into_iter().filter_map(wire::MaybeKnown::known).collect();
                ruling
            }
            Err(error) => Ruling::refused(Err(error)),
        }
    }

    /// Asks for one operation on many scopes. There is always one ruling for each scope, in the same order.
    pub async fn authorize_batch(&self, session: &str, operation: Operation, scopes: &[Scope]) -> Vec<Ruling> {
        let request = AuthorizeBatch { session: session.to_owned(), operation, scopes: scopes.iter().collect() };
        let answer = self.0.call((Method::POST, &["authorize", "batch"]), Retry::Always, |http| http.json(&request));
        match answer.await.and_then(|(batch, sent)| Ok((check_length(batch, scopes)?, sent))) {
            Ok((wire::Batch::<wire::Answer> { stamp, valid_for_ms, refusal, results }, sent)) => results
                .into_iter()
                .map(|answer| Ruling::answered(answer.into_reason(refusal.is_some()), stamp, valid_for_ms, sent))
                .collect(),
            Err(error) => vec![Ruling::refused(Err(error)); scopes.len()],
        }
    }

    /// The operations that the session may do at each scope, in order. After an error, treat all as refused.
    pub async fn permissions(&self, session: &str, scopes: &[Scope]) -> Result<Vec<Rights>, Error> {
        let request = AskPermissions { session: session.to_owned(), scopes: scopes.iter().collect() };
        let (batch, _) =
            self.0.call((Method::POST, &["permissions"]), Retry::Always, |http| http.json(&request)).await?;
        let wire::Batch::<wire::Permitted> { refusal, results, .. } = check_length(batch, scopes)?;
        Ok(results.into_iter().map(|it| if refusal.is_some() { Rights::default() } else { it.into_rights() }).collect())
    }

    /// Opens a cluster's event stream. If it ends, call this again: each stream begins with the current state.
    pub async fn events(&self, cluster: &Name) -> Result<Events, Error> {
        self.0.try_replicas(Retry::Always, |replica, timeout| Events::open(replica, cluster, timeout)).await
    }
}

fn check_length<T>(batch: wire::Batch<T>, scopes: &[Scope]) -> Result<wire::Batch<T>, Error> {
    let (given, asked) = (batch.results.len(), scopes.len());
    if given == asked {
        Ok(batch)
    } else {
        Err(Error::bad_answer(format!("there are {given} results for {asked} scopes")))
    }
}
