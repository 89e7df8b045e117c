//! Who may use the console: at the sign-in, and again at every request.

use std::{sync::Arc, time::Duration};

use secrecy::SecretString;
use tagward_api::{Code, Problem};
use tagward_core::{AccountId, Group, GroupName, Name};
use tagward_directory::Refreshed;
use tagward_store::{AuditKind, AuditRecord, ConsoleHolder, ConsoleSignIn, Key, KeyHash, KeyRole};

use super::guard::Secret;
use crate::{clock, decisions::clipped, problems, service::Service, sessions::SignedIn};

/// Stands where a gateway's name would, in the throttle and in the audit trail.
const GATEWAY: &str = "(console)";
/// How long a request waits for news of the database, or of a key that was made a moment ago.
const PATIENCE: Duration = Duration::from_secs(1);

/// Someone who is signed in.
pub(crate) enum Administrator {
    Key(Arc<Key>),
    User(Name),
}

impl Administrator {
    /// The author of their changes.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Key(key) => key.name.to_string(),
            Self::User(user) => format!("user:{user}"),
        }
    }

    /// The clusters that they are limited to, if they are.
    pub(crate) fn limit(&self) -> Option<&[Name]> {
        match self {
            Self::Key(key) if !key.clusters.is_empty() => Some(&key.clusters),
            _ => None,
        }
    }

    pub(crate) fn covers(&self, cluster: &Name) -> bool {
        self.limit().is_none_or(|clusters| clusters.contains(cluster))
    }

    pub(crate) fn record(&self, kind: AuditKind, operation: &'static str) -> AuditRecord {
        let user = if let Self::User(user) = self { Some(user.as_str().into()) } else { None };
        AuditRecord { kind, user, detail: None, ..AuditRecord::admin(&self.name(), operation, "") }
    }
}

/// Without the database, a sign-in or a key cannot be told from one that has ended.
pub(crate) async fn require_database(service: &Service) -> Result<(), Problem> {
    let link = &service.link;
    if !link.is_online() || !link.is_loaded() {
        link.catch_up(PATIENCE).await;
    }
    match (link.is_online(), link.is_loaded()) {
        (true, true) => Ok(()),
        (true, false) => Err(Problem::new(Code::NotReady, "this replica has not loaded its keys and policies yet")),
        (false, _) => Err(Problem::new(Code::StoreUnavailable, "this replica cannot reach the database")),
    }
}

async fn key(service: &Service, hash: &KeyHash) -> Option<Arc<Key>> {
    if service.keys.get(hash).is_none() {
        service.link.catch_up(PATIENCE).await;
    }
    service.keys.get(hash)
}

/// The first group of the settings that is among these.
fn admitting<'a>(service: &'a Service, groups: &[Group]) -> Option<&'a GroupName> {
    service.settings.console.groups.iter().find(|named| groups.iter().any(|group| group.names().contains(named)))
}

fn record_failure(service: &Service, key_name: &str, user: Option<&str>, problem: Problem) -> Problem {
    service.auditor.record(AuditRecord {
        kind: AuditKind::SignInFailed,
        user: user.map(|typed| clipped(typed).into()),
        reason: Some(problem.code.as_str().into()),
        detail: None,
        ..AuditRecord::admin(key_name, "console_sign_in", "")
    });
    problem
}

async fn open(service: &Service, who: Administrator, holder: ConsoleHolder, age: Duration) -> Result<Secret, Problem> {
    let (secret, record) = (Secret::random()?, who.record(AuditKind::SignIn, "console_sign_in"));
    let lifetime = service.settings.console.lifetime;
    let open = service.store.open_console_sign_in(secret.hash(), (&holder, age), lifetime, record);
    service.query("open_console_sign_in", open).await.map_err(problems::store)?;
    Ok(secret)
}

pub(crate) async fn by_key(service: &Service, hash: KeyHash) -> Result<Secret, Problem> {
    // A key cannot be guessed, and recording each wrong one would let a stranger fill the audit trail.
    let unknown = || Problem::new(Code::InvalidKey, "the key is unknown, expired or revoked");
    let key = key(service, &hash).await.ok_or_else(unknown)?;
    if key.role != KeyRole::Admin {
        let problem = Problem::new(Code::Forbidden, "this is a gateway's key, and the console needs an admin key");
        return Err(record_failure(service, key.name.as_str(), None, problem));
    }
    let _place = service.place_to_wait()?;
    open(service, Administrator::Key(key), ConsoleHolder::Key(hash), Duration::ZERO).await
}

pub(crate) async fn by_password(service: &Service, typed: &str, password: &SecretString) -> Result<Secret, Problem> {
    if service.settings.console.groups.is_empty() {
        return Err(Problem::new(Code::Forbidden, "no group may sign in to this console (console.groups)"));
    }
    let busy = |_| Problem::new(Code::Overloaded, "too many people are signing in at once: try again");
    let _turn = service.console.sign_ins.try_acquire().map_err(busy)?;
    let is_member = match service.persona(Some(typed), None).await {
        Ok(persona) => admitting(service, &persona.groups).is_some(),
        Err(problem) if matches!(problem.code, Code::NotFound | Code::TooManyGroups) => false,
        Err(problem) => return Err(problem),
    };
    // This page needs no key. If it tried an operator's password, anyone could lock that operator out by guessing. So
    // whoever is not a member is throttled and refused under a name that no account can have.
    let tried = if is_member { typed.to_owned() } else { format!("\0{typed}") };
    let (_place, gateway) = (service.place_to_wait()?, GATEWAY.parse().map_err(problems::internal)?);
    let signed_in = service.sign_in(&gateway, &tried, Some(password)).await?;
    let admitted = signed_in.and_then(|it| Some((admitting(service, &it.identity.groups)?.clone(), it)));
    let Some((group, SignedIn { identity, began })) = admitted else {
        let detail = "the user name or password is wrong, or the account may not use the console";
        return Err(record_failure(service, GATEWAY, Some(typed), Problem::new(Code::InvalidCredentials, detail)));
    };
    let holder = ConsoleHolder::Member { account: identity.account, user: identity.user.clone(), group };
    open(service, Administrator::User(identity.user), holder, clock::now().since(began)).await
}

/// Whose sign-in this is, unless it has ended. For a request that `changes` something, nothing cached will do.
pub(crate) async fn resume(
    service: &Service,
    secret: &Secret,
    changes: bool,
) -> Result<Option<Administrator>, Problem> {
    let (settings, cookie, _place) = (&service.settings.console, secret.hash(), service.place_to_wait()?);
    let found = service.store.console_sign_in(cookie, settings.idle_expiry, settings.lifetime);
    let found = service.query("console_sign_in", found).await.map_err(problems::store)?;
    let Some(ConsoleSignIn { holder, idle, unconfirmed, .. }) = found else { return Ok(None) };
    let (began, mut confirmed) = (clock::now(), false);
    let who = match holder {
        ConsoleHolder::Key(hash) => {
            if changes {
                service.link.catch_up(service.settings.database.timeout).await;
            }
            // Its row stays: this replica may be behind, and a key that has ended never comes back.
            let Some(key) = key(service, &hash).await.filter(|key| key.role == KeyRole::Admin) else { return Ok(None) };
            Administrator::Key(key)
        }
        ConsoleHolder::Member { account, user, group } => {
            let usable_for = |bound| !changes && unconfirmed < bound && settings.groups.contains(&group);
            if !usable_for(service.settings.freshness().refresh_after()) {
                match is_still_member(service, &account).await {
                    Ok(true) => confirmed = true,
                    Ok(false) => return end(service, cookie, user, "the account may no longer use the console").await,
                    Err(_) if usable_for(service.settings.sessions.max_staleness) => {}
                    Err(problem) if unconfirmed < service.settings.sessions.max_staleness => return Err(problem),
                    Err(_) => return end(service, cookie, user, "its groups are stale").await,
                }
            }
            Administrator::User(user)
        }
    };
    if confirmed || idle > settings.idle_expiry / 60 {
        let touch = service.store.touch_console_sign_in(cookie, confirmed.then(|| clock::now().since(began)));
        service.query("touch_console_sign_in", touch).await.map_err(problems::store)?;
    }
    Ok(Some(who))
}

async fn is_still_member(service: &Service, account: &AccountId) -> Result<bool, Problem> {
    let found = service.ask("refresh", service.directory.inquiry().refresh(account)).await;
    let found = found.map_err(problems::directory)?;
    Ok(matches!(found, Refreshed::Current(identity) if admitting(service, &identity.groups).is_some()))
}

async fn end(service: &Service, cookie: KeyHash, user: Name, why: &str) -> Result<Option<Administrator>, Problem> {
    let record = Administrator::User(user).record(AuditKind::Admin, "console_sign_out");
    close(service, cookie, Some(AuditRecord { detail: Some(why.to_owned()), ..record })).await.map(|()| None)
}

pub(crate) async fn close(service: &Service, cookie: KeyHash, record: Option<AuditRecord>) -> Result<(), Problem> {
    let close = service.store.close_console_sign_in(cookie, record);
    service.query("close_console_sign_in", close).await.map_err(problems::store)
}
