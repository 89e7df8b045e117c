//! A request whose key has been accepted, and the reading of its parts.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{FromRequestParts, Query, RawPathParams, Request},
    http::{HeaderMap, header, request::Parts},
};
use serde::de::DeserializeOwned;
use tagward_api::{Code, Problem};
use tagward_core::{Name, Quoted};
use tagward_store::{Key, KeyHash, KeyRole};

use super::body;
use crate::{problems, service::Service};

/// How long a request waits for a replica that is starting, or for news of a key that was made a moment ago.
const PATIENCE: Duration = Duration::from_secs(1);

/// The kind of key that a route takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Gateway,
    Admin,
}

impl Access {
    const fn role(self) -> KeyRole {
        match self {
            Self::Gateway => KeyRole::Gateway,
            Self::Admin => KeyRole::Admin,
        }
    }

    pub(crate) const fn as_str(self) -> &'static str {
        self.role().as_str()
    }
}

pub(crate) struct Call {
    pub(crate) service: Arc<Service>,
    pub(crate) key: Arc<Key>,
    pub(crate) parts: Parts,
    body: Body,
}

fn presented(headers: &HeaderMap) -> Option<&str> {
    let mut all = headers.get_all(header::AUTHORIZATION).iter();
    let (scheme, key) = all.next().filter(|_| all.next().is_none())?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}

pub(super) fn shows_key(service: &Service, headers: &HeaderMap) -> bool {
    presented(headers).is_some_and(|key| service.keys.get(&KeyHash::of(key)).is_some())
}

impl Call {
    pub(super) async fn admit(service: Arc<Service>, request: Request, access: Access) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let invalid = |detail| Problem::new(Code::InvalidKey, detail);
        let secret = presented(&parts.headers).ok_or_else(|| invalid("send the header `Authorization: Bearer KEY`"))?;
        let (link, hash) = (&service.link, KeyHash::of(secret));
        if !link.is_loaded() && !Box::pin(link.wait_for(PATIENCE, |_| link.is_loaded())).await {
            return Err(Problem::new(Code::NotReady, "this replica has not loaded its keys and policies yet"));
        }
        let mut key = service.keys.get(&hash);
        let administers = access == Access::Admin && key.as_ref().is_some_and(|key| key.role == KeyRole::Admin);
        if key.is_none() && secret.starts_with("tw_") && link.is_online() || administers && !link.is_online() {
            Box::pin(link.catch_up(PATIENCE)).await;
            key = service.keys.get(&hash);
        }
        let key = key.ok_or_else(|| invalid("the key is unknown, expired or revoked"))?;
        if key.role != access.role() {
            let detail = format!("this route needs a key of the role {}, not {}", access.as_str(), key.role.as_str());
            return Err(Problem::new(Code::Forbidden, detail));
        }
        // Without the database, an administrator's key cannot be told from one that was revoked.
        if access == Access::Admin && !link.is_online() {
            return Err(Problem::new(Code::StoreUnavailable, link.status().error.unwrap_or_default()));
        }
        Ok(Self { service, key, parts, body })
    }

    /// A parameter of the route's path.
    pub(crate) async fn parameter<T: std::str::FromStr<Err: std::fmt::Display>>(
        &mut self,
        name: &str,
    ) -> Result<T, Problem> {
        let all = RawPathParams::from_request_parts(&mut self.parts, &()).await;
        let all = all.map_err(|error| problems::malformed("the path", error))?;
        let (_, text) =
            all.iter().find(|(key, _)| *key == name).ok_or_else(|| problems::internal("no such parameter"))?;
        text.parse().map_err(|error| problems::malformed(name, error))
    }

    /// The path's cluster, which the key must cover.
    pub(crate) async fn cluster(&mut self) -> Result<Name, Problem> {
        let cluster = self.parameter("cluster").await?;
        self.require_cluster(&cluster)?;
        Ok(cluster)
    }

    pub(crate) fn require_cluster(&self, cluster: &Name) -> Result<(), Problem> {
        let detail = || format!("the key is not for the cluster {}", Quoted(cluster.as_str()));
        if self.key.covers(cluster) { Ok(()) } else { Err(Problem::new(Code::Forbidden, detail())) }
    }

    pub(crate) fn query<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        Query::try_from_uri(&self.parts.uri)
            .map(|Query(query)| query)
            .map_err(|error| Problem::new(Code::Malformed, error.body_text()))
    }

    /// The body, as a JSON object within `limits.request_bytes`.
    pub(crate) async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Problem> {
        let (body, service) = (self.take_body(), &self.service);
        body::parse(&service.request_bodies.receive(body, service.settings.http.body_timeout).await?.bytes)
    }

    pub(crate) fn take_body(&mut self) -> Body {
        std::mem::take(&mut self.body)
    }
}
