//! Turns the identity token of an ActivateSession into a tagward session.

use std::net::SocketAddr;

use opcua::{
    crypto::legacy_decrypt_secret,
    types::{
        AnonymousIdentityToken, ByteString, ExtensionObject, MessageSecurityMode, StatusCode, UserNameIdentityToken,
    },
};
use tagward_client::{Channel, Code, Credentials, Mirror, OpenSession, Session};

use crate::{
    metrics::METRICS,
    wire::{Identity, POLICIES, Result, guarded, unpack},
};

/// Each block of an encrypted password costs an RSA operation. This is room for a password of 1,500 bytes.
const ENCRYPTED_BYTES: usize = 2048;

/// `None` for an anonymous client.
pub(super) fn credentials(
    token: &ExtensionObject,
    nonce: &ByteString,
    mode: MessageSecurityMode,
    identity: &Identity,
) -> Result<Option<Credentials>> {
    if token.is_null() || unpack::<AnonymousIdentityToken>(token).is_some() {
        return Ok(None);
    }
    let token: UserNameIdentityToken = unpack(token).ok_or(StatusCode::BadIdentityTokenRejected)?;
    if token.user_name.is_empty() || token.password.is_null_or_empty() {
        return Err(StatusCode::BadUserAccessDenied);
    }
    // RSA with PKCS #1 v1.5 padding is not among the policies' algorithms: its errors would help to break the key.
    let protected = match token.encryption_algorithm.as_ref() {
        "" => mode == MessageSecurityMode::SignAndEncrypt,
        algorithm => POLICIES.iter().any(|policy| policy.asymmetric_encryption_algorithm() == Some(algorithm)),
    };
    if !protected || token.password.len() > ENCRYPTED_BYTES {
        return Err(StatusCode::BadIdentityTokenInvalid);
    }
    let password = guarded(|| legacy_decrypt_secret(&token, nonce.as_ref(), &identity.key));
    let password = password.map_err(|_| StatusCode::BadIdentityTokenInvalid)?;
    let password = str::from_utf8(password.as_ref()).map_err(|_| StatusCode::BadIdentityTokenInvalid)?;
    Ok(Some(Credentials::new(token.user_name.as_ref(), password)))
}

/// The policy decides what an anonymous client may do, which may be nothing.
pub(super) async fn open(
    mirror: &Mirror,
    user: Option<Credentials>,
    channel: Channel,
    client: SocketAddr,
) -> Result<Session> {
    let mut request = OpenSession::anonymous(mirror.cluster().clone());
    (request.user, request.password) = user.map(|given| (given.user, given.password)).unzip();
    request.channel = channel;
    let opened = mirror.open(request).await;
    let refused =
        |error: &tagward_client::Error| matches!(error.code(), Some(Code::InvalidCredentials | Code::Malformed));
    let result = match &opened {
        Ok(session) => {
            let user = session.user().map_or_else(|| "an anonymous client".to_owned(), |user| user.to_string());
            tracing::info!("{user} signed in from {client}");
            "ok"
        }
        Err(error) => {
            // The name is left out, since people type their password there by mistake.
            tracing::warn!("a sign-in from {client} failed: {error}");
            if refused(error) { "refused" } else { "error" }
        }
    };
    METRICS.sign_ins.get_or_create(&[("result", result)]).inc();
    opened.map_err(
        |error| if refused(&error) { StatusCode::BadUserAccessDenied } else { StatusCode::BadResourceUnavailable },
    )
}
