//! What secures a channel: the certificates, the policy, and the token from which its keys are derived.

use std::{path::Path, sync::Arc};

use opcua::{
    core::comms::secure_channel::{Role, SecureChannel},
    crypto::{CertificateStore, PrivateKey, SecurityPolicy, X509},
    sync::RwLock,
    types::{ByteString, ChannelSecurityToken, DateTime, MessageSecurityMode},
};
use x509_cert::der::{Reader, SliceReader};

/// The policies that the gateway speaks beside None, from the weakest. The deprecated ones are left out.
pub(crate) const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Basic256Sha256, SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Aes256Sha256RsaPss];

/// The gateway's own certificate and key.
pub(crate) struct Identity {
    pub(crate) certificate: X509,
    pub(crate) key: PrivateKey,
    pub(crate) application_uri: String,
}

/// What never changes while a channel is open.
#[derive(Clone)]
pub(crate) struct Security {
    pub(crate) policy: SecurityPolicy,
    pub(crate) mode: MessageSecurityMode,
    /// The other side's certificate, unless the policy is None.
    pub(crate) peer: Option<X509>,
}

impl Security {
    pub(crate) const NONE: Self = Self { policy: SecurityPolicy::None, mode: MessageSecurityMode::None, peer: None };

    /// Whether this is the certificate with which the channel was opened.
    pub(crate) fn is_peer(&self, certificate: &ByteString) -> bool {
        self.peer.as_ref().map(X509::as_byte_string) == first_certificate(certificate).map(|it| it.as_byte_string())
    }

    pub(super) fn apply(&self, channel: &mut SecureChannel) {
        channel.set_security_policy(self.policy);
        channel.set_security_mode(self.mode);
        channel.set_remote_cert(self.peer.clone());
    }
}

/// The result of opening or renewing a channel.
#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) issued: ChannelSecurityToken,
    pub(crate) local_nonce: ByteString,
    pub(crate) remote_nonce: ByteString,
}

impl Token {
    pub(super) fn apply(&self, channel: &mut SecureChannel) {
        // The stack expires old keys by this time, and the other side's clock may be wrong.
        channel.set_security_token(ChannelSecurityToken { created_at: DateTime::now(), ..self.issued.clone() });
        if channel.security_policy() != SecurityPolicy::None {
            channel.set_local_nonce(self.local_nonce.as_ref());
            channel.set_remote_nonce(self.remote_nonce.as_ref());
            channel.derive_keys();
        }
    }
}

/// The state of one direction of a connection. Each has its own, so that reading and writing share no lock.
pub(super) fn channel(identity: &Identity) -> SecureChannel {
    // The stack insists on a store to read the certificate from. This one holds nothing.
    let store = Arc::new(RwLock::new(CertificateStore::new(Path::new("/dev/null"))));
    let mut channel = SecureChannel::new(store, Role::Unknown, Arc::default());
    channel.set_cert(Some(identity.certificate.clone()));
    channel.set_private_key(Some(identity.key.clone()));
    channel
}

/// An application's own certificate, which those of its issuers may follow.
pub(crate) fn first_certificate(chain: &ByteString) -> Option<X509> {
    X509::from_der(SliceReader::new(chain.as_ref()).ok()?.tlv_bytes().ok()?).ok()
}
