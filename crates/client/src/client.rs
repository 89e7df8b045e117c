//! The service's gateway routes, typed.

use std::sync::Arc;

use reqwest::Method;
use tagward_api::{
    AskPermissions, Authorize, AuthorizeBatch, Batch, Code, Decision, ListedSession, OpenSession, Permitted,
    SessionInfo, SessionPage, SessionQuery,
};
use tagward_core::{Moment, Name, Operation, Rights, Scope};

use crate::{
    Builder, Error, Events, Ruling, builder,
    transport::{Repeat, Transport},
};

/// Asks the service. Clones share their connections.
///
/// Each call has one deadline, within which it moves on to the next URL when a replica is down, slow or not ready. A
/// call that carries a password, or opens a session, is repeated only where it surely came to nothing.
#[derive(Debug, Clone)]
pub struct Client(pub(crate) Arc<Transport>);

impl Client {
    /// A client of the replicas at these URLs, which shows a gateway's key.
    pub fn builder(urls: impl IntoIterator<Item: AsRef<str>>, key: &str) -> Builder {
        Builder::new(urls.into_iter().map(|url| url.as_ref().to_owned()).collect(), key)
    }

    /// Shows another key from now on, as after a rotation. Sessions belong to the key's name, and stay.
    pub fn set_key(&self, key: &str) -> Result<(), Error> {
        builder::bearer(key).map(|header| self.0.key.store(header.into()))
    }

    /// Signs a user in, or opens an anonymous session.
    pub async fn open_session(&self, request: &OpenSession) -> Result<SessionInfo, Error> {
        Ok(self.open_timed(request).await?.0)
    }

    pub(crate) async fn open_timed(&self, request: &OpenSession) -> Result<(SessionInfo, Moment), Error> {
        self.0.call((Method::POST, &["sessions"]), Repeat::IfUnheard, |http| http.json(request)).await
    }

    /// A session's user, groups and roles.
    pub async fn session(&self, id: &str) -> Result<SessionInfo, Error> {
        Ok(self.session_timed(id).await?.0)
    }

    pub(crate) async fn session_timed(&self, id: &str) -> Result<(SessionInfo, Moment), Error> {
        self.0.call((Method::GET, &["sessions", id]), Repeat::Freely, |http| http).await
    }

    /// Has the user's groups looked up now.
    pub async fn refresh_session(&self, id: &str) -> Result<SessionInfo, Error> {
        Ok(self.refresh_timed(id).await?.0)
    }

    pub(crate) async fn refresh_timed(&self, id: &str) -> Result<(SessionInfo, Moment), Error> {
        self.0.call((Method::POST, &["sessions", id, "refresh"]), Repeat::Freely, |http| http).await
    }

    /// Closes a session. One that is not open is no error.
    pub async fn close_session(&self, id: &str) -> Result<(), Error> {
        match self.0.call::<()>((Method::DELETE, &["sessions", id]), Repeat::Freely, |http| http).await {
            Err(error) if error.code() != Some(Code::UnknownSession) => Err(error),
            _ => Ok(()),
        }
    }

    /// Every open session of this key's name, in one cluster or in all.
    pub async fn sessions(&self, cluster: Option<&Name>) -> Result<Vec<ListedSession>, Error> {
        let (mut query, mut all) = (SessionQuery::default(), Vec::new());
        query.cluster = cluster.cloned();
        loop {
            let page = self.0.call((Method::GET, &["sessions"]), Repeat::Freely, |http| http.query(&query));
            let (SessionPage { sessions, next }, _) = page.await?;
            all.extend(sessions);
            let Some(next) = next else { return Ok(all) };
            query.after = Some(next);
        }
    }

    /// Asks one question, signed or not.
    pub async fn authorize(&self, request: &Authorize) -> Ruling {
        let signed = request.signature.is_some() || request.verifier.is_some();
        let repeat = if signed { Repeat::IfUnheard } else { Repeat::Freely };
        match self.0.call((Method::POST, &["authorize"]), repeat, |http| http.json(request)).await {
            Ok((Decision { answer, stamp, valid_for_ms, provenance }, sent)) => {
                let mut ruling = Ruling::answered(answer, stamp, valid_for_ms, sent);
                ruling.provenance = provenance;
                ruling
            }
            Err(error) => Ruling::refused(Err(error)),
        }
    }

    /// Asks about many scopes. There is always one ruling for each, in order.
    pub async fn authorize_batch(&self, session: &str, operation: Operation, scopes: &[Scope]) -> Vec<Ruling> {
        let request = AuthorizeBatch { session: session.to_owned(), operation, scopes: scopes.iter().collect() };
        let answer = self.0.call((Method::POST, &["authorize", "batch"]), Repeat::Freely, |http| http.json(&request));
        match answer.await.and_then(|(batch, sent)| Ok((whole(batch, scopes)?, sent))) {
            Ok((Batch { stamp, valid_for_ms, results, .. }, sent)) => {
                results.into_iter().map(|answer| Ruling::answered(answer, stamp, valid_for_ms, sent)).collect()
            }
            Err(error) => vec![Ruling::refused(Err(error)); scopes.len()],
        }
    }

    /// What the session may do at each scope, in order. After an error, show nothing as usable.
    pub async fn permissions(&self, session: &str, scopes: &[Scope]) -> Result<Vec<Rights>, Error> {
        let request = AskPermissions { session: session.to_owned(), scopes: scopes.iter().collect() };
        let (batch, _) =
            self.0.call((Method::POST, &["permissions"]), Repeat::Freely, |http| http.json(&request)).await?;
        Ok(whole::<Permitted>(batch, scopes)?
            .results
            .into_iter()
            .map(|it| it.operations.into_iter().collect())
            .collect())
    }

    /// Listens to a cluster's events. When they end, call it again: each stream begins with the present state.
    pub async fn events(&self, cluster: &Name) -> Result<Events, Error> {
        self.0.some_replica(Repeat::Freely, |replica, patience| Events::open(replica, cluster, patience)).await
    }
}

fn whole<T>(batch: Batch<T>, scopes: &[Scope]) -> Result<Batch<T>, Error> {
    let (given, asked) = (batch.results.len(), scopes.len());
    let cause = || format!("there are {given} results for {asked} scopes");
    if given == asked { Ok(batch) } else { Err(Error::Unreadable { origin: "the service".into(), cause: cause() }) }
}
