//! Caches the decision for a monitored item, and decides again when the stamp changes or the decision expires.

use tagward_api::Authorize;
use tagward_core::{Operation, Reason, Scope, Stamp};

use crate::{Client, Ruling, Session};

/// One monitored item of one session. Check it before each notification.
///
/// A lasting refusal is decided once, so the audit trail gets one record and not one for each sample.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use tagward_client::*;
/// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
/// # let mirror = Mirror::connect(client, "brewery".parse()?).await?;
/// # let session = mirror.open(OpenSession::with_password("brewery".parse()?, "op1", "password")).await?;
/// let (mut item, mut changes) = (Monitored::new(Operation::Read, "uns/kettle".parse()?), session.changes());
/// assert_eq!(item.check(&session), Reason::Granted);
///
/// session.close().await?;
/// changes.next().await;
/// assert_eq!(item.changed(&session), Some(Reason::UnknownSession));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Monitored {
    operation: Operation,
    scope: Scope,
    with: Option<Scope>,
    /// The mirror's last answer, with the serial number of the session snapshot that it came from.
    from_mirror: Option<(u64, Reason)>,
    /// The service's last answer, with the session's id and the stamp that the caller knew at that time.
    from_service: Option<(String, Stamp, Ruling)>,
}

impl Monitored {
    /// An item that has not been decided yet: `Read` for data changes, `ReceiveEvents` for events.
    pub fn new(operation: Operation, scope: Scope) -> Self {
        Self { operation, scope, with: None, from_mirror: None, from_service: None }
    }

    /// Sets a second scope, such as the EventType.
    #[must_use]
    pub fn with(self, with: Scope) -> Self {
        Self { with: Some(with), ..Self::new(self.operation, self.scope) }
    }

    /// The monitored node.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The current answer, from the mirror. After the subscription is transferred, pass the new session.
    pub fn check(&mut self, session: &Session) -> Reason {
        let serial = session.current_serial();
        match self.from_mirror {
            Some((decided, reason)) if Some(decided) == serial => reason,
            _ => {
                let (reason, serial) = session.decide_with_serial(self.operation, &self.scope, self.with.as_ref());
                self.from_mirror = Some((serial, reason));
                reason
            }
        }
    }

    /// The current answer if it differs from the last one, or if this is the first check.
    pub fn changed(&mut self, session: &Session) -> Option<Reason> {
        let before = self.from_mirror.map(|(_, reason)| reason);
        Some(self.check(session)).filter(|now| Some(*now) != before)
    }

    /// The current answer, for a gateway without a mirror. It asks the service only if the cached answer is outdated.
    ///
    /// `stamp` is the session's latest stamp, from events or other answers. Pass `None` once the session is closed.
    pub async fn ask(&mut self, client: &Client, session: &str, stamp: Option<Stamp>) -> Ruling {
        let is_valid = |(id, known, ruling): &&(String, Stamp, Ruling)| {
            id == session && Some(*known) == stamp && !ruling.valid_for().is_zero()
        };
        if let Some((.., ruling)) = self.from_service.as_ref().filter(is_valid) {
            return ruling.clone();
        }
        let mut request = Authorize::new(session, self.operation, self.scope.clone());
        request.with.clone_from(&self.with);
        let ruling = client.authorize(&request).await;
        // Do not cache the answer of a replica that is behind the caller's stamp.
        let current = |known: &Stamp| {
            ruling.stamp().is_some_and(|given| {
                let policy = given.generation > known.generation || given.digest == known.digest;
                policy && given.membership >= known.membership
            })
        };
        self.from_service = stamp.filter(current).map(|known| (session.to_owned(), known, ruling.clone()));
        ruling
    }
}
