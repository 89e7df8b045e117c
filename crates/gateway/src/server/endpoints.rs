//! The endpoints that the gateway offers, and what tagward is told about a connection to one.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use opcua::{
    crypto::SecurityPolicy,
    types::{
        ApplicationDescription, ApplicationType, EndpointDescription, MessageSecurityMode, UAString, UserTokenPolicy,
        UserTokenType, profiles::TRANSPORT_PROFILE_URI_BINARY,
    },
};
use tagward_client::{Channel, SecurityMode};

use crate::{
    pki::Pki,
    settings::Protection,
    wire::Security,
    zones::{self, Zone},
};

/// What protects passwords on the endpoint that has no policy of its own.
const PASSWORD_POLICY: SecurityPolicy = SecurityPolicy::Basic256Sha256;
/// Each mode has a URL of its own, by which a policy can name it. A client may use any mode at any path.
const MODES: [(Protection, &str, SecurityMode); 3] = [
    (Protection::None, "/", SecurityMode::None),
    (Protection::Sign, "/signed", SecurityMode::Sign),
    (Protection::Encrypt, "/encrypted", SecurityMode::SignAndEncrypt),
];

pub(crate) struct Endpoints {
    pub(crate) address: SocketAddr,
    pub(crate) pki: Arc<Pki>,
    /// For the signed and the encrypted mode, from the weakest.
    pub(crate) policies: &'static [SecurityPolicy],
    pub(crate) weakest: Protection,
    pub(crate) zones: Vec<Zone>,
}

impl Endpoints {
    /// Each mode that is offered, with its path.
    fn modes(&self) -> impl Iterator<Item = (MessageSecurityMode, &'static str)> {
        MODES.into_iter().filter(|(protection, ..)| *protection >= self.weakest).map(|(it, path, _)| (it.mode(), path))
    }

    /// What is printed when the gateway is ready.
    pub(crate) fn lines(&self) -> Vec<String> {
        self.modes().map(|(mode, path)| format!("opc.tcp://{}{path} ({mode})", self.address)).collect()
    }

    /// Whether a session may be opened on such a channel. One without security can always be opened, for discovery.
    pub(super) fn offers(&self, policy: SecurityPolicy, mode: MessageSecurityMode) -> bool {
        let fits = if mode == MessageSecurityMode::None {
            policy == SecurityPolicy::None
        } else {
            self.policies.contains(&policy)
        };
        fits && self.modes().any(|(offered, _)| offered == mode)
    }

    /// The URL by which the client came. Some clients take only an endpoint that has exactly that one.
    fn url(&self, asked: &UAString, own_path: &str) -> UAString {
        let usable = asked.as_ref().starts_with("opc.tcp://") && asked.as_ref().len() <= 1024;
        if usable { asked.clone() } else { format!("opc.tcp://{}{own_path}", self.address).into() }
    }

    pub(super) fn application(&self, asked: &UAString) -> ApplicationDescription {
        ApplicationDescription {
            application_uri: self.pki.identity.application_uri.as_str().into(),
            product_uri: "urn:tagward".into(),
            application_name: "tagward gateway".into(),
            application_type: ApplicationType::Server,
            discovery_urls: Some(vec![self.url(asked, "/")]),
            ..Default::default()
        }
    }

    pub(super) fn describe(&self, asked: &UAString) -> Vec<EndpointDescription> {
        let mut endpoints = Vec::new();
        for (mode, path) in self.modes() {
            for &policy in if mode == MessageSecurityMode::None { &[SecurityPolicy::None] } else { self.policies } {
                let password_policy = if policy == SecurityPolicy::None { PASSWORD_POLICY } else { policy };
                let password = UserTokenPolicy {
                    policy_id: "userpass_rsa_oaep".into(),
                    token_type: UserTokenType::UserName,
                    security_policy_uri: password_policy.to_uri().into(),
                    ..UserTokenPolicy::default()
                };
                endpoints.push(EndpointDescription {
                    endpoint_url: self.url(asked, path),
                    server: self.application(asked),
                    server_certificate: self.pki.identity.certificate.as_byte_string(),
                    security_mode: mode,
                    security_policy_uri: policy.to_uri().into(),
                    user_identity_tokens: Some(vec![UserTokenPolicy::anonymous(), password]),
                    transport_profile_uri: TRANSPORT_PROFILE_URI_BINARY.into(),
                    security_level: endpoints.len() as u8,
                });
            }
        }
        endpoints
    }

    /// The channel as the policy sees it. `application` counts only if the client's certificate bears it.
    pub(super) fn channel(&self, security: &Security, client: IpAddr, application: &str) -> Channel {
        let mode = MODES.into_iter().find(|(protection, ..)| protection.mode() == security.mode);
        let (path, security_mode) = mode.map_or(("/", SecurityMode::None), |(_, path, mode)| (path, mode));
        let proved =
            security.peer.as_ref().is_some_and(|certificate| certificate.is_application_uri_valid(application).is_ok());
        Channel {
            security_mode,
            endpoint: Some(format!("opc.tcp://{}{path}", self.address)),
            zones: zones::of(&self.zones, client),
            application: proved.then(|| application.to_owned()),
            trusted_application: proved,
        }
    }
}
