//! The server's endpoints, and what tagward is told about a connection to one.

use opcua::{
    crypto::SecurityPolicy,
    server::{ServerEndpoint, node_manager::RequestContext},
    types::MessageSecurityMode,
};
use tagward_client::{Channel, Name, SecurityMode};

/// What protects passwords on every endpoint, the plain one too.
pub(crate) const POLICY: SecurityPolicy = SecurityPolicy::Basic256Sha256;

/// Each mode has a path of its own. The stack lets a session move to any channel that its URL has an endpoint for, so
/// with one path a session could take what was queued for it from an encrypted channel to a plain one.
pub(crate) fn all() -> [ServerEndpoint; 3] {
    [
        ("/", SecurityPolicy::None, MessageSecurityMode::None),
        ("/signed", POLICY, MessageSecurityMode::Sign),
        ("/encrypted", POLICY, MessageSecurityMode::SignAndEncrypt),
    ]
    .map(|(path, policy, mode)| ServerEndpoint {
        password_security_policy: Some(POLICY.to_string()),
        ..ServerEndpoint::new(path, policy, mode, &[])
    })
}

/// Where the server is.
pub(crate) struct Site {
    /// The server's own idea of its URL. The host in a client's request is only a claim.
    pub(crate) url: String,
    pub(crate) zones: Vec<Name>,
}

impl Site {
    /// The channel, as far as the endpoint tells.
    pub(crate) fn channel(&self, endpoint: &ServerEndpoint) -> Channel {
        let security_mode = match endpoint.message_security_mode() {
            MessageSecurityMode::SignAndEncrypt => SecurityMode::SignAndEncrypt,
            MessageSecurityMode::Sign => SecurityMode::Sign,
            MessageSecurityMode::None | MessageSecurityMode::Invalid => SecurityMode::None,
        };
        let endpoint = Some(endpoint.endpoint_url(&self.url));
        Channel { security_mode, endpoint, zones: self.zones.clone(), ..Channel::default() }
    }
}

/// Adds the client's application, if it has proved which it is.
pub(crate) fn with_application(mut channel: Channel, context: &RequestContext) -> Channel {
    let session = context.session.read();
    let claimed = session.application_description().application_uri.as_ref();
    // The stack has found the certificate in the trust list and checked its signature, but not that it bears this URI.
    let certified = session.client_certificate().is_some_and(|proof| proof.is_application_uri_valid(claimed).is_ok());
    if channel.is_signed() && certified {
        (channel.application, channel.trusted_application) = (Some(claimed.to_owned()), true);
    }
    channel
}
