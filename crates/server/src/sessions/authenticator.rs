//! Checks who someone is, for a new session, a signature or the console.

use std::sync::Arc;

use secrecy::SecretString;
use tagward_api::Code;
use tagward_core::{Identity, Moment, Name};
use tagward_directory::{AccountStatus, Refusal};

use super::{
    claims::SharedClaims,
    guess_limits::GuessLimits,
    throttle::{Target, Throttle},
};
use crate::{audit::clipped, clock, directory::DirectoryClient, error::Result, metrics::Metrics, resources::Resources};

/// Someone whom the directory has just accepted.
pub(crate) struct SignedIn {
    pub(crate) identity: Identity,
    pub(crate) full_name: Option<String>,
    /// When the lookup of the groups began.
    pub(crate) began: Moment,
}

pub(crate) struct Authenticator {
    throttle: Throttle,
    directory: Arc<DirectoryClient>,
    metrics: Arc<Metrics>,
}

impl Authenticator {
    pub(crate) fn new(from: &Resources) -> Self {
        let (limits, database) = (GuessLimits::new(&from.settings.limits), &from.database);
        let share = || SharedClaims::start(database.clone(), limits, from.settings.database.timeout);
        let throttle = Throttle::new(limits, (!database.store().is_embedded()).then(share));
        Self { throttle, directory: from.directory.clone(), metrics: from.metrics.clone() }
    }

    /// Without a password, the gateway vouches for the user. The cause of a refusal is for the trail, and the caller
    /// must get the same answer for each.
    pub(crate) async fn sign_in(
        &self,
        gateway: &Name,
        typed: &str,
        password: Option<&SecretString>,
    ) -> Result<Result<SignedIn, Refusal>> {
        let result = self.check(gateway, typed, password).await;
        let outcome = match &result {
            Ok(Ok(_)) => "accepted",
            Ok(Err(cause)) => {
                // A name that nobody has may be a password in the wrong field, so it stays out of the log.
                let user = (*cause != Refusal::UnknownUser).then(|| tracing::field::debug(clipped(typed)));
                tracing::info!(key = ?gateway.as_str(), user, %cause, "a user's credentials were refused");
                Code::InvalidCredentials.as_str()
            }
            Err(error) => error.code().as_str(),
        };
        self.metrics.sign_ins.get_or_create(&[("outcome", outcome)]).inc();
        result
    }

    async fn check(
        &self,
        gateway: &Name,
        typed: &str,
        password: Option<&SecretString>,
    ) -> Result<Result<SignedIn, Refusal>> {
        if password.is_some() {
            self.throttle.check_key(gateway, clock::now())?;
        }
        let user = self.directory.find(typed).await?;
        let accepted = match (password, user.account.as_ref()) {
            (None, account) => match account.map(|account| account.status) {
                Some(AccountStatus::Active) => Ok(()),
                Some(AccountStatus::LockedOut) => Err(Refusal::LockedOut),
                Some(AccountStatus::Disabled) => Err(Refusal::Disabled),
                None => Err(Refusal::UnknownUser),
            },
            (Some(password), account) => {
                let unknown = || Target::unknown(&self.directory.backend().usual_spelling(typed));
                let target = account.map_or_else(unknown, |it| Target::Account(it.id.clone()));
                let attempt = self.throttle.begin_attempt(gateway, target, clock::now).await?;
                let verified = user.verify(password).await?;
                if verified.is_err_and(Refusal::is_guess) {
                    attempt.was_wrong().await;
                }
                verified
            }
        };
        let began = user.groups_dated();
        let identity = match accepted {
            Ok(()) => user.identity().await?.ok_or(Refusal::Disabled),
            Err(refusal) => Err(refusal),
        };
        let full_name = user.account.and_then(|account| account.full_name);
        Ok(identity.map(|identity| SignedIn { identity, full_name, began }))
    }

    pub(crate) fn sweep(&self, now: Moment) {
        self.throttle.sweep(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, PASSWORD, name};

    #[tokio::test]
    async fn wrong_passwords_count_against_the_account_however_it_is_typed() {
        let fixture = Fixture::new(|settings| settings.limits.wrong_passwords = std::num::NonZeroUsize::MIN).await;
        let sign_in = async |typed, password: Option<&str>| {
            let result =
                fixture.sessions.authenticator.sign_in(&name("g"), typed, password.map(Into::into).as_ref()).await;
            result.map(|it| it.is_ok()).map_err(|error| error.code())
        };
        assert_eq!(sign_in("alice", Some(PASSWORD)).await, Ok(true));
        assert_eq!(sign_in("ALICE", Some("wrong")).await, Ok(false));
        assert_eq!(sign_in("alice", Some(PASSWORD)).await, Err(Code::Throttled));
        assert_eq!((sign_in("alice", None).await, sign_in("nobody", None).await), (Ok(true), Ok(false)));
    }
}
