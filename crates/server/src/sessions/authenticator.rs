//! Checks who someone is, for a new session, a signature or the console.

use std::sync::Arc;

use secrecy::SecretString;
use tagward_api::Code;
use tagward_core::{Identity, Moment, Name};
use tagward_directory::AccountStatus;

use super::throttle::{Target, Throttle};
use crate::{clock, directory::DirectoryClient, error::Result, metrics::Metrics, resources::Resources};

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
        let throttle = Throttle::new(&from.settings.limits);
        Self { throttle, directory: from.directory.clone(), metrics: from.metrics.clone() }
    }

    /// Returns `None` alike for a wrong or empty password, and for an unknown or disabled user. Without a password, the
    /// gateway vouches for the user.
    pub(crate) async fn sign_in(
        &self,
        gateway: &Name,
        typed: &str,
        password: Option<&SecretString>,
    ) -> Result<Option<SignedIn>> {
        let result = self.check(gateway, typed, password).await;
        let outcome = match &result {
            Ok(Some(_)) => "accepted",
            Ok(None) => Code::InvalidCredentials.as_str(),
            Err(error) => error.code().as_str(),
        };
        self.metrics.sign_ins.get_or_create(&[("outcome", outcome)]).inc();
        result
    }

    async fn check(&self, gateway: &Name, typed: &str, password: Option<&SecretString>) -> Result<Option<SignedIn>> {
        if password.is_some() {
            self.throttle.check_key(gateway, clock::now())?;
        }
        let user = self.directory.find(typed).await?;
        let accepted = match (password, user.account.as_ref()) {
            (None, account) => account.is_some_and(|account| account.status == AccountStatus::Active),
            (Some(password), account) => {
                let target = account.map_or_else(|| Target::unknown(typed), |it| Target::Account(it.id.clone()));
                // It counts as wrong until it is shown right. Otherwise hanging up early would be a free guess.
                let mut attempt = self.throttle.begin_attempt(gateway, target, clock::now).await?;
                let verified = user.verify(password).await;
                attempt.wrong = verified == Ok(false);
                verified?
            }
        };
        let began = clock::now();
        let identity = if accepted { user.identity().await? } else { None };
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
            result.map(|it| it.is_some()).map_err(|error| error.code())
        };
        assert_eq!(sign_in("alice", Some(PASSWORD)).await, Ok(true));
        assert_eq!(sign_in("ALICE", Some("wrong")).await, Ok(false));
        assert_eq!(sign_in("alice", Some(PASSWORD)).await, Err(Code::Throttled));
        assert_eq!((sign_in("alice", None).await, sign_in("nobody", None).await), (Ok(true), Ok(false)));
    }
}
