//! The signer's and the verifier's credentials for a signed write: the result of their check, and what is recorded.

use secrecy::ExposeSecret;
use tagward_api::{AuthorizeRequest, SignedBy};
use tagward_core::{Identity, Proof, Reason, Signer};
use tagward_directory::Refusal;
use tagward_store::Signatory;

use crate::{
    audit::clipped,
    error::{Error, Result},
    sessions::SignedIn,
};

/// A shorter password could be part of an honest value by chance, and the write would be refused.
const SHORTEST_RECOGNISED_PASSWORD: usize = 8;

pub(super) enum Checked {
    Absent,
    /// With the cause, unless the password was not tried.
    Invalid(Option<Refusal>),
    Valid(SignedIn),
}

impl Checked {
    pub(super) fn identity(&self) -> Option<&Identity> {
        if let Self::Valid(signed_in) = self { Some(&signed_in.identity) } else { None }
    }

    pub(super) fn refusal(&self) -> Option<Refusal> {
        if let Self::Invalid(cause) = self { *cause } else { None }
    }

    pub(super) fn full_name(&self) -> Option<String> {
        if let Self::Valid(signed_in) = self { signed_in.full_name.clone() } else { None }
    }

    /// Who the audit record names. A new generation can allow the write unsigned while the credentials are being
    /// checked, and the record of that Allow must not name someone whose password was not accepted.
    pub(super) fn in_record(&self, credentials: Option<&SignedBy>, reason: Reason) -> Option<Box<Signatory>> {
        match self {
            Self::Absent => None,
            Self::Invalid(_) if reason.allows() => None,
            _ => credentials.map(|credentials| signatory(credentials, self.identity())),
        }
    }

    pub(super) fn proof<'a>(&self, signer: &'a Option<Signer>) -> Proof<'a> {
        if matches!(self, Self::Absent) { Proof::Absent } else { signer.as_ref().map_or(Proof::Invalid, Proof::Valid) }
    }
}

/// The account's own name if the directory accepted it, and otherwise the name as typed.
pub(super) fn signatory(credentials: &SignedBy, identity: Option<&Identity>) -> Box<Signatory> {
    let user = identity.map_or_else(|| clipped(&credentials.user), |identity| identity.user.as_str());
    Box::new(Signatory { user: user.to_owned(), comment: credentials.comment.clone() })
}

/// Refuses a request that would put one of its own passwords into the trail, as when a gateway passes all arguments of
/// a signing method as the value. Masking it instead would let a signer hide a value by giving it as a password.
pub(super) fn refuse_password_in_record(request: &AuthorizeRequest) -> Result<()> {
    let (signature, verifier) = (request.signature.as_ref(), request.verifier.as_ref());
    for password in signature.into_iter().chain(verifier).map(|by| by.password.0.expose_secret()) {
        let texts = [
            ("value", request.value.as_ref()),
            ("signature.meaning", signature.and_then(|by| by.meaning.as_ref())),
            ("verifier.meaning", verifier.and_then(|by| by.meaning.as_ref())),
        ];
        if password.len() >= SHORTEST_RECOGNISED_PASSWORD
            && let Some((place, _)) = texts.iter().find(|(_, text)| text.is_some_and(|text| text.contains(password)))
        {
            return Err(Error::malformed(place, "it contains a signer's password"));
        }
    }
    Ok(())
}
