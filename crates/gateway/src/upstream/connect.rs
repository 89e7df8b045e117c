//! Connects to the upstream: finds its endpoint, opens a channel, and signs in.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use opcua::{
    core::comms::url::hostname_port_from_url,
    crypto::SecurityPolicy,
    types::{EndpointDescription, GetEndpointsRequest, GetEndpointsResponse},
};
use tokio::{net::TcpStream, time::timeout};

use super::{
    channel::Channel,
    endpoint::{Endpoint, Ticket, fault_of, policy_of},
    link::{FailOnDrop, Link},
    sign_in::SignIn,
};
use crate::{
    metrics::METRICS,
    pki::Pki,
    settings::Protection,
    wire::{Fault, POLICIES, Security},
};

impl Endpoint {
    pub(crate) async fn connect(&self, pki: &Pki) -> anyhow::Result<Arc<Link>> {
        let endpoint = self.in_time(self.choose_endpoint(pki)).await?;
        // A PLC has few sessions, and keeps one whose connection was lost until it times out.
        let former = self.session.lock().take();
        if former.is_some()
            && let Ok(link) = self.in_time(self.open_session(pki, &endpoint, former)).await
        {
            link.close().await;
        }
        let link = self.in_time(self.open_session(pki, &endpoint, None)).await?;
        METRICS.upstream_connects.inc();
        Ok(link)
    }

    async fn in_time<T>(&self, step: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        let limit = humantime::format_duration(self.timeout);
        timeout(self.timeout, step).await.map_err(|_| self.unreachable(format_args!("no answer in {limit}")))?
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("cannot connect to the upstream {}: {cause}", self.url)
    }

    async fn open_channel(&self, pki: &Pki, security: Security) -> anyhow::Result<Result<Arc<Link>, Fault>> {
        let address = hostname_port_from_url(&self.url, 4840).ok();
        let (host, port) = address.ok_or_else(|| self.unreachable("it is not of the form opc.tcp://HOST:PORT"))?;
        let stream = TcpStream::connect((host.trim_matches(['[', ']']), port)).await;
        let stream =
            stream.and_then(|it| it.set_nodelay(true).map(|()| it)).map_err(|error| self.unreachable(error))?;
        Ok(Channel::open(stream, &self.url, &pki.identity, security, self.max_message_bytes).await.map(Link::start))
    }

    /// Asks on a plain channel, as every client does. The mode is the configured one whatever the answer is.
    async fn choose_endpoint(&self, pki: &Pki) -> anyhow::Result<EndpointDescription> {
        let link = self.open_channel(pki, Security::NONE).await?.map_err(|fault| self.unreachable(fault))?;
        let _guard = FailOnDrop(Some(Arc::clone(&link)));
        let endpoint_url = self.url.as_str().into();
        let request = GetEndpointsRequest { request_header: link.header(), endpoint_url, ..Default::default() };
        let response = link.call::<GetEndpointsResponse>(&request).await;
        let response = response.map_err(|failure| self.unreachable(fault_of(&link, failure)))?;
        link.close().await;

        let mut offered = response.endpoints.unwrap_or_default();
        offered.retain(|it| it.endpoint_url.as_ref().starts_with("opc.tcp"));
        let strength = |endpoint: &EndpointDescription| match self.protection {
            Protection::None => (policy_of(endpoint) == SecurityPolicy::None).then_some(0),
            _ => POLICIES.iter().position(|policy| *policy == policy_of(endpoint)),
        };
        let usable = offered.iter().filter(|it| it.security_mode == self.protection.mode() && strength(it).is_some());
        usable.max_by_key(|it| strength(it)).cloned().with_context(|| {
            let describe = |it: &EndpointDescription| {
                let policy = it.security_policy_uri.as_ref().rsplit('#').next().unwrap_or_default();
                format!("{} ({})", it.security_mode, policy.escape_debug())
            };
            format!(
                "the upstream {} offers no endpoint with security {}; it offers: {}. The gateway speaks {}. \
                 Enable one of them there, or choose another mode with --upstream-security",
                self.url,
                self.protection.mode(),
                offered.iter().map(describe).collect::<Vec<_>>().join(", "),
                POLICIES.map(|policy| policy.to_str()).join(", "),
            )
        })
    }

    async fn open_secured(&self, pki: &Pki, endpoint: &EndpointDescription) -> anyhow::Result<(Arc<Link>, Security)> {
        let (policy, mode) = (policy_of(endpoint), self.protection.mode());
        let peer = (policy != SecurityPolicy::None)
            .then(|| self.trusted_certificate(pki, &endpoint.server_certificate, policy));
        let security = Security { policy, mode, peer: peer.transpose()? };
        let link = self.open_channel(pki, security.clone()).await?.map_err(|fault| self.explain(pki, &fault))?;
        Ok((link, security))
    }

    /// Opens a new session, or else takes over the `former` one.
    async fn open_session(
        &self,
        pki: &Pki,
        discovered: &EndpointDescription,
        former: Option<Ticket>,
    ) -> anyhow::Result<Arc<Link>> {
        let (link, security) = self.open_secured(pki, discovered).await?;
        let mut guard = FailOnDrop(Some(Arc::clone(&link)));
        let sign_in = SignIn { endpoint: self, pki, link: &link, security: &security, discovered };
        let opened = match former {
            Some(former) => sign_in.activate(former).await.map(drop),
            None => sign_in.create().await.map(|session| *self.session.lock() = Some(session)),
        };
        if let Err(error) = opened {
            link.close().await;
            return Err(error);
        }
        guard.0 = None;
        Ok(link)
    }
}
