//! Presets: one word that stands for several role grants.

use crate::{Name, Permissions as P, Subject, text::keywords};

keywords! {
    /// A common set of role grants. The names are OPC Wizard's.
    #[non_exhaustive]
    pub enum Preset as "preset" {
        Empty = "Empty",
        EveryoneFullAccess = "EveryoneFullAccess",
        AuthenticateUserToModify = "AuthenticateUserToModify",
        TrustApplicationToModify = "TrustApplicationToModify",
        RoleBasis = "RoleBasis",
    }
}

impl Preset {
    /// Each role, and what it is allowed.
    pub fn grants(self) -> Vec<(Subject, P)> {
        let grants: &[(&str, P)] = match self {
            Self::Empty => &[],
            Self::EveryoneFullAccess => &[("Anonymous", P::all())],
            Self::AuthenticateUserToModify => {
                &[("Anonymous", P::VIEW_REGULAR), ("AuthenticatedUser", P::MODIFY_REGULAR)]
            }
            Self::TrustApplicationToModify => {
                &[("Anonymous", P::VIEW_REGULAR), ("TrustedApplication", P::MODIFY_REGULAR)]
            }
            Self::RoleBasis => &[
                ("AuthenticatedUser", P::VIEW_BASIC),
                ("TrustedApplication", P::VIEW_BASIC),
                ("Observer", P::VIEW_REGULAR),
                ("Operator", P::OPERATOR | P::Call),
                ("Engineer", P::ADMIN | P::MODIFY_REGULAR),
                ("Supervisor", P::VIEW_REGULAR | P::Call),
                ("ConfigureAdmin", P::VIEW_REGULAR | P::MODIFY_REGULAR | P::WriteConfigure),
                ("SecurityAdmin", P::VIEW_SECURITY | P::MODIFY_SECURITY),
            ],
        };
        grants.iter().map(|(role, allow)| (Subject::Role(Name::trusted(role)), *allow)).collect()
    }
}
