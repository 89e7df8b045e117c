//! Shares the limits on wrong passwords between replicas, through claims in the database.
//!
//! An account has as many claims in a minute as it may have wrong passwords. A password is checked only under a claim,
//! and a wrong one uses it up. If the database does not answer quickly, each replica's own count is all that is left.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tagward_core::{Moment, Name};
use tagward_store::{Claim, ClaimWrites, Error, PasswordAttempt, Token};
use tokio::time::{Instant, timeout, timeout_at};

use super::guess_limits::{GuessLimits, WINDOW};
use crate::{
    batcher::Batcher,
    clock,
    concurrency::lock,
    database::Database,
    error::{self, AccessError, ReplicaError},
};

/// How long to wait before asking again, when other replicas hold all of an account's remaining claims.
const RETRY: Duration = Duration::from_millis(20);
/// A claim serves a queue of right passwords for this long. Then other replicas get their turn.
const REUSE: Duration = Duration::from_millis(250);

#[derive(Debug)]
enum Write {
    Want(Claim),
    Wrong(Claim),
    Release(Token),
}

#[derive(Debug)]
enum Outcome {
    Done,
    /// Passwords that are still being checked may reach the limit.
    NoneLeft,
    Throttled(AccessError),
}

/// A claim that the database may hold. Dropping it releases it.
#[derive(Debug)]
pub(super) struct HeldClaim {
    /// `None` once it is used up.
    claim: Option<Claim>,
    made: Moment,
    claims: Arc<SharedClaims>,
}

impl HeldClaim {
    pub(super) fn can_be_reused(&self, key: &Name, now: Moment) -> bool {
        now.since(self.made) < REUSE && self.claim.as_ref().is_some_and(|claim| claim.key_name == *key)
    }

    /// Waits for the database, so that the next guess is counted wherever it goes.
    pub(super) async fn use_up(mut self) {
        let Some(claim) = self.claim.take() else { return };
        let _ = timeout(self.claims.patience, self.claims.writes.call(Write::Wrong(claim))).await;
    }
}

impl Drop for HeldClaim {
    fn drop(&mut self) {
        if let Some(claim) = &self.claim {
            drop(self.claims.writes.call(Write::Release(claim.id)));
        }
    }
}

#[derive(Debug)]
pub(super) struct SharedClaims {
    writes: Batcher<Write, Outcome>,
    /// How long a password waits for the database. The directory's time limit runs meanwhile.
    patience: Duration,
    database: Arc<Database>,
}

impl SharedClaims {
    pub(super) fn start(database: Arc<Database>, limits: GuessLimits, database_timeout: Duration) -> Arc<Self> {
        let shared = (database.clone(), Arc::new(AtomicBool::new(false)), Arc::default());
        let writes = Batcher::start(move |batch| {
            let (database, was_refused, unreleased) = shared.clone();
            async move {
                let written = write(&database, limits, &unreleased, batch).await;
                let refusal = written.as_ref().err().filter(|it| matches!(it, Error::Failed(_) | Error::SchemaBehind));
                if !was_refused.swap(refusal.is_some(), Ordering::Relaxed)
                    && let Some(error) = refusal
                {
                    tracing::warn!(%error, "cannot share wrong passwords: this replica counts only its own");
                }
                written
            }
        });
        Arc::new(Self { writes, patience: database_timeout / 3, database })
    }

    /// Asks for a claim on the account with this hash. In an outage there is none, and that is no refusal.
    pub(super) async fn claim(self: &Arc<Self>, account: String, key: &Name) -> error::Result<Option<HeldClaim>> {
        if !self.database.is_online() {
            return Ok(None);
        }
        let claim = Claim { id: Token::random()?, account, key_name: key.clone() };
        let mut held = HeldClaim { claim: Some(claim.clone()), made: clock::now(), claims: self.clone() };
        let (deadline, mut none_left) = (Instant::now() + self.patience, false);
        loop {
            match timeout_at(deadline, self.writes.call(Write::Want(claim.clone()))).await {
                Ok(Ok(Outcome::Throttled(error))) => return Err(error.into()),
                Ok(Ok(Outcome::NoneLeft)) => none_left = true,
                Ok(Err(_)) | Err(_) if none_left => {
                    let cause = "other replicas are checking the last passwords that this account may try";
                    return Err(ReplicaError::Overloaded(cause).into());
                }
                Ok(Ok(Outcome::Done) | Err(_)) | Err(_) => break,
            }
            tokio::time::sleep(clock::jitter(RETRY)).await;
        }
        held.made = clock::now();
        Ok(Some(held))
    }
}

/// `unreleased` has the releases that have failed, and since when. They go with the next batch: a few claims that were
/// left behind would lock their account for a minute.
async fn write(
    database: &Database,
    limits: GuessLimits,
    unreleased: &Mutex<Vec<(Token, Moment)>>,
    batch: Vec<Write>,
) -> Result<Vec<Result<Outcome, Error>>, Error> {
    let (mut writes, mut releases, now) =
        (ClaimWrites::default(), std::mem::take(&mut *lock(unreleased)), clock::now());
    releases.retain(|(_, since)| now.since(*since) < WINDOW);
    for write in &batch {
        match write {
            Write::Want(claim) => writes.wanted.push(claim.clone()),
            Write::Wrong(claim) => writes.wrong.push(claim.clone()),
            Write::Release(id) => releases.push((*id, now)),
        }
    }
    writes.released.extend(releases.iter().map(|(id, _)| id));
    // A claim that was given up while it queued must not be made after its release.
    writes.wanted.retain(|claim| !writes.released.contains(&claim.id));
    let written = async {
        database.require_online()?;
        database.query("claim_password", |it| it.write_claims(&writes, limits.wrong_passwords, WINDOW)).await
    };
    let attempts = written.await.inspect_err(|_| lock(unreleased).extend(releases))?;
    let outcome = |write: &Write| match write {
        Write::Want(claim) => outcome(claim, &attempts, limits),
        Write::Wrong(_) | Write::Release(_) => Outcome::Done,
    };
    Ok(batch.iter().map(outcome).map(Ok).collect())
}

fn outcome(claim: &Claim, attempts: &[PasswordAttempt], limits: GuessLimits) -> Outcome {
    let wrong = || attempts.iter().filter(|attempt| attempt.wrong);
    let mut latest_on_key = HashMap::new();
    for attempt in wrong().filter(|attempt| attempt.claim.key_name == claim.key_name) {
        let age = latest_on_key.entry(&attempt.claim.account).or_insert(attempt.age);
        *age = attempt.age.min(*age);
    }
    let on_account = wrong().filter(|attempt| attempt.claim.account == claim.account).map(|attempt| attempt.age);
    match limits.check_key(latest_on_key.into_values()).and_then(|()| limits.check_account(on_account)) {
        Err(error) => Outcome::Throttled(error),
        Ok(()) if attempts.iter().any(|attempt| attempt.claim.id == claim.id) => Outcome::Done,
        Ok(()) => Outcome::NoneLeft,
    }
}
