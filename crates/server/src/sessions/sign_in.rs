//! Checks who someone is, for a new session or for a signature.

use secrecy::SecretString;
use tagward_api::{Code, Problem};
use tagward_core::{Identity, Moment, Name};
use tagward_directory::Standing;

use super::throttle::{Target, Throttled};
use crate::{clock, problems, service::Service};

/// Someone whom the directory has just accepted.
pub(crate) struct SignedIn {
    pub(crate) identity: Identity,
    /// When the lookup of the groups began.
    pub(crate) began: Moment,
}

impl From<Throttled> for Problem {
    fn from(throttled: Throttled) -> Self {
        let mut problem = Self::new(Code::Throttled, throttled.detail);
        problem.retry_after = Some(clock::millis(throttled.retry_after).div_ceil(1000).max(1));
        problem
    }
}

impl Service {
    /// `None` for a wrong or empty password and an unknown or disabled user alike. Without a password, the gateway
    /// vouches for the user.
    pub(crate) async fn sign_in(
        &self,
        gateway: &Name,
        typed: &str,
        password: Option<&SecretString>,
    ) -> Result<Option<SignedIn>, Problem> {
        let result = self.check_credentials(gateway, typed, password).await;
        let outcome = match &result {
            Ok(Some(_)) => "accepted",
            Ok(None) => Code::InvalidCredentials.as_str(),
            Err(problem) => problem.code.as_str(),
        };
        self.metrics.sign_ins.get_or_create(&[("outcome", outcome)]).inc();
        result
    }

    async fn check_credentials(
        &self,
        gateway: &Name,
        typed: &str,
        password: Option<&SecretString>,
    ) -> Result<Option<SignedIn>, Problem> {
        let (inquiry, throttle) = (self.directory.inquiry(), &self.sessions.throttle);
        if password.is_some() {
            throttle.check_key(gateway, clock::now())?;
        }
        let account = self.ask("find", inquiry.find(typed)).await.map_err(problems::directory)?;
        let accepted = match password {
            None => account.as_ref().is_some_and(|account| account.standing == Standing::Good),
            Some(password) => {
                let target =
                    account.as_ref().map_or_else(|| Target::unknown(typed), |it| Target::Account(it.id.clone()));
                // Counted as wrong until it is shown right, or hanging up before the answer would be a free guess.
                let mut turn = throttle.turn(gateway, target, clock::now).await?;
                let verified = match &account {
                    Some(account) => self.ask("verify", inquiry.verify(account, password)).await,
                    None => inquiry.verify_decoy(password).await.map(|()| false),
                };
                turn.wrong = verified == Ok(false);
                verified.map_err(problems::directory)?
            }
        };
        let Some(account) = account.filter(|_| accepted) else { return Ok(None) };
        let began = clock::now();
        let identity = self.ask("groups", inquiry.identity(&account)).await.map_err(problems::directory)?;
        Ok(identity.map(|identity| SignedIn { identity, began }))
    }
}
