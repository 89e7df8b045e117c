//! Checks who may use the console: at sign-in, and again on every request.

use std::{sync::Arc, time::Duration};

use secrecy::SecretString;
use tagward_api::Code;
use tagward_core::{AccountId, Group, GroupName, Name};
use tagward_directory::Refreshed;
use tagward_store::{AuditKind, AuditRecord, ConsoleHolder, ConsoleSignIn, Key, KeyHash, KeyRole};
use tokio::sync::Semaphore;

use super::security::Secret;
use crate::{
    audit::clipped,
    clock,
    error::{AccessError, Error, ReplicaError, Result},
    sessions::SignedIn,
    state::AppState,
};

/// Used as the gateway's name in the sign-in throttle and in the audit trail.
const GATEWAY: &str = "(console)";

/// Someone who is signed in.
pub(crate) enum Administrator {
    Key(Arc<Key>),
    User(Name),
}

impl Administrator {
    /// The name under which their changes are recorded.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Key(key) => key.name.to_string(),
            Self::User(user) => format!("user:{user}"),
        }
    }

    /// The clusters that they are limited to, if they are.
    pub(crate) fn cluster_limit(&self) -> Option<&[Name]> {
        match self {
            Self::Key(key) if !key.clusters.is_empty() => Some(&key.clusters),
            _ => None,
        }
    }

    pub(crate) fn covers(&self, cluster: &Name) -> bool {
        self.cluster_limit().is_none_or(|clusters| clusters.contains(cluster))
    }

    pub(crate) fn record(&self, kind: AuditKind, operation: &'static str) -> AuditRecord {
        let user = if let Self::User(user) = self { Some(user.as_str().into()) } else { None };
        AuditRecord { kind, user, detail: None, ..AuditRecord::admin(&self.name(), operation, "") }
    }
}

/// The first of `console.groups` that is among `groups`.
fn console_group<'a>(state: &'a AppState, groups: &[Group]) -> Option<&'a GroupName> {
    state
        .resources
        .settings
        .console
        .groups
        .iter()
        .find(|named| groups.iter().any(|group| group.names().contains(named)))
}

fn record_failure(state: &AppState, key_name: &str, user: Option<&str>, error: AccessError) -> Error {
    let cause = if let AccessError::InvalidCredentials(_, cause) = error { cause } else { None };
    let error = Error::from(error);
    state.resources.auditor.record(AuditRecord {
        kind: AuditKind::SignInFailed,
        user: user.map(|typed| clipped(typed).into()),
        reason: Some(error.code().as_str().into()),
        detail: cause.map(|cause| cause.to_string()),
        ..AuditRecord::admin(key_name, "console_sign_in", "")
    });
    error
}

async fn open(state: &AppState, who: Administrator, holder: ConsoleHolder, age: Duration) -> Result<Secret> {
    let (secret, record) = (Secret::random()?, who.record(AuditKind::SignIn, "console_sign_in"));
    let lifetime = state.resources.settings.console.lifetime;
    let (database, cookie) = (&state.resources.database, secret.hash());
    database
        .query("open_console_sign_in", |it| it.open_console_sign_in(cookie, (&holder, age), lifetime, record))
        .await?;
    Ok(secret)
}

pub(crate) async fn by_key(state: &AppState, hash: KeyHash) -> Result<Secret> {
    // Unknown keys are not audited: a key cannot be guessed, and anyone could fill the audit trail with wrong ones.
    let key = state.keys.find(&hash).await.ok_or(AccessError::UnknownKey)?;
    if key.role != KeyRole::Admin {
        let error = AccessError::Forbidden("this is a gateway's key, and the console needs an admin key");
        return Err(record_failure(state, key.name.as_str(), None, error));
    }
    let _permit = state.resources.waiting.acquire_permit()?;
    open(state, Administrator::Key(key), ConsoleHolder::Key(hash), Duration::ZERO).await
}

pub(crate) async fn by_password(
    state: &AppState,
    sign_ins: &Semaphore,
    typed: &str,
    password: &SecretString,
) -> Result<Secret> {
    if state.resources.settings.console.groups.is_empty() {
        return Err(AccessError::Forbidden("no group may sign in to this console (console.groups)").into());
    }
    let busy = |_| ReplicaError::Overloaded("too many people are signing in at once: try again");
    let _sign_in = sign_ins.try_acquire().map_err(busy)?;
    let is_member = match state.simulator.user(Some(typed), None).await {
        Ok(user) => console_group(state, &user.groups).is_some(),
        Err(error) if matches!(error.code(), Code::NotFound | Code::TooManyGroups) => false,
        Err(error) => return Err(error),
    };
    // Anyone can reach this page. If it checked an operator's password, wrong guesses could lock that operator out. So
    // a user who is not in a console group is throttled and refused under a name that no account can have.
    let tried = if is_member { typed.to_owned() } else { format!("\0{typed}") };
    let (_permit, gateway) = (state.resources.waiting.acquire_permit()?, GATEWAY.parse().map_err(Error::internal)?);
    let signed_in = state.sessions.authenticator.sign_in(&gateway, &tried, Some(password)).await?;
    let cause = signed_in.as_ref().err().copied().filter(|_| is_member);
    let admitted = signed_in.ok().and_then(|it| Some((console_group(state, &it.identity.groups)?.clone(), it)));
    let Some((group, SignedIn { identity, began, .. })) = admitted else {
        return Err(record_failure(
            state,
            GATEWAY,
            Some(typed),
            AccessError::InvalidCredentials("may not use the console", cause),
        ));
    };
    let holder = ConsoleHolder::Member { account: identity.account, user: identity.user.clone(), group };
    open(state, Administrator::User(identity.user), holder, clock::now().since(began)).await
}

/// The administrator of a sign-in, unless it has ended. If the request `changes` something, caches are not trusted.
pub(crate) async fn resume(state: &AppState, secret: &Secret, changes: bool) -> Result<Option<Administrator>> {
    let (settings, cookie, _permit) =
        (&state.resources.settings.console, secret.hash(), state.resources.waiting.acquire_permit()?);
    let (database, sessions) = (&state.resources.database, &state.resources.settings.sessions);
    let found = database
        .query("console_sign_in", |it| it.console_sign_in(cookie, settings.idle_expiry, settings.lifetime))
        .await?;
    let Some(ConsoleSignIn { holder, idle, unconfirmed, .. }) = found else { return Ok(None) };
    let (began, mut confirmed) = (clock::now(), false);
    let who = match holder {
        ConsoleHolder::Key(hash) => {
            if changes {
                database.catch_up().await;
            }
            // Do not delete the sign-in: this replica may just be behind, and a revoked key never works again.
            let Some(key) = state.keys.find(&hash).await.filter(|key| key.role == KeyRole::Admin) else {
                return Ok(None);
            };
            Administrator::Key(key)
        }
        ConsoleHolder::Member { account, user, group } => {
            let usable_for = |bound| !changes && unconfirmed < bound && settings.groups.contains(&group);
            if !usable_for(sessions.freshness().refresh_after()) {
                match is_still_member(state, &account).await {
                    Ok(true) => confirmed = true,
                    Ok(false) => return end(state, cookie, user, "the account may no longer use the console").await,
                    Err(_) if usable_for(sessions.max_staleness) => {}
                    Err(error) if unconfirmed < sessions.max_staleness => return Err(error),
                    Err(_) => return end(state, cookie, user, "its groups are stale").await,
                }
            }
            Administrator::User(user)
        }
    };
    if confirmed || idle > settings.idle_expiry / 60 {
        let age = confirmed.then(|| clock::now().since(began));
        database.query("touch_console_sign_in", |store| store.touch_console_sign_in(cookie, age)).await?;
    }
    Ok(Some(who))
}

async fn is_still_member(state: &AppState, account: &AccountId) -> Result<bool> {
    let found = state.resources.directory.refresh(account).await?;
    Ok(matches!(found, Refreshed::Current(identity) if console_group(state, &identity.groups).is_some()))
}

async fn end(state: &AppState, cookie: KeyHash, user: Name, why: &str) -> Result<Option<Administrator>> {
    let record = Administrator::User(user).record(AuditKind::Admin, "console_sign_out");
    close(state, cookie, Some(AuditRecord { detail: Some(why.to_owned()), ..record })).await.map(|()| None)
}

pub(crate) async fn close(state: &AppState, cookie: KeyHash, record: Option<AuditRecord>) -> Result<()> {
    Ok(state.resources.database.query("close_console_sign_in", |it| it.close_console_sign_in(cookie, record)).await?)
}
