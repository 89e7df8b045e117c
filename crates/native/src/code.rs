//! The codes of results, and what each stands for.

use tagward_client::{Code, Error, Reason};

/// Nothing was decided. A result that is filled with zeros has this code, so it is a refusal.
pub const TAGWARD_NO_RESULT: u32 = 0;
/// The operation is allowed, or the call succeeded. No other code means that.
pub const TAGWARD_GOOD: u32 = 1;

/// The scope is malformed.
pub const TAGWARD_INVALID_SCOPE: u32 = 100;
/// The session is not open, or belongs to another gateway.
pub const TAGWARD_UNKNOWN_SESSION: u32 = 101;
/// The account is gone, disabled, expired or locked by an administrator.
pub const TAGWARD_ACCOUNT_DISABLED: u32 = 102;
/// The user's groups are too old, and the directory did not answer.
pub const TAGWARD_SESSION_STALE: u32 = 103;
/// The scope is in another cluster than the session.
pub const TAGWARD_WRONG_CLUSTER: u32 = 104;
/// No policy is loaded for the cluster.
pub const TAGWARD_NO_POLICY: u32 = 105;
/// The policy has not been confirmed by the database for too long.
pub const TAGWARD_POLICY_STALE: u32 = 106;
/// The policy knows no such namespace, id or path.
pub const TAGWARD_UNKNOWN_SCOPE: u32 = 107;
/// A deny covers a needed permission.
pub const TAGWARD_DENIED: u32 = 108;
/// The channel does not meet the node's restrictions.
pub const TAGWARD_INSECURE_CHANNEL: u32 = 109;
/// The node is classified ViewOnly.
pub const TAGWARD_NOT_WRITABLE: u32 = 110;
/// The write needs a signature.
pub const TAGWARD_SIGNATURE_REQUIRED: u32 = 111;
/// The write needs a second person to verify it.
pub const TAGWARD_VERIFIER_REQUIRED: u32 = 112;
/// The credentials are wrong, or signer and verifier are one account.
pub const TAGWARD_INVALID_SIGNATURE: u32 = 113;
/// No grant gives every needed permission.
pub const TAGWARD_NO_GRANT: u32 = 114;
/// A required security level is not held.
pub const TAGWARD_LEVEL_REQUIRED: u32 = 115;

/// An argument is NULL, not UTF-8, or otherwise invalid.
pub const TAGWARD_INVALID_ARGUMENT: u32 = 200;
/// The library panicked, or could not start a thread.
pub const TAGWARD_INTERNAL_ERROR: u32 = 201;
/// The mirror has been closed.
pub const TAGWARD_MIRROR_CLOSED: u32 = 202;
/// The service gave no answer in time.
pub const TAGWARD_UNREACHABLE: u32 = 203;
/// The service's answer cannot be understood.
pub const TAGWARD_BAD_ANSWER: u32 = 204;
/// The gateway's key is not valid, or may not do this.
pub const TAGWARD_KEY_REJECTED: u32 = 205;
/// The user cannot sign in with these credentials.
pub const TAGWARD_INVALID_CREDENTIALS: u32 = 206;
/// There were too many wrong passwords, or too many sessions are open.
pub const TAGWARD_THROTTLED: u32 = 207;
/// The service, its database or its directory is unavailable.
pub const TAGWARD_UNAVAILABLE: u32 = 208;
/// The service rejected the request.
pub const TAGWARD_REJECTED: u32 = 209;

/// The codes that are not a reason of the evaluator, each with its name and its meaning.
const FAILURES: &[(u32, &str, &str)] = &[
    (TAGWARD_NO_RESULT, "no_result", "nothing was decided"),
    (TAGWARD_INVALID_ARGUMENT, "invalid_argument", "an argument is NULL, not UTF-8, or otherwise invalid"),
    (TAGWARD_INTERNAL_ERROR, "internal_error", "the library panicked, or could not start a thread"),
    (TAGWARD_MIRROR_CLOSED, "mirror_closed", "the mirror has been closed"),
    (TAGWARD_UNREACHABLE, "unreachable", "the service gave no answer in time"),
    (TAGWARD_BAD_ANSWER, "bad_answer", "the service's answer cannot be understood"),
    (TAGWARD_KEY_REJECTED, "key_rejected", "the gateway's key is not valid, or may not do this"),
    (TAGWARD_INVALID_CREDENTIALS, "invalid_credentials", "the user cannot sign in with these credentials"),
    (TAGWARD_THROTTLED, "throttled", "there were too many wrong passwords, or too many sessions are open"),
    (TAGWARD_UNAVAILABLE, "unavailable", "the service, its database or its directory is unavailable"),
    (TAGWARD_REJECTED, "rejected", "the service rejected the request"),
];

#[inline]
pub(crate) const fn of_reason(reason: Reason) -> u32 {
    match reason {
        Reason::Granted => TAGWARD_GOOD,
        Reason::InvalidScope => TAGWARD_INVALID_SCOPE,
        Reason::UnknownSession => TAGWARD_UNKNOWN_SESSION,
        Reason::AccountDisabled => TAGWARD_ACCOUNT_DISABLED,
        Reason::SessionStale => TAGWARD_SESSION_STALE,
        Reason::WrongCluster => TAGWARD_WRONG_CLUSTER,
        Reason::NoPolicy => TAGWARD_NO_POLICY,
        Reason::PolicyStale => TAGWARD_POLICY_STALE,
        Reason::UnknownScope => TAGWARD_UNKNOWN_SCOPE,
        Reason::Denied => TAGWARD_DENIED,
        Reason::InsecureChannel => TAGWARD_INSECURE_CHANNEL,
        Reason::NotWritable => TAGWARD_NOT_WRITABLE,
        Reason::SignatureRequired => TAGWARD_SIGNATURE_REQUIRED,
        Reason::VerifierRequired => TAGWARD_VERIFIER_REQUIRED,
        Reason::InvalidSignature => TAGWARD_INVALID_SIGNATURE,
        Reason::NoGrant => TAGWARD_NO_GRANT,
        Reason::LevelRequired => TAGWARD_LEVEL_REQUIRED,
        _ => TAGWARD_BAD_ANSWER,
    }
}

pub(crate) fn of_error(error: &Error) -> u32 {
    match error {
        Error::Usage(_) => TAGWARD_INVALID_ARGUMENT,
        Error::Unreachable { .. } => TAGWARD_UNREACHABLE,
        Error::Problem(problem) => match problem.code {
            Code::InvalidKey | Code::Forbidden => TAGWARD_KEY_REJECTED,
            Code::InvalidCredentials => TAGWARD_INVALID_CREDENTIALS,
            Code::Throttled | Code::TooManySessions => TAGWARD_THROTTLED,
            Code::UnknownSession => TAGWARD_UNKNOWN_SESSION,
            _ if problem.status >= 500 => TAGWARD_UNAVAILABLE,
            _ => TAGWARD_REJECTED,
        },
        _ => TAGWARD_BAD_ANSWER,
    }
}

/// The evaluator's reason that a code stands for, if it stands for one.
pub(crate) fn reason(code: u32) -> Option<Reason> {
    Reason::ALL.iter().copied().find(|reason| of_reason(*reason) == code && code != TAGWARD_BAD_ANSWER)
}

/// Every code, with its name and its meaning.
pub(crate) fn all() -> impl Iterator<Item = (u32, &'static str, &'static str)> {
    let reasons = Reason::ALL.iter().map(|reason| (of_reason(*reason), reason.as_str(), reason.meaning()));
    FAILURES.iter().copied().chain(reasons.filter(|(code, ..)| *code != TAGWARD_BAD_ANSWER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_that_a_mirror_can_give_has_a_code_of_its_own() {
        for given in Reason::ALL.iter().copied().filter(|reason| *reason != Reason::Narrowed) {
            assert_eq!(reason(of_reason(given)), Some(given));
        }
    }
}
