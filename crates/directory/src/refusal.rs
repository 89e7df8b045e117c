//! Why a sign-in was refused.

/// The cause of a refused sign-in. It is for the audit trail, the log and `doctor`, and never for the caller: it would
/// tell which accounts exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No account has the name, or several have.
    #[error("there is no such user")]
    UnknownUser,
    /// The password is wrong or empty.
    #[error("the password is wrong")]
    WrongPassword,
    /// The account is disabled, expired, or locked by an administrator.
    #[error("the account is disabled or expired")]
    Disabled,
    /// Wrong passwords have locked the account.
    #[error("the account is locked out after wrong passwords")]
    LockedOut,
    /// The directory would not look at the password, and gave no cause that is known here.
    #[error("the directory refuses the account")]
    Unwilling,
    /// The password is right, but temporary.
    #[error("the password must be changed")]
    MustChangePassword,
    /// The password is right, but too old.
    #[error("the password has expired")]
    PasswordExpired,
    /// The password is right, but the account is limited to certain computers.
    #[error("the account may sign in only at certain workstations")]
    Workstation,
    /// The password is right, but the account is limited to other hours.
    #[error("the account may not sign in at this hour")]
    LogonHours,
}

impl Refusal {
    /// Whether it counts towards the limit on wrong passwords. Everything does unless the password was right, or the
    /// limit would tell which accounts exist or are disabled.
    pub fn is_guess(self) -> bool {
        !matches!(self, Self::MustChangePassword | Self::PasswordExpired | Self::Workstation | Self::LogonHours)
    }
}
