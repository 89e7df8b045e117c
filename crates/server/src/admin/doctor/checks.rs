//! Tries the database and the directory, from the command line or from a running replica.

use std::sync::Arc;

use jiff::Timestamp;
use prometheus_client::registry::Registry;
use tagward_api::{Checkup, Finding, Health};
use tagward_core::{Group, Policy, Quoted};
use tagward_directory::{AccountStatus, Diagnosis, Directory, Failure, Refusal, Step};

use super::{
    certificates, database,
    finding::{failed, good, warning},
    names,
};
use crate::{
    concurrency::{WaitLimit, off_thread},
    database::{Database, open_store},
    directory::{DirectoryClient, open_directory, open_ldap},
    error::Result,
    metrics::Metrics,
    policies::PolicyRegistry,
    resources::Resources,
    settings::Settings,
};

/// Tries the database, its schema, the TLS files, each LDAP server, the denies and, if one is named, a user's groups.
pub async fn doctor(settings: &Settings, user: Option<&str>) -> Checkup {
    let embedded = settings.database_url.is_none() && settings.database_url_file.is_none();
    let absent =
        settings.data_dir.as_ref().filter(|dir| embedded && matches!(dir.join("tagward.db").try_exists(), Ok(false)));
    let store = match absent {
        // Opening it would create it, and perhaps for another owner than the service's.
        Some(dir) => {
            let detail = format!("there is no embedded store in {} yet", dir.display());
            Err(warning("database", detail, "`tagward serve` creates it; if it should be there, check data_dir"))
        }
        None => open_store(settings).map_err(|error| failed("database", error, "correct that setting")),
    };
    let mut findings = match &store {
        Ok(store) => database::check(store).await,
        Err(finding) => vec![finding.clone()],
    };
    let is_store_usable = findings.iter().any(|it| it.check == "schema" && it.health == Health::Ok);
    findings.extend(certificates::check(settings, Timestamp::now()));
    let opened = match (&store, &settings.ldap) {
        (Ok(store), _) => Some(open_directory(settings, store)),
        (Err(_), Some(ldap)) => Some(open_ldap(settings, ldap)),
        (Err(_), None) => None,
    };
    match opened {
        Some(Ok(opened)) => {
            findings.extend(directory(&opened, user).await);
            if let Some(store) = store.as_ref().ok().filter(|_| is_store_usable) {
                let client = DirectoryClient::new(opened, Metrics::new(&mut Registry::default()).into());
                findings.extend(match names::stored_denies(store).await {
                    Ok(clusters) => names::denies(&client, clusters).await,
                    Err(error) => vec![warning("denies", error, "install a valid policy, or fix the database")],
                });
            }
        }
        Some(Err(error)) => findings.push(failed("directory", error, "correct that setting")),
        None => findings.extend(user.map(|_| failed("user", "the built-in directory is in the database", "see above"))),
    }
    if let Ok(store) = store {
        store.close().await;
    }
    Checkup { findings }
}

pub(crate) struct Doctor {
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
    directory: Arc<DirectoryClient>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl Doctor {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        let Resources { database, directory, waiting, settings, .. } = from.clone();
        Self { policies, database, directory, waiting, settings }
    }

    /// The checks of [`doctor`], on this replica's own connections.
    pub(crate) async fn checkup(&self, user: Option<&str>) -> Result<Checkup> {
        let (_permit, settings) = (self.waiting.acquire_permit()?, Arc::clone(&self.settings));
        let files = off_thread(move || certificates::check(&settings, Timestamp::now())).await?;
        let checks =
            (Box::pin(database::check(self.database.store())), Box::pin(directory(self.directory.backend(), user)));
        let (stored, asked) = tokio::join!(checks.0, checks.1);
        let denied =
            |policy: &Policy| (policy.cluster().clone(), policy.denied_subjects().into_iter().cloned().collect());
        let clusters = self.policies.all_current().iter().map(|generation| denied(&generation.policy)).collect();
        let denies = Box::pin(names::denies(&self.directory, clusters)).await;
        Ok(Checkup { findings: [stored, files, asked, denies].concat() })
    }
}

fn server(Diagnosis { url, encrypted, fingerprint, anonymous, failure, .. }: Diagnosis) -> Finding {
    let certificate =
        fingerprint.map(|it| format!("; its certificate's SHA-256 fingerprint is {it}")).unwrap_or_default();
    let how = if anonymous { "searches anonymously" } else { "binds" };
    match failure {
        Some(Failure { step, cause, remedy, .. }) => {
            let certificate = if step == Step::Tls { &*certificate } else { "" };
            failed("directory", format!("{url}: {step}: {cause}{certificate}"), remedy)
        }
        None if encrypted => {
            good("directory", format!("{url} connects over TLS, {how} and reads its bases{certificate}"))
        }
        None => warning(
            "directory",
            format!("{url} works, but passwords reach it in the clear"),
            "use ldaps:// or StartTLS",
        ),
    }
}

async fn directory(directory: &Directory, user: Option<&str>) -> Vec<Finding> {
    let in_its_domain = |diagnosis: Diagnosis| names::in_domain(diagnosis.domain.clone(), server(diagnosis));
    let mut findings: Vec<Finding> = directory.diagnose().await.into_iter().map(in_its_domain).collect();
    findings.extend(names::trusts(directory).await);
    if !directory.is_ldap() {
        findings.push(good("directory", "no [ldap] is set, so users are those of `tagward users`"));
    }
    if let Some(user) = user {
        let remedy = "mend the directory first; if it works, check that the service account may read users and groups";
        findings.push(groups(directory, user).await.unwrap_or_else(|error| failed("user", error, remedy)));
    }
    findings
}

async fn groups(directory: &Directory, typed: &str) -> Result<Finding, tagward_directory::Error> {
    let lookup = directory.lookup();
    let Some(account) = lookup.find(typed).await? else {
        let remedy = match directory.is_ldap() {
            true => "check the spelling, ldap.user_base, and that only one entry has the name",
            false => "check the spelling, or run `tagward users add`",
        };
        return Ok(failed("user", format!("the directory has no user {}", Quoted(typed)), remedy));
    };
    let name = &account.name;
    let Some(identity) = lookup.identity(&account).await? else {
        return Ok(failed("user", format!("{name} is disabled, expired or locked"), "enable the account"));
    };
    let mut groups: Vec<String> = identity.groups.iter().map(Group::to_string).collect();
    groups.sort();
    let detail = format!("{name} is in: {}", groups.join("; "));
    if let Some(cause) = account.restriction.filter(|_| account.status == AccountStatus::Active) {
        let detail = format!("{detail}. But {cause}");
        return Ok(match cause {
            // The list may hold the controllers already.
            Refusal::Workstation => warning("user", detail, "its workstations must include each domain controller"),
            Refusal::LogonHours => failed("user", detail, "widen the account's logon hours"),
            _ => failed("user", detail, "have the user choose a new password; tagward cannot change one"),
        });
    }
    Ok(match (account.status, groups.is_empty()) {
        (AccountStatus::LockedOut, _) => {
            warning("user", detail, "unlock the account: wrong passwords have locked it out")
        }
        (_, true) => {
            let remedy = "add the user to a group; with LDAP, check that ldap.group_base holds their groups";
            warning("user", format!("{name} is in no group"), remedy)
        }
        _ => good("user", detail),
    })
}
