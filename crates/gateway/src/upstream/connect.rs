//! Opens the gateway's session on the upstream. Each way in which that fails has a message that names the cause.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use opcua::{
    core::comms::url::hostname_port_from_url,
    crypto::{self, SecurityPolicy, X509, random},
    types::{
        ActivateSessionRequest, ActivateSessionResponse, AnonymousIdentityToken, ApplicationDescription,
        ApplicationType, ByteString, CreateSessionRequest, CreateSessionResponse, EndpointDescription, ExtensionObject,
        GetEndpointsRequest, GetEndpointsResponse, SignatureData, StatusCode, UserNameIdentityToken, UserTokenType,
    },
};
use tokio::{net::TcpStream, time::timeout};

use super::{
    channel::Channel,
    link::{FailOnDrop, Failure, Link},
};
use crate::{
    files,
    metrics::METRICS,
    pki::{Pki, Side},
    settings::{Protection, Settings},
    wire::{Fault, POLICIES, Security, first_certificate},
};

/// Short, so that a session that the gateway could not close does not long take up one of a PLC's few.
const SESSION_TIMEOUT_MS: f64 = 60_000.0;

pub(crate) struct Account {
    pub(crate) user: String,
    pub(crate) password: String,
}

/// Where the upstream is, and how the gateway signs in to it.
pub(crate) struct Endpoint {
    pub(crate) url: String,
    pub(crate) protection: Protection,
    pub(crate) account: Option<Account>,
    pub(crate) timeout: Duration,
    pub(crate) max_message_bytes: usize,
}

impl Endpoint {
    pub(crate) fn new(url: &str, settings: &Settings) -> anyhow::Result<Self> {
        let account = match (&settings.upstream.user, &settings.upstream.password_file) {
            (Some(user), Some(file)) => Some(Account { user: user.clone(), password: files::secret(file)? }),
            (None, None) => None,
            _ => bail!("give --upstream-user and --upstream-password-file together, or neither"),
        };
        ensure!(!url.contains('@'), "the upstream's URL cannot hold an account: use --upstream-user");
        Ok(Self {
            url: url.to_owned(),
            protection: settings.upstream.security,
            account,
            timeout: settings.upstream.timeout,
            // One message of the upstream's can hold notifications for many clients.
            max_message_bytes: settings.limits.message_bytes.max(64 << 20),
        })
    }

    pub(crate) async fn connect(&self, pki: &Pki) -> anyhow::Result<Arc<Link>> {
        let endpoint = self.in_time(self.choose_endpoint(pki)).await?;
        let link = self.in_time(self.open_session(pki, &endpoint)).await?;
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

    fn trusted_certificate(&self, pki: &Pki, sent: &ByteString, policy: SecurityPolicy) -> anyhow::Result<X509> {
        let certificate = first_certificate(sent);
        let certificate = certificate.with_context(|| format!("the upstream {} sent no certificate", self.url))?;
        let checked = pki.check(Side::Upstream, &certificate, policy);
        checked.map_err(|fault| anyhow!("the certificate of the upstream {} {}", self.url, fault.cause))?;
        Ok(certificate)
    }

    /// Servers turn a certificate down at different steps, and some just close the connection.
    fn explain(&self, pki: &Pki, fault: &Fault) -> anyhow::Error {
        use StatusCode as S;
        let (url, status) = (&self.url, fault.status);
        let of_certificate = status.sub_code().name().starts_with("BadCertificate")
            || [S::BadSecurityChecksFailed, S::BadConnectionClosed].contains(&status);
        let of_account = [S::BadUserAccessDenied, S::BadIdentityTokenRejected, S::BadIdentityTokenInvalid];
        let own = pki.own_certificate_path();
        match &self.account {
            _ if of_certificate && self.protection != Protection::None => {
                anyhow!(
                    "the upstream {url} refused the gateway's certificate ({status}): make it trust {}",
                    own.display()
                )
            }
            _ if !of_account.contains(&status) => anyhow!("the upstream {url} did not open a session: {fault}"),
            Some(Account { user, .. }) => anyhow!("the upstream {url} refused the account {user:?} ({status})"),
            None => anyhow!(
                "the upstream {url} refused an anonymous session ({status}): give --upstream-user and \
                 --upstream-password-file, or make it trust {}",
                own.display()
            ),
        }
    }

    async fn open_session(&self, pki: &Pki, endpoint: &EndpointDescription) -> anyhow::Result<Arc<Link>> {
        let (policy, mode) = (policy_of(endpoint), self.protection.mode());
        let peer = (policy != SecurityPolicy::None)
            .then(|| self.trusted_certificate(pki, &endpoint.server_certificate, policy));
        let security = Security { policy, mode, peer: peer.transpose()? };
        let link = self.open_channel(pki, security.clone()).await?.map_err(|fault| self.explain(pki, &fault))?;
        let mut guard = FailOnDrop(Some(Arc::clone(&link)));
        if let Err(error) = self.sign_in(pki, &link, &security, endpoint).await {
            link.close().await;
            return Err(error);
        }
        guard.0 = None;
        Ok(link)
    }

    async fn sign_in(
        &self,
        pki: &Pki,
        link: &Link,
        security: &Security,
        endpoint: &EndpointDescription,
    ) -> anyhow::Result<()> {
        let (identity, nonce) = (&pki.identity, random::byte_string(32));
        let failed = |failure| self.explain(pki, &fault_of(link, failure));
        let request = CreateSessionRequest {
            request_header: link.header(),
            client_description: ApplicationDescription {
                application_uri: identity.application_uri.as_str().into(),
                product_uri: "urn:tagward".into(),
                application_name: "tagward gateway".into(),
                application_type: ApplicationType::Client,
                ..Default::default()
            },
            endpoint_url: self.url.as_str().into(),
            session_name: "tagward gateway".into(),
            client_nonce: nonce.clone(),
            client_certificate: security
                .peer
                .as_ref()
                .map(|_| identity.certificate.as_byte_string())
                .unwrap_or_default(),
            requested_session_timeout: SESSION_TIMEOUT_MS,
            ..Default::default()
        };
        let session: CreateSessionResponse = link.call(&request).await.map_err(failed)?;
        let _ = link.session_token.set(session.authentication_token.clone());

        let mut client_signature = SignatureData::null();
        if let Some(peer) = &security.peer {
            let signature = &session.server_signature;
            let proof =
                crypto::verify_signature_data(signature, security.policy, peer, &identity.certificate, nonce.as_ref());
            ensure!(proof.is_ok(), "the upstream {} did not prove that its certificate is its own", self.url);
            let (certificate, nonce) = (peer.as_byte_string(), &session.server_nonce);
            client_signature = crypto::create_signature_data(&identity.key, security.policy, &certificate, nonce)?;
        }
        // These came over the secured channel, so nobody can have weakened the protection of the password in them.
        let same = |it: &&EndpointDescription| it.security_mode == security.mode && policy_of(it) == security.policy;
        let confirmed = session.server_endpoints.iter().flatten().find(same).unwrap_or(endpoint);
        let user_identity_token = self.identity_token(pki, security, confirmed, endpoint, &session.server_nonce)?;
        let request = ActivateSessionRequest {
            request_header: link.header(),
            client_signature,
            user_identity_token,
            ..Default::default()
        };
        link.call::<ActivateSessionResponse>(&request).await.map_err(failed)?;
        link.learn_limits().await.map_err(failed)
    }

    fn identity_token(
        &self,
        pki: &Pki,
        security: &Security,
        confirmed: &EndpointDescription,
        discovered: &EndpointDescription,
        nonce: &ByteString,
    ) -> anyhow::Result<ExtensionObject> {
        let offered = |kind| confirmed.user_identity_tokens.iter().flatten().filter(move |it| it.token_type == kind);
        let Some(account) = &self.account else {
            let policy = offered(UserTokenType::Anonymous).next();
            let policy = policy.ok_or_else(|| self.explain(pki, &StatusCode::BadIdentityTokenRejected.into()))?;
            return Ok(ExtensionObject::new(AnonymousIdentityToken { policy_id: policy.policy_id.clone() }));
        };
        let encryption = |uri: &str| if uri.is_empty() { security.policy } else { SecurityPolicy::from_uri(uri) };
        let known = offered(UserTokenType::UserName).map(|it| (it, encryption(it.security_policy_uri.as_ref())));
        let (policy, encryption) = known
            .filter(|(_, encryption)| *encryption != SecurityPolicy::Unknown)
            .max_by_key(|(_, encryption)| (POLICIES.contains(encryption), *encryption != SecurityPolicy::None))
            .with_context(|| format!("the upstream {} takes no user name and password on this endpoint", self.url))?;
        let certificate = match &security.peer {
            None if encryption != SecurityPolicy::None => {
                Some(self.trusted_certificate(pki, &discovered.server_certificate, SecurityPolicy::None)?)
            }
            peer => peer.clone(),
        };
        let password = account.password.as_bytes();
        let secret = crypto::legacy_encrypt_secret(
            security.policy,
            security.mode,
            policy,
            nonce.as_ref(),
            &certificate,
            password,
        )
        .with_context(|| format!("cannot protect the password for the upstream {}", self.url))?;
        Ok(ExtensionObject::new(UserNameIdentityToken {
            policy_id: secret.policy,
            user_name: account.user.as_str().into(),
            password: secret.secret,
            encryption_algorithm: secret.encryption_algorithm,
        }))
    }
}

fn policy_of(endpoint: &EndpointDescription) -> SecurityPolicy {
    SecurityPolicy::from_uri(endpoint.security_policy_uri.as_ref())
}

/// The upstream's own fault, or else what ended the link.
fn fault_of(link: &Link, failure: Failure) -> Fault {
    match failure {
        Failure::Refused(status) => status.into(),
        _ => link.fault().cloned().unwrap_or_else(|| failure.status().into()),
    }
}
