//! The answers: a verdict, its reason, and the OPC UA status that goes with it.

use crate::text::keywords;

keywords! {
    /// The answer to a question. Only `Allow` allows.
    pub enum Verdict as "verdict" {
        Allow = "Allow",
        /// No rule gives the access.
        NotGranted = "NotGranted",
        /// A deny removes the access.
        Denied = "Denied",
    }
}

keywords! {
    /// The reason for a verdict. Reasons are ordered like the steps of a decision, so the smaller one fails first.
    #[non_exhaustive]
    pub enum Reason as "reason" {
        /// An item of a batch is malformed.
        InvalidScope = "invalid_scope",
        UnknownSession = "unknown_session",
        AccountDisabled = "account_disabled",
        SessionStale = "session_stale",
        WrongCluster = "wrong_cluster",
        NoPolicy = "no_policy",
        PolicyStale = "policy_stale",
        UnknownScope = "unknown_scope",
        Denied = "denied",
        InsecureChannel = "insecure_channel",
        NotWritable = "not_writable",
        SignatureRequired = "signature_required",
        VerifierRequired = "verifier_required",
        InvalidSignature = "invalid_signature",
        NoGrant = "no_grant",
        LevelRequired = "level_required",
        /// The embedding program's own check turned an Allow into a refusal.
        Narrowed = "narrowed",
        Granted = "granted",
    }
}

impl Reason {
    /// The verdict that this reason gives.
    pub const fn verdict(self) -> Verdict {
        match self {
            Self::Granted => Verdict::Allow,
            Self::Denied => Verdict::Denied,
            _ => Verdict::NotGranted,
        }
    }

    /// Whether the verdict is `Allow`.
    pub const fn allows(self) -> bool {
        matches!(self, Self::Granted)
    }

    /// The OPC UA status code that a gateway returns to its client.
    pub const fn status_code(self) -> u32 {
        match self {
            Self::Granted => 0,
            Self::UnknownSession => 0x8025_0000,
            Self::UnknownScope | Self::InvalidScope => 0x8034_0000,
            Self::InsecureChannel => 0x80E6_0000,
            Self::NotWritable => 0x803B_0000,
            _ => 0x801F_0000,
        }
    }

    /// The step of a decision that fails with this reason. The steps check: 1 the session, 2 its account and groups, 3
    /// the cluster, 4 the policy's freshness, 5 the scope, 6 denies, 7 the channel, 8 ViewOnly, 9 signatures, 10
    /// allows, 11 security levels.
    pub const fn step(self) -> Option<u8> {
        Some(match self {
            Self::UnknownSession => 1,
            Self::AccountDisabled | Self::SessionStale => 2,
            Self::WrongCluster => 3,
            Self::NoPolicy | Self::PolicyStale => 4,
            Self::UnknownScope => 5,
            Self::Denied => 6,
            Self::InsecureChannel => 7,
            Self::NotWritable => 8,
            Self::SignatureRequired | Self::VerifierRequired | Self::InvalidSignature => 9,
            Self::NoGrant => 10,
            Self::LevelRequired => 11,
            Self::InvalidScope | Self::Narrowed | Self::Granted => return None,
        })
    }

    /// The reason in plain words.
    pub const fn meaning(self) -> &'static str {
        match self {
            Self::InvalidScope => "the scope is malformed",
            Self::UnknownSession => "the session is not open, or belongs to another gateway",
            Self::AccountDisabled => "the account is gone, disabled, expired or locked by an administrator",
            Self::SessionStale => "the user's groups are too old, and the directory did not answer",
            Self::WrongCluster => "the scope is in another cluster than the session",
            Self::NoPolicy => "no policy is loaded for the cluster",
            Self::PolicyStale => "the policy has not been confirmed by the database for too long",
            Self::UnknownScope => "the policy knows no such namespace, id or path",
            Self::Denied => "a deny covers a needed permission",
            Self::InsecureChannel => "the channel does not meet the node's restrictions",
            Self::NotWritable => "the node is classified ViewOnly",
            Self::SignatureRequired => "the write needs a signature",
            Self::VerifierRequired => "the write needs a second person to verify it",
            Self::InvalidSignature => "the credentials are wrong, or signer and verifier are one account",
            Self::NoGrant => "no grant gives every needed permission",
            Self::LevelRequired => "a required security level is not held",
            Self::Narrowed => "the application's own check refused",
            Self::Granted => "every step passed",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reason_has_its_step_verdict_and_status() {
        let table = "unknown_session 1 80250000;account_disabled 2 801F0000;session_stale 2 801F0000;\
            wrong_cluster 3 801F0000;no_policy 4 801F0000;policy_stale 4 801F0000;unknown_scope 5 80340000;\
            denied 6 801F0000;insecure_channel 7 80E60000;not_writable 8 803B0000;signature_required 9 801F0000;\
            verifier_required 9 801F0000;invalid_signature 9 801F0000;no_grant 10 801F0000;level_required 11 801F0000";
        let row = |reason: &Reason| Some(format!("{reason} {} {:X}", reason.step()?, reason.status_code()));
        assert_eq!(Reason::ALL.iter().filter_map(row).collect::<Vec<_>>().join(";"), table);
        let with = |verdict| Reason::ALL.iter().copied().filter(|r| r.verdict() == verdict).collect::<Vec<_>>();
        assert_eq!((with(Verdict::Allow), with(Verdict::Denied)), (vec![Reason::Granted], vec![Reason::Denied]));
        assert_eq!(Reason::Granted.status_code(), 0);
    }
}
