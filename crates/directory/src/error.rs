//! Why the directory gave no answer, or could not be set up.

/// A lookup failed. The message names the cause, and never contains a secret or a line break.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No server gave a complete answer in time.
    #[error("the directory is unavailable: {0}")]
    Unavailable(String),
    /// Too many requests are waiting already.
    #[error("the directory is busy: too many requests are waiting for {0}")]
    Busy(&'static str),
    /// The answer exceeds a limit of the server. A retry does not help.
    #[error("a limit was passed: {0}")]
    Limit(String),
    /// The user is in more groups than this limit allows.
    #[error("a limit was passed: the user is in more than {0} groups (limits.max_groups)")]
    TooManyGroups(usize),
}

impl Error {
    /// A fixed word for the kind of error, for a metric's label.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Unavailable(_) => "unavailable",
            Self::Busy(_) => "busy",
            Self::Limit(_) | Self::TooManyGroups(_) => "limit",
        }
    }

    pub(crate) fn check_group_count(count: usize, max_groups: usize) -> Result<(), Self> {
        if count > max_groups { Err(Self::TooManyGroups(max_groups)) } else { Ok(()) }
    }
}

/// A setting is wrong. It is shown as `ldap.urls[1]: …`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("ldap.{setting}: {problem}")]
pub struct SettingsError {
    setting: String,
    problem: String,
}

impl SettingsError {
    pub(crate) fn new(setting: impl Into<String>, problem: impl ToString) -> Self {
        Self { setting: setting.into(), problem: problem.to_string() }
    }

    /// The same error, for a setting in this table below `[ldap]`.
    pub(crate) fn within(self, table: &str) -> Self {
        Self { setting: format!("{table}.{}", self.setting), ..self }
    }
}

/// A new password could not be hashed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PasswordError {
    /// Nobody could sign in with this password.
    #[error("a password must be 1 to 1,024 bytes long, with no NUL")]
    Unusable,
    /// The system could not provide random bytes or memory.
    #[error("cannot hash the password: {0}")]
    Hashing(String),
}
