//! Opens sessions: checks the request and the user, has the session stored, and records the attempt.

use std::sync::Arc;

use tagward_api::OpenSession;
use tagward_core::Channel;
use tagward_store::{AuditKind, AuditRecord, Key, NewSession, Token};

use super::{
    accounts::Accounts,
    authenticator::Authenticator,
    manager::SessionManager,
    session::{MAX_ID_BYTES, Session},
    table::SessionTable,
    writer::SessionWriter,
};
use crate::{
    audit::{Auditor, clipped},
    clock,
    concurrency::WaitLimit,
    error::{AccessError, Error, Result, SessionError},
    resources::Resources,
    settings::Settings,
};

/// Limits the memory that one session can make a replica keep.
const MAX_CHANNEL_BYTES: usize = 16 << 10;

fn validate(key: &Key, request: &OpenSession) -> Result<()> {
    if let Some(id) = &request.id
        && (!(1..=MAX_ID_BYTES).contains(&id.len()) || id.contains(char::is_control) || matches!(&**id, "." | ".."))
    {
        let rule = format!("it must be 1 to {MAX_ID_BYTES} bytes with no control character, and not `.` or `..`");
        return Err(Error::malformed("id", rule));
    }
    let Channel { application, endpoint, zones, .. } = &request.channel;
    let texts = application.iter().chain(endpoint).map(String::as_str).chain(zones.iter().map(|zone| zone.as_str()));
    if texts.chain([request.cluster.as_str()]).map(|text| text.len() + 32).sum::<usize>() > MAX_CHANNEL_BYTES {
        return Err(Error::malformed("channel", format!("with the cluster, it is over {MAX_CHANNEL_BYTES} bytes")));
    }
    match (&request.user, &request.password) {
        (None, Some(_)) => Err(Error::malformed("password", "it needs a `user`")),
        (Some(_), None) if !key.assert_identity => {
            Err(AccessError::Forbidden("a user without a password needs a key created with --assert-identity").into())
        }
        _ => Ok(()),
    }
}

pub(crate) struct SessionOpener {
    table: Arc<SessionTable>,
    accounts: Arc<Accounts>,
    authenticator: Arc<Authenticator>,
    manager: Arc<SessionManager>,
    writer: Arc<SessionWriter>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
    auditor: Auditor,
}

impl SessionOpener {
    pub(crate) fn new(
        from: &Resources,
        table: Arc<SessionTable>,
        accounts: Arc<Accounts>,
        authenticator: Arc<Authenticator>,
        manager: Arc<SessionManager>,
        writer: Arc<SessionWriter>,
    ) -> Self {
        let Resources { waiting, settings, auditor, .. } = from.clone();
        Self { table, accounts, authenticator, manager, writer, waiting, settings, auditor }
    }

    /// Opens a session, and records the attempt. The caller has checked that the key covers the cluster.
    pub(crate) async fn open(&self, key: &Key, request: OpenSession) -> Result<Arc<Session>> {
        let mut record = AuditRecord::new(AuditKind::SignIn);
        record.cluster = Some(request.cluster.clone()).filter(|cluster| cluster.as_str().len() <= MAX_CHANNEL_BYTES);
        record.key_name = Some(key.name.as_str().into());
        record.user = request.user.as_deref().map(|typed| clipped(typed).into());
        record.detail =
            (request.user.is_some() && request.password.is_none()).then(|| "asserted by the gateway".into());
        let opened = self.try_open(key, request).await;
        match &opened {
            Ok(session) => {
                let view = self.manager.view(session);
                session.annotate(&mut record, &view.evaluation(), view.identity());
            }
            Err(error) => (record.kind, record.reason) = (AuditKind::SignInFailed, Some(error.code().as_str().into())),
        }
        if let Err(Error::Access(AccessError::InvalidCredentials(_, Some(cause)))) = &opened {
            record.detail = Some(record.detail.map_or_else(|| cause.to_string(), |how| format!("{how}, but {cause}")));
        }
        self.auditor.record(record);
        opened
    }

    async fn try_open(&self, key: &Key, request: OpenSession) -> Result<Arc<Session>> {
        validate(key, &request)?;
        let OpenSession { cluster, id, user, password, channel, .. } = request;
        let _reservation = self.table.reserve(self.settings.limits.sessions.get())?;
        let _permit = self.waiting.acquire_permit()?;
        let mut account = None;
        if let Some(user) = &user {
            let signed_in = self.authenticator.sign_in(&key.name, user, password.as_ref().map(|it| &it.0)).await?;
            let signed_in =
                signed_in.map_err(|cause| AccessError::InvalidCredentials("cannot sign in", Some(cause)))?;
            account = Some(self.accounts.signed_in(signed_in.identity, signed_in.began));
        }
        let random = || Token::random().map_err(Error::internal);
        let id = id.map_or_else(|| random().map(|it| it.to_string()), Ok)?;
        let (key_name, token) = (key.name.clone(), random()?);
        let opening = NewSession { key_name, id: id.clone(), token, cluster, channel, membership: None };
        let session = self.writer.open(Session::new(opening, account, clock::now()).into()).await?;
        Ok(session.ok_or(SessionError::IdTaken(id))?)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{Fixture, from_json};

    #[tokio::test]
    async fn each_attempt_is_recorded_with_its_outcome() {
        let fixture = Fixture::new(|_| {}).await;
        fixture.open("s").await;
        for request in [json!({"cluster": "plant", "id": "s"}), json!({"cluster": "plant", "user": "nobody"})] {
            fixture.sessions.opener.open(&fixture.key, from_json(request)).await.unwrap_err();
        }
        assert_eq!(fixture.records(AuditKind::SignIn).await[0].user.as_deref(), Some("alice"));
        let failed = fixture.records(AuditKind::SignInFailed).await;
        assert_eq!(
            Vec::from_iter(failed.into_iter().flat_map(|it| it.reason)),
            ["session_exists", "invalid_credentials"]
        );
    }
}
