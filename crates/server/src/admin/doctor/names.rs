//! Checks the trust of each further domain, and the users and groups in the denies of each cluster.

use std::{collections::HashSet, time::Duration};

use tagward_api::Finding;
use tagward_core::{Name, Place, Subject};
use tagward_directory::{Directory, TrustDiagnosis};
use tagward_store::{Error, Store};

use super::finding::{failed, good, warning};
use crate::{
    admin::{
        denies::{denied_in, deny_fault},
        names::NameCheck,
    },
    directory::DirectoryClient,
};

/// How many names of one cluster are listed.
const LISTED: usize = 20;

/// Says which further domain a finding is about, and where that domain's settings are.
pub(super) fn in_domain(domain: Option<Name>, finding: Finding) -> Finding {
    let Some(domain) = domain else { return finding };
    let remedy =
        finding.remedy.map(|remedy| format!("{remedy} (the settings of {domain} are in [ldap.domains.{domain}])"));
    Finding { detail: format!("{domain}: {}", finding.detail), remedy, ..finding }
}

pub(super) async fn trusts(directory: &Directory) -> Vec<Finding> {
    let finding = |TrustDiagnosis { domain, trusted, .. }| match trusted {
        Ok(true) => good("domain", format!("{domain} answers under that name, and the first domain trusts it")),
        Ok(false) => warning(
            "domain",
            format!("the first domain lists no trust of {domain}, whose users can sign in all the same"),
            "check the trust, and that the first domain's service account may read it",
        ),
        Err(error) => failed(
            "domain",
            format!("the users of {domain} cannot sign in: {error}"),
            &format!(
                "fix any server that failed above; then check the name and the servers of [ldap.domains.{domain}]"
            ),
        ),
    };
    let mut findings: Vec<Finding> = directory.diagnose_trusts().await.into_iter().map(finding).collect();
    if directory.may_miss_hidden_groups().await {
        findings.push(warning(
            "domain",
            "if a group of the first domain is hidden from its service account, users of further domains are not found in it",
            "let that account read memberOf on the entries under CN=ForeignSecurityPrincipals",
        ));
    }
    findings
}

/// The users and groups in the denies of each cluster's current generation.
pub(super) async fn stored_denies(store: &Store) -> Result<Vec<(Name, Vec<Subject>)>, Error> {
    let mut clusters = Vec::new();
    for head in store.heads().await? {
        let (stored, mut seen) = (store.load(&head.cluster, head.number).await?, HashSet::new());
        let denied = denied_in(&stored.document).map(|(_, subject)| subject).filter(|subject| seen.insert(*subject));
        clusters.push((head.cluster, denied.cloned().collect()));
    }
    Ok(clusters)
}

/// Says nothing of a cluster whose denies all match someone.
pub(super) async fn denies(directory: &DirectoryClient, clusters: Vec<(Name, Vec<Subject>)>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (cluster, denied) in clusters {
        let mut names = NameCheck::default();
        names.add(directory, &denied, Duration::MAX).await;
        names.suggest(directory.backend(), &denied).await;
        let faults = denied.iter().filter_map(|it| Some(deny_fault(Place::default(), it, names.unmatched.get(it)?)));
        let remedy = "install a policy with the name as the directory has it, or without that deny";
        findings.extend(faults.take(LISTED).map(|fault| warning("denies", format!("{cluster}: {fault}"), remedy)));
        if let more @ 1.. = names.unmatched.len().saturating_sub(LISTED) {
            findings.push(warning("denies", format!("{cluster}: and {more} more"), "`tagward plan` lists them all"));
        }
        findings.extend(names.outage.map(|cause| {
            warning("denies", format!("{cluster}: not every name was checked: {cause}"), "fix the directory first")
        }));
    }
    findings
}
