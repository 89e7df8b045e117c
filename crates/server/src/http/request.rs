//! A request whose key has been accepted, and the reading of its parts.

use std::{fmt::Display, str::FromStr, sync::Arc};

use axum::{
    body::Body,
    extract::Query,
    http::{HeaderMap, header, request::Parts},
};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use tagward_core::Name;
use tagward_store::Key;

use crate::{
    admin::Source,
    body::{self, Received},
    error::{AccessError, Error, RequestError, Result},
    key_check::require_cluster,
    settings::LimitSettings,
    state::AppState,
};

/// A body up to this size is parsed on the request's own thread.
const SMALL_BODY: usize = 128 << 10;

/// The secret in the `Authorization` header, unless there are several such headers.
pub(super) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let mut all = headers.get_all(header::AUTHORIZATION).iter();
    let (scheme, key) = all.next().filter(|_| all.next().is_none())?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}

pub(crate) struct ApiRequest {
    pub(super) state: Arc<AppState>,
    pub(super) key: Arc<Key>,
    pub(super) parts: Parts,
    /// The parameters of the route's path by name, still percent-encoded.
    pub(super) parameters: Vec<(String, String)>,
    pub(super) body: Body,
}

impl ApiRequest {
    pub(super) fn parameter<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        let found = self.parameters.iter().find(|(key, _)| key == name);
        let (_, encoded) = found.ok_or_else(|| Error::internal("no such parameter"))?;
        let text = percent_decode_str(encoded).decode_utf8().map_err(|_| Error::malformed(name, "it is not UTF-8"))?;
        text.parse().map_err(|error| Error::malformed(name, error))
    }

    /// The path's cluster, which the key must cover.
    pub(super) fn cluster(&self) -> Result<Name> {
        let cluster = self.parameter("cluster")?;
        Ok(require_cluster(&self.key, &cluster).map(|()| cluster)?)
    }

    /// Fails with `why` if the key is limited to some clusters.
    pub(super) fn require_all_clusters(&self, why: &'static str) -> Result<(), AccessError> {
        if self.key.clusters.is_empty() { Ok(()) } else { Err(AccessError::Forbidden(why)) }
    }

    pub(super) fn query<T: DeserializeOwned>(&self) -> Result<T> {
        let Query(query) =
            Query::try_from_uri(&self.parts.uri).map_err(|it| RequestError::Malformed(it.body_text()))?;
        Ok(query)
    }

    /// The body, as a JSON object within `limits.request_bytes`.
    pub(super) async fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        body::parse(&self.state.request_bodies.read(std::mem::take(&mut self.body)).await?.bytes)
    }

    /// Reads a body that holds a list. A large one is parsed on another thread, and only after `count` has checked the
    /// number of its items, since parsed items take far more memory than their text.
    pub(super) async fn json_list<T: Send + 'static>(
        &mut self,
        count: fn(&LimitSettings, &[u8]) -> Result<()>,
        parse: fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let received = self.state.request_bodies.read(std::mem::take(&mut self.body)).await?;
        let (bytes, settings) = (received.bytes.clone(), self.state.resources.settings.clone());
        let small = bytes.len() <= SMALL_BODY;
        let read = move || if small { Ok(()) } else { count(&settings.limits, &bytes) }.and_then(|()| parse(&bytes));
        self.state.resources.waiting.compute(small, read).await?
    }

    /// The body, as a policy document for `cluster`. Keep the second result while the document is in use: it holds the
    /// body's share of the memory for policies.
    pub(super) async fn policy(&mut self, cluster: &Name) -> Result<(Source, Received)> {
        let received = self.state.policy_bodies.read(std::mem::take(&mut self.body)).await?;
        let limits = self.state.resources.settings.limits.for_policies();
        Ok((Source::read(received.bytes.clone(), cluster, limits).await?, received))
    }
}
