//! The full form of a question: `Authorize` and `Credentials` with the keys that only the audit trail uses.

use serde::{Deserialize, Serialize};
use tagward_core::{Operation, Scope, present};

use crate::{
    Authorize, Credentials, Password,
    strict::{at_most, present_object, typed_user},
};

/// The body of `POST /v1/authorize`: an [`Authorize`] that can also say what is written, and why it is signed.
///
/// ```
/// use tagward_api::{AuthorizeRequest, SignedBy};
/// use tagward_core::Operation;
///
/// let mut signature = SignedBy::new("op1", "password");
/// signature.meaning = Some("Approved".into());
/// let mut request = AuthorizeRequest::new("session-1", Operation::Write, "uns/kettle/setpoint".parse()?);
/// (request.value, request.signature) = (Some("72.5".into()), Some(signature));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Authorize", description = "The body of `POST /v1/authorize`."))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AuthorizeRequest {
    /// The session's id.
    pub session: String,
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: Scope,
    /// A second scope, which must allow the operation too: the Object of a Call, the EventType of ReceiveEvents.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
    /// The value of a write or the arguments of a call, as text, for the audit trail. It is cut at 4,096 bytes, and has
    /// no effect on the answer. It must not hold a password.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// An id of at most 64 bytes that the gateway chooses. It links this record to that of the write's outcome.
    #[serde(default, deserialize_with = "at_most::<64, _>", skip_serializing_if = "Option::is_none")]
    pub write_id: Option<String>,
    /// Who signs a SecuredWrite or VerifiedWrite.
    #[serde(default, deserialize_with = "present_object", skip_serializing_if = "Option::is_none")]
    pub signature: Option<SignedBy>,
    /// Who verifies a VerifiedWrite.
    #[serde(default, deserialize_with = "present_object", skip_serializing_if = "Option::is_none")]
    pub verifier: Option<SignedBy>,
}

impl AuthorizeRequest {
    /// An unsigned question about one scope, without a value.
    pub fn new(session: impl Into<String>, operation: Operation, scope: Scope) -> Self {
        Authorize::new(session, operation, scope).into()
    }
}

impl From<Authorize> for AuthorizeRequest {
    fn from(Authorize { session, operation, scope, with, signature, verifier }: Authorize) -> Self {
        let (signature, verifier) = (signature.map(Into::into), verifier.map(Into::into));
        Self { session, operation, scope, with, value: None, write_id: None, signature, verifier }
    }
}

/// A signature: [`Credentials`] with a meaning. It is valid for one request, and its password is never stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(
    feature = "schema",
    schemars(
        rename = "Credentials",
        description = "A signature. It is valid for one request, and its password is never stored."
    )
)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignedBy {
    /// The user's name as typed.
    #[serde(deserialize_with = "typed_user")]
    pub user: String,
    /// The user's password.
    // Naming the function makes serde report a password that is left out as missing.
    #[serde(deserialize_with = "Password::deserialize")]
    pub password: Password,
    /// The reason for the write, for the audit trail.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
    /// What signing means, such as "Performed" or "Approved", in at most 256 bytes.
    #[serde(default, deserialize_with = "at_most::<256, _>", skip_serializing_if = "Option::is_none")]
    pub meaning: Option<String>,
}

impl SignedBy {
    /// A signature without a comment or a meaning.
    pub fn new(user: &str, password: &str) -> Self {
        Credentials::new(user, password).into()
    }
}

impl From<Credentials> for SignedBy {
    fn from(Credentials { user, password, comment }: Credentials) -> Self {
        Self { user, password, comment, meaning: None }
    }
}
