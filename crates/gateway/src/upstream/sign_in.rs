//! Creates and activates the gateway's session on the upstream.

use anyhow::{Context, ensure};
use opcua::{
    crypto::{self, SecurityPolicy, random},
    types::{
        ActivateSessionRequest, ActivateSessionResponse, AnonymousIdentityToken, ApplicationDescription,
        ApplicationType, CreateSessionRequest, CreateSessionResponse, EndpointDescription, ExtensionObject,
        SignatureData, StatusCode, UserNameIdentityToken, UserTokenType,
    },
};

use super::{
    endpoint::{Endpoint, Ticket, fault_of, policy_of},
    link::{Failure, Link},
};
use crate::{
    pki::Pki,
    wire::{POLICIES, Security},
};

/// The session's timeout, as a multiple of `upstream.timeout`. By then the gateway has given it up anyway.
const SESSION_TIMEOUT: f64 = 3.0;

pub(super) struct SignIn<'a> {
    pub(super) endpoint: &'a Endpoint,
    pub(super) pki: &'a Pki,
    pub(super) link: &'a Link,
    pub(super) security: &'a Security,
    /// The endpoint as the upstream described it on a plain channel.
    pub(super) discovered: &'a EndpointDescription,
}

impl SignIn<'_> {
    fn explain(&self, failure: Failure) -> anyhow::Error {
        self.endpoint.explain(self.pki, &fault_of(self.link, failure))
    }

    pub(super) async fn create(&self) -> anyhow::Result<Ticket> {
        let (url, security, identity) = (&self.endpoint.url, self.security, &self.pki.identity);
        let nonce = random::byte_string(32);
        let request = CreateSessionRequest {
            request_header: self.link.header(),
            client_description: ApplicationDescription {
                application_uri: identity.application_uri.as_str().into(),
                product_uri: "urn:tagward".into(),
                application_name: "tagward gateway".into(),
                application_type: ApplicationType::Client,
                ..Default::default()
            },
            endpoint_url: url.as_str().into(),
            session_name: "tagward gateway".into(),
            client_nonce: nonce.clone(),
            client_certificate: security
                .peer
                .as_ref()
                .map(|_| identity.certificate.as_byte_string())
                .unwrap_or_default(),
            requested_session_timeout: (self.endpoint.timeout.as_secs_f64() * SESSION_TIMEOUT).max(30.0) * 1000.0,
            ..Default::default()
        };
        let session: CreateSessionResponse = self.link.call(&request).await.map_err(|failure| self.explain(failure))?;
        if let Some(peer) = &security.peer {
            let signature = &session.server_signature;
            let proof =
                crypto::verify_signature_data(signature, security.policy, peer, &identity.certificate, nonce.as_ref());
            ensure!(proof.is_ok(), "the upstream {url} did not prove that its certificate is its own");
        }

        // These came over the secured channel, so nobody can have weakened the protection of the password in them.
        let same = |it: &EndpointDescription| it.security_mode == security.mode && policy_of(it) == security.policy;
        let endpoint =
            session.server_endpoints.into_iter().flatten().find(same).unwrap_or_else(|| self.discovered.clone());
        let ticket = self
            .activate(Ticket { token: session.authentication_token, nonce: session.server_nonce, endpoint })
            .await?;
        self.link.learn_limits().await.map_err(|failure| self.explain(failure))?;
        Ok(ticket)
    }

    /// Returns the ticket for the next activation.
    pub(super) async fn activate(&self, ticket: Ticket) -> anyhow::Result<Ticket> {
        let _ = self.link.session_token.set(ticket.token.clone());
        let sign = |peer: &crypto::X509| {
            crypto::create_signature_data(
                &self.pki.identity.key,
                self.security.policy,
                &peer.as_byte_string(),
                &ticket.nonce,
            )
        };
        let request = ActivateSessionRequest {
            request_header: self.link.header(),
            client_signature: self.security.peer.as_ref().map(sign).transpose()?.unwrap_or_else(SignatureData::null),
            user_identity_token: self.identity_token(&ticket)?,
            ..Default::default()
        };
        let response: ActivateSessionResponse =
            self.link.call(&request).await.map_err(|failure| self.explain(failure))?;
        Ok(Ticket { nonce: response.server_nonce, ..ticket })
    }

    fn identity_token(&self, ticket: &Ticket) -> anyhow::Result<ExtensionObject> {
        let (url, Security { policy: channel_policy, mode, peer }) = (&self.endpoint.url, self.security);
        let offered =
            |kind| ticket.endpoint.user_identity_tokens.iter().flatten().filter(move |it| it.token_type == kind);
        let Some(account) = &self.endpoint.account else {
            let policy = offered(UserTokenType::Anonymous).next();
            let policy = policy.ok_or_else(|| self.explain(Failure::Refused(StatusCode::BadIdentityTokenRejected)))?;
            return Ok(ExtensionObject::new(AnonymousIdentityToken { policy_id: policy.policy_id.clone() }));
        };
        let encryption = |uri: &str| if uri.is_empty() { *channel_policy } else { SecurityPolicy::from_uri(uri) };
        let known = offered(UserTokenType::UserName).map(|it| (it, encryption(it.security_policy_uri.as_ref())));
        let (policy, encryption) = known
            .filter(|(_, encryption)| *encryption != SecurityPolicy::Unknown)
            .max_by_key(|(_, encryption)| (POLICIES.contains(encryption), *encryption != SecurityPolicy::None))
            .with_context(|| format!("the upstream {url} takes no user name and password on this endpoint"))?;
        let certificate = match peer {
            None if encryption != SecurityPolicy::None => {
                let sent = &self.discovered.server_certificate;
                Some(self.endpoint.trusted_certificate(self.pki, sent, SecurityPolicy::None)?)
            }
            peer => peer.clone(),
        };
        let (nonce, password) = (ticket.nonce.as_ref(), account.password.as_bytes());
        let secret = crypto::legacy_encrypt_secret(*channel_policy, *mode, policy, nonce, &certificate, password)
            .with_context(|| format!("cannot protect the password for the upstream {url}"))?;
        Ok(ExtensionObject::new(UserNameIdentityToken {
            policy_id: secret.policy,
            user_name: account.user.as_str().into(),
            password: secret.secret,
            encryption_algorithm: secret.encryption_algorithm,
        }))
    }
}
