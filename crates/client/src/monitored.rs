//! Keeps a monitored item's decision, and decides again when its stamp differs or its time runs out.

use tagward_api::Authorize;
use tagward_core::{Operation, Reason, Scope, Stamp};

use crate::{Client, Ruling, Session};

/// One monitored item of one session. Check it before each notification.
///
/// A refusal that stands is decided, and so recorded in the audit trail, once and not for each sample.
#[derive(Debug, Clone)]
pub struct Monitored {
    operation: Operation,
    scope: Scope,
    with: Option<Scope>,
    /// The mirror's answer, with the standing of the session that it was given to.
    mirrored: Option<(u64, Reason)>,
    /// The service's answer, with the session's id and the stamp that the caller knew then.
    asked: Option<(String, Stamp, Ruling)>,
}

impl Monitored {
    /// An item that has not been decided yet: `Read` for data changes, `ReceiveEvents` for events.
    pub fn new(operation: Operation, scope: Scope) -> Self {
        Self { operation, scope, with: None, mirrored: None, asked: None }
    }

    /// Sets a second scope, such as the EventType.
    #[must_use]
    pub fn with(self, with: Scope) -> Self {
        Self { with: Some(with), ..Self::new(self.operation, self.scope) }
    }

    /// The node.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The answer now, by the mirror. After a transfer, pass the new session.
    pub fn check(&mut self, session: &Session) -> Reason {
        let standing = session.standing();
        match self.mirrored {
            Some((decided, reason)) if Some(decided) == standing => reason,
            _ => {
                let (reason, standing) =
                    session.decide_noting_standing(self.operation, &self.scope, self.with.as_ref());
                self.mirrored = Some((standing, reason));
                reason
            }
        }
    }

    /// The answer now, if it differs from that of the last check, or there was none.
    pub fn changed(&mut self, session: &Session) -> Option<Reason> {
        let before = self.mirrored.map(|(_, reason)| reason);
        Some(self.check(session)).filter(|now| Some(*now) != before)
    }

    /// The answer now, for a gateway without a mirror. It asks the service only when it must.
    ///
    /// `stamp` is the session's latest, from events or other answers. Pass none once the session is closed.
    pub async fn ask(&mut self, client: &Client, session: &str, stamp: Option<Stamp>) -> Ruling {
        let holds = |(id, known, ruling): &&(String, Stamp, Ruling)| {
            id == session && Some(*known) == stamp && !ruling.valid_for().is_zero()
        };
        if let Some((.., ruling)) = self.asked.as_ref().filter(holds) {
            return ruling.clone();
        }
        let mut request = Authorize::new(session, self.operation, self.scope.clone());
        request.with.clone_from(&self.with);
        let ruling = client.authorize(&request).await;
        // The answer of a replica that has not caught up with the stamp is not kept.
        let current = |known: &Stamp| {
            ruling.stamp().is_some_and(|given| {
                let policy = given.generation > known.generation || given.digest == known.digest;
                policy && given.membership >= known.membership
            })
        };
        self.asked = stamp.filter(current).map(|known| (session.to_owned(), known, ruling.clone()));
        ruling
    }
}
