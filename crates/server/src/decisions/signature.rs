//! The result of checking the signer's or the verifier's credentials for a signed write.

use tagward_api::Credentials;
use tagward_core::{Identity, Proof, Reason, Signer};
use tagward_store::Signatory;

use crate::audit::clipped;

pub(super) enum Checked {
    Absent,
    Invalid,
    Valid(Identity),
}

impl Checked {
    pub(super) fn identity(&self) -> Option<&Identity> {
        if let Self::Valid(identity) = self { Some(identity) } else { None }
    }

    /// Who the audit record names. A new generation can allow the write unsigned while the credentials are being
    /// checked, and the record of that Allow must not name someone whose password was not accepted.
    pub(super) fn in_record(&self, credentials: Option<&Credentials>, reason: Reason) -> Option<Box<Signatory>> {
        match self {
            Self::Absent => None,
            Self::Invalid if reason.allows() => None,
            _ => credentials.map(|credentials| signatory(credentials, self.identity())),
        }
    }

    pub(super) fn proof<'a>(&self, signer: &'a Option<Signer>) -> Proof<'a> {
        if matches!(self, Self::Absent) { Proof::Absent } else { signer.as_ref().map_or(Proof::Invalid, Proof::Valid) }
    }
}

/// The account's own name if the directory accepted it, and otherwise the name as typed.
pub(super) fn signatory(credentials: &Credentials, identity: Option<&Identity>) -> Box<Signatory> {
    let user = identity.map_or_else(|| clipped(&credentials.user), |identity| identity.user.as_str());
    Box::new(Signatory { user: user.to_owned(), comment: credentials.comment.clone() })
}
