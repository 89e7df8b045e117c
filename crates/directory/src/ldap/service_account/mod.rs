//! The service account: binds with it one connection at a time, follows its password file, and keeps refusals on disk
//! so that neither a restart nor `doctor` tries a refused password again.

mod passwords;
mod turns;

use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex as AsyncMutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use self::passwords::{Passwords, Refused};
use self::turns::{Turn, Turns};
use super::fault::{Fault, code, no_answer};
use crate::account::is_usable_password;
use crate::{LdapSettings, PasswordError, SettingsError};

pub(super) struct ServiceAccount {
    dn: String,
    timeout: Duration,
    passwords: Mutex<Passwords>,
    files: Arc<AsyncMutex<Files>>,
    turns: Arc<Turns>,
}

struct Files {
    password: Option<PathBuf>,
    /// Why the password file could not be used when it was last read.
    problem: Option<String>,
    refusals: Option<PathBuf>,
    /// While this is false, the refusals in memory are the only whole copy.
    is_saved: bool,
}

impl ServiceAccount {
    /// `None` where the settings ask for an anonymous bind.
    pub(super) fn new(settings: &LdapSettings, patience: Duration) -> Result<Option<Arc<Self>>, SettingsError> {
        let LdapSettings { bind_dn: dn, bind_password, bind_password_file, .. } = settings;
        if settings.anonymous_bind {
            let problem = "uses no account: remove it, or bind_dn and its password";
            let is_alone = dn.is_empty() && bind_password.is_none() && bind_password_file.is_none();
            return if is_alone { Ok(None) } else { Err(SettingsError::new("anonymous_bind", problem)) };
        }
        if dn.trim().is_empty() {
            return Err(SettingsError::new("bind_dn", "must name the service account, unless anonymous_bind = true"));
        }
        let password = match (bind_password, bind_password_file) {
            (Some(password), None) => usable(password.clone()).map_err(|it| SettingsError::new("bind_password", it)),
            (None, Some(file)) => read_password(file).map_err(|it| SettingsError::new("bind_password_file", it)),
            _ => Err(SettingsError::new("bind_password", "give either this or bind_password_file")),
        };
        let mut passwords = Passwords::new(dn, password?);
        let name = format!("ldap-refused-{:.8}.json", hex::encode(Sha256::digest(dn)));
        let refusals = settings.state_dir.as_ref().map(|dir| dir.join(name));
        passwords.refusals = refusals.as_deref().and_then(read_refusals).unwrap_or_default();
        let files = Files { password: bind_password_file.clone(), problem: None, refusals, is_saved: true };
        Ok(Some(Arc::new(Self {
            dn: dn.clone(),
            timeout: settings.timeout,
            passwords: passwords.into(),
            files: Arc::new(files.into()),
            turns: Turns::new(patience).into(),
        })))
    }

    fn passwords(&self) -> MutexGuard<'_, Passwords> {
        self.passwords.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How this server refused the password that is configured now, if it has not accepted it since.
    pub(super) fn refusal(&self, server: &str) -> Option<String> {
        self.passwords().refusal(server).map(Refused::describe)
    }

    /// Why no password may be tried on this server now, if that is so.
    pub(super) fn pause(&self, server: &str) -> Option<String> {
        let passwords = self.passwords();
        passwords.refusal(server).filter(|_| passwords.next(server, Timestamp::now()).is_none()).map(Refused::describe)
    }

    /// Whether the password is new, or its pause is over.
    pub(super) fn is_due(&self, server: &str) -> bool {
        self.passwords().is_due(server, Timestamp::now())
    }

    /// Notes that a server has gone out of use.
    pub(super) fn forget(&self, server: &str) {
        self.passwords().forget(server);
    }

    /// Reads the password file again, and the refusals, which `doctor` may have added to or an administrator removed.
    pub(super) async fn reload(self: &Arc<Self>) {
        self.with_files(|account, files| {
            if let Some(refusals) = files.refusals.as_deref().filter(|_| files.is_saved).and_then(read_refusals) {
                account.passwords().refusals = refusals;
            }
            let read = files.password.as_deref().map(read_password).transpose();
            let problem = read.as_ref().err().cloned();
            if let Some(cause) = problem.as_ref().filter(|_| problem != files.problem) {
                tracing::warn!(
                    ?cause,
                    "cannot use the changed ldap.bind_password_file; the last password stays in use"
                );
            }
            files.problem = problem;
            if read.ok().flatten().is_some_and(|password| account.passwords().set_current(password)) {
                tracing::info!(account = ?account.dn, "took up the changed ldap.bind_password_file");
            }
        })
        .await;
    }

    /// Changes what is known of the passwords, and writes the refusals if they have changed.
    async fn record(self: &Arc<Self>, change: impl FnOnce(&mut Passwords) + Send + 'static) {
        self.with_files(|account, files| {
            let mut passwords = account.passwords();
            let before = passwords.refusals.clone();
            change(&mut passwords);
            let after = passwords.refusals.clone();
            drop(passwords);
            if let Some(file) = files.refusals.as_deref().filter(|_| before != after) {
                let written = write_refusals(file, &after).inspect_err(|error| {
                    tracing::warn!(?file, %error, "cannot note a refused password, so a restart would try it again");
                });
                files.is_saved = written.is_ok();
            }
        })
        .await;
    }

    async fn with_files(self: &Arc<Self>, work: impl FnOnce(&Self, &mut Files) + Send + 'static) {
        let (account, mut files) = (Arc::clone(self), Arc::clone(&self.files).lock_owned().await);
        let _ = spawn_blocking(move || work(&account, &mut files)).await;
    }

    /// Waits until a bind on this server may be sent.
    pub(super) async fn take_turn(&self, server: &str) -> Turn {
        self.turns.take(server, || self.passwords().was_refused_lately(Timestamp::now())).await
    }

    /// Binds with the configured password, or with the one before it. It must not be cancelled: the directory would
    /// count a refusal that nobody here has seen.
    pub(super) async fn bind(self: &Arc<Self>, turn: Turn, ldap: &mut ldap3::Ldap) -> Result<(), Fault> {
        let server = &turn.server;
        self.reload().await;
        // The configured password, the previous one, and the configured one again if the directory has followed the file.
        for _ in 0..3 {
            let Some(password) = self.passwords().next(server, Timestamp::now()) else { break };
            let bind = ldap.simple_bind(&self.dn, password.expose_secret());
            let result = turn.exchange(timeout(self.timeout, bind)).await.map_err(|_| Fault::Server(no_answer()))??;
            let url = server.clone();
            if result.rc == code::SUCCESS {
                self.record(move |passwords| passwords.accepted(&password, &url, Timestamp::now())).await;
                turn.accepted();
                return Ok(());
            }
            let fault = Fault::of_result("the service account", &result);
            if !matches!(result.rc, code::INVALID_CREDENTIALS | code::CONSTRAINT) {
                return Err(fault);
            }
            let cause = fault.into_cause();
            tracing::error!(%url, account = ?self.dn, ?cause, "the directory refuses the service account's password");
            self.record(move |passwords| passwords.refused(&password, &url, cause, Timestamp::now())).await;
        }
        Err(Fault::Password(self.refusal(server).unwrap_or_else(|| "the service account was refused".to_owned())))
    }
}

fn usable(password: SecretString) -> Result<SecretString, String> {
    if is_usable_password(&password) { Ok(password) } else { Err(PasswordError::Unusable.to_string()) }
}

fn read_password(file: &Path) -> Result<SecretString, String> {
    usable(tagward_credentials::read(file, tagward_credentials::secret).map_err(|error| error.to_string())?.into())
}

/// `None` if the file is there and cannot be used.
fn read_refusals(file: &Path) -> Option<Vec<Refused>> {
    match std::fs::read(file) {
        Ok(bytes) => serde_json::from_slice(&bytes).ok(),
        Err(error) => (error.kind() == ErrorKind::NotFound).then(Vec::new),
    }
}

/// Replaces the file and does not write into it, because `doctor` may have made it as another user.
fn write_refusals(file: &Path, refusals: &[Refused]) -> std::io::Result<()> {
    if refusals.is_empty() {
        return std::fs::remove_file(file);
    }
    file.parent().map_or(Ok(()), |dir| std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir))?;
    let next = file.with_extension(std::process::id().to_string());
    std::fs::write(&next, serde_json::to_vec(refusals)?)?;
    std::fs::rename(next, file)
}
