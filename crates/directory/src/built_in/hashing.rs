//! Password hashing with Argon2id. It runs on a few separate threads, so that it cannot slow decisions down.

use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{self, PasswordHasher, PasswordVerifier};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use crate::account::is_usable_password;
use crate::{Error, PasswordError};

/// Hashes a new password with Argon2id and a random salt, in PHC form. It blocks for some tens of milliseconds.
pub fn hash_password(password: &SecretString) -> Result<SecretString, PasswordError> {
    if !is_usable_password(password) {
        return Err(PasswordError::Unusable);
    }
    let hash = Argon2::default().hash_password(password.expose_secret().as_bytes());
    hash.map(|hash| hash.to_string().into()).map_err(|error| PasswordError::Hashing(error.to_string()))
}

pub(super) struct Hasher {
    threads: Arc<Semaphore>,
    /// One for each hash that is running or waiting.
    queue_slots: Arc<Semaphore>,
}

impl Hasher {
    pub(super) fn new(threads: usize, queue: usize) -> Self {
        let semaphore = |permits: usize| Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        Self { threads: semaphore(threads), queue_slots: semaphore(threads.saturating_add(queue)) }
    }

    pub(super) async fn verify(
        &self,
        hash: Option<SecretString>,
        password: SecretString,
        deadline: Instant,
    ) -> Result<bool, Error> {
        const BUSY: Error = Error::Busy("password hashing");
        let slot = Arc::clone(&self.queue_slots).try_acquire_owned().map_err(|_| BUSY)?;
        let Ok(Ok(thread)) = timeout_at(deadline, Arc::clone(&self.threads).acquire_owned()).await else {
            return Err(BUSY);
        };
        let outcome = tokio::task::spawn_blocking(move || {
            // The thread keeps the permits, because it goes on hashing even if the caller disconnects.
            let _permits = (slot, thread);
            match hash {
                Some(hash) => matches(&hash, &password),
                None => {
                    let _ = std::hint::black_box(hash_password(&password));
                    Ok(false)
                }
            }
        });
        outcome.await.map_err(|_| Error::Unavailable("password hashing stopped".to_owned()))?
    }
}

fn matches(hash: &SecretString, password: &SecretString) -> Result<bool, Error> {
    let damaged = || Error::Unavailable("the user's stored password hash is damaged: add the user again".to_owned());
    let hash = PasswordHash::new(hash.expose_secret()).map_err(|_| damaged())?;
    match Argon2::default().verify_password(password.expose_secret().as_bytes(), &hash) {
        Ok(()) => Ok(true),
        Err(password_hash::Error::PasswordInvalid) => Ok(false),
        Err(_) => Err(damaged()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn past_the_queue_it_is_busy_at_once() {
        let hasher = Hasher::new(1, 1);
        let deadline = Instant::now() + Duration::from_secs(600);
        let running = (hasher.queue_slots.acquire().await, hasher.threads.acquire().await);
        let mut waiting = Box::pin(hasher.verify(None, "a".into(), deadline));
        assert!((&mut waiting).now_or_never().is_none());

        let error = hasher.verify(None, "b".into(), deadline).await.unwrap_err();
        assert_eq!(error.to_string(), "the directory is busy: too many requests are waiting for password hashing");

        drop(running);
        assert_eq!(waiting.await, Ok(false));
    }
}
