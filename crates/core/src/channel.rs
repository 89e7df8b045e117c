//! What a gateway knows about the connection that a session came in on.

use serde::{Deserialize, Serialize};

use crate::{
    Name,
    text::{keywords, present},
};

keywords! {
    /// OPC UA's message security mode. Each is stronger than the one before.
    #[derive(Default)]
    pub enum SecurityMode as "security mode" {
        #[default]
        None = "None",
        Sign = "Sign",
        SignAndEncrypt = "SignAndEncrypt",
    }
}

/// The connection between an OPC UA client and the gateway.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Channel {
    /// How messages are protected.
    #[serde(skip_serializing_if = "crate::text::is_default")]
    pub security_mode: SecurityMode,
    /// The client's application URI.
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub application: Option<String>,
    /// Whether the gateway trusts the client's certificate.
    #[serde(skip_serializing_if = "crate::text::is_default")]
    pub trusted_application: bool,
    /// The URL of the endpoint that the client connected to.
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// The network zones that the client is in. With none, it is in `Default`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub zones: Vec<Name>,
}

impl Channel {
    /// Whether messages are at least signed.
    pub fn is_signed(&self) -> bool {
        self.security_mode >= SecurityMode::Sign
    }
}
