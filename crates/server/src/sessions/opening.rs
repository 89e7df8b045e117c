//! Opens and closes sessions: in the store where it answers, and otherwise on this replica until it does.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tagward_api::{Code, OpenSession, Problem};
use tagward_core::{Channel, Quoted};
use tagward_store::{AuditKind, AuditRecord, Error, Key, NewSession, Token};

use super::{Session, finding::new_id, table::State};
use crate::{clock, decisions::clipped, problems, service::Service};

pub(super) const MAX_ID_BYTES: usize = 256;
/// Bounds what one session can make a replica keep.
const MAX_CHANNEL_BYTES: usize = 16 << 10;

/// Counts a session that is being opened towards `limits.sessions`.
struct Reserved<'a>(&'a AtomicUsize);

impl Drop for Reserved<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

fn id_taken(id: &str) -> Problem {
    Problem::new(
        Code::SessionExists,
        format!("the session id {} is open, or was closed within sessions.idle_expiry", Quoted(id)),
    )
}

fn check(key: &Key, request: &OpenSession) -> Result<(), Problem> {
    if let Some(id) = &request.id
        && (!(1..=MAX_ID_BYTES).contains(&id.len()) || id.contains(char::is_control) || matches!(&**id, "." | ".."))
    {
        let rule = format!("it must be 1 to {MAX_ID_BYTES} bytes with no control character, and not `.` or `..`");
        return Err(problems::malformed("id", rule));
    }
    let Channel { application, endpoint, zones, .. } = &request.channel;
    let texts = application.iter().chain(endpoint).map(String::as_str).chain(zones.iter().map(|zone| zone.as_str()));
    if texts.chain([request.cluster.as_str()]).map(|text| text.len() + 32).sum::<usize>() > MAX_CHANNEL_BYTES {
        return Err(problems::malformed("channel", format!("with the cluster, it is over {MAX_CHANNEL_BYTES} bytes")));
    }
    match (&request.user, &request.password) {
        (None, Some(_)) => Err(problems::malformed("password", "it needs a `user`")),
        (Some(_), None) if !key.assert_identity => {
            Err(Problem::new(Code::Forbidden, "a user without a password needs a key created with --assert-identity"))
        }
        _ => Ok(()),
    }
}

impl Service {
    /// Opens a session in a cluster that the key covers, and records the attempt.
    pub(crate) async fn open_session(&self, key: &Key, request: OpenSession) -> Result<Arc<Session>, Problem> {
        let mut record = AuditRecord::new(AuditKind::SignIn);
        record.cluster = Some(request.cluster.clone()).filter(|cluster| cluster.as_str().len() <= MAX_CHANNEL_BYTES);
        record.key_name = Some(key.name.as_str().into());
        record.user = request.user.as_deref().map(|typed| clipped(typed).into());
        record.detail =
            (request.user.is_some() && request.password.is_none()).then(|| "asserted by the gateway".into());
        let opened = self.try_open(key, request).await;
        match &opened {
            Ok(session) => {
                self.evaluate(session, |evaluation, identity| session.sign(&mut record, evaluation, identity))
            }
            Err(problem) => {
                (record.kind, record.reason) = (AuditKind::SignInFailed, Some(problem.code.as_str().into()))
            }
        }
        self.auditor.record(record);
        opened
    }

    async fn try_open(&self, key: &Key, request: OpenSession) -> Result<Arc<Session>, Problem> {
        check(key, &request)?;
        let OpenSession { cluster, id, user, password, channel, .. } = request;
        let (limit, reserved) = (self.settings.limits.sessions.get(), Reserved(&self.sessions.open));
        if reserved.0.fetch_add(1, Ordering::Relaxed) >= limit {
            return Err(Problem::new(Code::TooManySessions, format!("{limit} sessions are open (limits.sessions)")));
        }
        let _place = self.place_to_wait()?;
        let mut account = None;
        if let Some(user) = &user {
            let signed_in = self.sign_in(&key.name, user, password.as_ref().map(|password| &password.0)).await?;
            let refused = || {
                Problem::new(
                    Code::InvalidCredentials,
                    "the user name or password is wrong, or the account cannot sign in",
                )
            };
            account = Some(signed_in.map(|it| self.account_of(it.identity, it.began)).ok_or_else(refused)?);
        }
        let random = || Token::random().map_err(problems::internal);
        let id = id.map_or_else(|| random().map(new_id), Ok)?;
        let opening =
            NewSession { key_name: key.name.clone(), id, token: random()?, cluster, channel, membership: None };
        self.store_session(Session::new(opening, account, clock::now())).await
    }

    async fn store_session(&self, session: Session) -> Result<Arc<Session>, Problem> {
        let id = Arc::clone(&session.id);
        let known = self.sessions.slot(&session.gateway, &id);
        if known.is_some_and(|slot| self.sessions.unwritten.holds(slot.token)) {
            return Err(id_taken(&id));
        }
        if self.link.is_online() {
            let (opening, idle) = (session.for_store(), self.settings.sessions.idle_expiry);
            match self.query("open_session", self.store.open_session(&opening, idle)).await {
                Ok(()) => return self.hold(session).ok_or_else(|| id_taken(&id)),
                Err(Error::Conflict(_)) => return Err(id_taken(&id)),
                Err(Error::Unavailable(_) | Error::DiskFull(_)) => {}
                Err(error) => return Err(problems::store(error)),
            }
        }
        // The store cannot say whether the id is free, so it must be one that this replica has not heard of.
        let session = Arc::new(session);
        let ours = |slot: &super::table::Slot| slot.token == session.token && slot.is_open();
        if !ours(&self.sessions.set((&session.gateway, &id), session.token, State::Here(Arc::clone(&session)), ours)) {
            return Err(id_taken(&id));
        }
        self.sessions.unwritten.opened(&session);
        Ok(session)
    }

    /// Closes a session here at once, and for the other replicas as soon as the store answers.
    pub(crate) async fn close_session(&self, session: &Arc<Session>) {
        self.sessions.mark_closed(&session.gateway, &session.id, session.token);
        // Noted first, so that a caller who hangs up does not leave it open elsewhere.
        let was_stored = self.sessions.unwritten.closed(session.reference());
        if was_stored && self.link.is_online() {
            // If this fails, it is tried again in the background.
            let _ = self.write_close(&session.reference()).await;
        }
    }
}
