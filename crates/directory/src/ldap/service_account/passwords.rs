//! Which password of the service account may be tried on which server. It does no I/O, and is told the time.
//!
//! A directory counts wrong passwords over all its clients. A right one resets the count, and on Active Directory so
//! does a quiet time since the last wrong one. So a replica gives up after one refusal, or two if the first may have
//! been the server's fault, and then leaves a long pause.

use std::collections::HashSet;
use std::sync::OnceLock;

use argon2::Argon2;
use jiff::{SignedDuration, Timestamp};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

/// More than twice 30 minutes. However the tries of two replicas interleave, one of the two gaps is then long enough
/// for the directory to reset its count.
const PAUSE: SignedDuration = SignedDuration::from_mins(65);

/// A refusal of a password, as it is kept on disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Refused {
    /// [`Password::tag`].
    password: String,
    server: String,
    /// Whether the other servers are taken to refuse it too.
    everywhere: bool,
    at: Timestamp,
    cause: String,
}

impl Refused {
    /// A date far in the future comes from a clock that was set back, and must not hold for ever.
    fn is_recent(&self, now: Timestamp) -> bool {
        now.duration_since(self.at).abs() < PAUSE
    }

    pub(super) fn describe(&self) -> String {
        let until = self.at.checked_add(PAUSE).unwrap_or(self.at);
        format!("{}; so as not to lock the account, this password is not tried again before {until:.0}", self.cause)
    }
}

struct Password {
    secret: SecretString,
    tag: OnceLock<String>,
    accepted_by: HashSet<String>,
}

impl Password {
    fn new(secret: SecretString) -> Self {
        Self { secret, tag: OnceLock::new(), accepted_by: HashSet::new() }
    }

    fn is(&self, secret: &SecretString) -> bool {
        self.secret.expose_secret() == secret.expose_secret()
    }

    /// Tells passwords apart on disk. The hash is slow and only four bytes long, so it is of little use for guessing.
    fn tag(&self, account: &str) -> &str {
        self.tag.get_or_init(|| {
            let (mut hash, salt) = ([0; 4], format!("tagward:{account}"));
            // If it fails, all passwords look alike, and so are tried less often.
            let _ = Argon2::default().hash_password_into(
                self.secret.expose_secret().as_bytes(),
                salt.as_bytes(),
                &mut hash,
            );
            hex::encode(hash)
        })
    }
}

pub(super) struct Passwords {
    account: String,
    /// The one in the settings or the file.
    current: Password,
    /// The one that worked before the file changed. It serves until the directory has changed too.
    previous: Option<Password>,
    is_untried: bool,
    last_accepted: Option<Timestamp>,
    pub refusals: Vec<Refused>,
}

impl Passwords {
    pub(super) fn new(account: &str, secret: SecretString) -> Self {
        let (account, current) = (account.to_owned(), Password::new(secret));
        Self { account, current, previous: None, is_untried: false, last_accepted: None, refusals: Vec::new() }
    }

    /// Takes the password that the file holds now, and returns whether it is another one.
    pub(super) fn set_current(&mut self, secret: SecretString) -> bool {
        if self.current.is(&secret) {
            return false;
        }
        let restored = self.previous.take_if(|previous| previous.is(&secret));
        let old = std::mem::replace(&mut self.current, restored.unwrap_or_else(|| Password::new(secret)));
        if !old.accepted_by.is_empty() {
            self.previous = Some(old);
        }
        self.is_untried = true;
        true
    }

    fn refusal_of(&self, password: &Password, server: &str) -> Option<&Refused> {
        let applies =
            |it: &&Refused| (it.everywhere || it.server == server) && it.password == password.tag(&self.account);
        self.refusals.iter().filter(applies).max_by_key(|it| it.at)
    }

    /// The last refusal of the current password, however long ago, unless it has been accepted since.
    pub(super) fn refusal(&self, server: &str) -> Option<&Refused> {
        self.refusal_of(&self.current, server)
    }

    /// Whether the directory may still be counting a refusal.
    pub(super) fn was_refused_lately(&self, now: Timestamp) -> bool {
        self.refusals.iter().any(|it| it.is_recent(now) && Some(it.at) > self.last_accepted)
    }

    fn may_try(&self, password: &Password, server: &str, now: Timestamp) -> bool {
        !self.refusal_of(password, server).is_some_and(|refused| refused.is_recent(now))
    }

    /// The password to try on this server now, if any.
    pub(super) fn next(&self, server: &str, now: Timestamp) -> Option<SecretString> {
        let mut both = [&self.current].into_iter().chain(&self.previous);
        both.find(|password| self.may_try(password, server, now)).map(|password| password.secret.clone())
    }

    /// Whether the current password should be tried although no connection is needed: it is new, or its pause is over.
    pub(super) fn is_due(&self, server: &str, now: Timestamp) -> bool {
        (self.is_untried || self.refusal(server).is_some()) && self.may_try(&self.current, server, now)
    }

    pub(super) fn accepted(&mut self, secret: &SecretString, server: &str, now: Timestamp) {
        self.last_accepted = Some(now);
        if self.current.is(secret) {
            (self.previous, self.is_untried) = (None, false);
        }
        let Some(password) = [&mut self.current].into_iter().chain(&mut self.previous).find(|it| it.is(secret)) else {
            return;
        };
        password.accepted_by.insert(server.to_owned());
        self.refusals.retain(|it| {
            it.password == password.tag(&self.account) && !it.everywhere && it.server != server
                || it.password != password.tag(&self.account) && it.is_recent(now)
        });
    }

    pub(super) fn refused(&mut self, secret: &SecretString, server: &str, cause: String, now: Timestamp) {
        let unknown = Password::new(secret.clone());
        let password = [&self.current].into_iter().chain(&self.previous).find(|it| it.is(secret)).unwrap_or(&unknown);
        let tag = password.tag(&self.account).to_owned();
        // A server that has never accepted the password may be a replica that is empty or behind, so one more is asked.
        let mut everywhere = password.accepted_by.contains(server)
            || self.refusal_of(password, server).is_some_and(|earlier| earlier.everywhere);
        self.refusals.retain(|it| it.is_recent(now));
        let last_accepted = self.last_accepted;
        for still_counted in self.refusals.iter_mut().filter(|it| Some(it.at) > last_accepted) {
            (still_counted.everywhere, everywhere) = (true, true);
        }
        if self.current.is(secret) {
            self.is_untried = false;
            self.current.accepted_by.retain(|_| !everywhere);
        } else if everywhere && self.previous.take_if(|previous| previous.is(secret)).is_some() {
            // The old password was accepted after the new one had been refused, and now it is not. So the directory has
            // followed the file.
            let current = self.current.tag(&self.account);
            self.refusals.retain(|it| it.password != current || Some(it.at) > last_accepted);
        }
        self.refusals.push(Refused { password: tag, server: server.to_owned(), everywhere, at: now, cause });
    }

    /// After an outage, a server's refusal no longer shows that the password has changed: it may have lost its data.
    pub(super) fn forget(&mut self, server: &str) {
        [&mut self.current].into_iter().chain(&mut self.previous).for_each(|it| _ = it.accepted_by.remove(server));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVERS: [&str; 3] = ["a", "b", "c"];

    /// Counts wrong passwords as Active Directory does, with a window of 30 minutes.
    #[derive(Default)]
    struct Domain {
        password: &'static str,
        second: i64,
        count: u32,
        highest_count: u32,
        last_failure: i64,
    }

    impl Domain {
        /// Lets a replica try all that it will, on each server, and returns whether it could bind.
        fn serve(&mut self, replica: &mut Passwords) -> bool {
            SERVERS.map(|server| self.bind(replica, server)).contains(&true)
        }

        fn bind(&mut self, replica: &mut Passwords, server: &str) -> bool {
            while let Some(secret) = replica.next(server, self.tick()) {
                if secret.expose_secret() == self.password {
                    self.count = 0;
                    replica.accepted(&secret, server, self.tick());
                    return true;
                }
                self.count = if self.second - self.last_failure > 30 * 60 { 1 } else { self.count + 1 };
                (self.last_failure, self.highest_count) = (self.second, self.highest_count.max(self.count));
                replica.refused(&secret, server, String::new(), self.tick());
            }
            false
        }

        fn tick(&mut self) -> Timestamp {
            self.second += 1;
            Timestamp::from_second(self.second).unwrap()
        }
    }

    fn running() -> (Domain, [Passwords; 2]) {
        let mut domain = Domain { password: "old", ..Domain::default() };
        let mut replicas = [(); 2].map(|()| Passwords::new("svc", "old".into()));
        assert!(replicas.iter_mut().all(|replica| domain.serve(replica)));
        (domain, replicas)
    }

    #[test]
    fn two_replicas_never_reach_five_however_their_tries_interleave() {
        for offset in [0, 15, 29, 32, 45, 60] {
            let (mut domain, mut replicas) = running();
            domain.password = "new";
            for minute in 0..24 * 60 {
                domain.second += 54;
                assert!(!domain.serve(&mut replicas[0]) && (minute < offset || !domain.serve(&mut replicas[1])));
            }
            assert!(domain.highest_count <= 2, "{offset}: {}", domain.highest_count);
            domain.password = "old";
            domain.second += 65 * 60;
            assert!(domain.serve(&mut replicas[0]) && replicas[0].refusal("c").is_none());
        }
    }

    #[test]
    fn a_mistyped_password_does_not_lock_the_account_in_either_order() {
        for order in ["directory first", "file first", "together"] {
            let (mut domain, mut replicas) = running();
            domain.password = if order == "file first" { "old" } else { "new" };
            for replica in &mut replicas {
                assert!(order != "directory first" || !domain.serve(replica));
                replica.set_current("nwe".into());
                assert_eq!(domain.serve(replica), order == "file first");
            }
            domain.password = "new";
            assert!(replicas.iter_mut().all(|replica| !domain.serve(replica)));
            assert_eq!(domain.highest_count, 4, "{order}");
            replicas[0].set_current("new".into());
            assert!(replicas[0].is_due("a", domain.tick()) && domain.serve(&mut replicas[0]));
        }
    }

    #[test]
    fn a_password_that_came_before_the_directory_changed_is_tried_again_when_it_does() {
        let (mut domain, [mut replica, _]) = running();
        replica.set_current("new".into());
        assert!(domain.serve(&mut replica) && replica.refusal("a").is_some());
        domain.password = "new";
        assert!(domain.bind(&mut replica, "a") && replica.refusal("b").is_none());
        assert_eq!(domain.highest_count, 1);
    }
}
