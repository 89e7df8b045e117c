//! Serves mirrors, which are gateways that decide for themselves: gives them the policy, and records their decisions.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tagward_api::{MirrorReport, MirrorSettings, MirroredPolicy, Report, Reported, ReportedWrite, WriteDetails};
use tagward_core::{Class, Name, Quoted};
use tagward_store::{AuditKind, AuditRecord, Key};
use tokio::sync::Semaphore;

use crate::{
    audit::{Auditor, OUTCOME, attach_write_details, clipped, scope_text},
    clock,
    concurrency::{WaitLimit, off_thread},
    database::Database,
    error::{Error, PolicyError, ReplicaError, RequestError, Result},
    policies::PolicyRegistry,
    resources::Resources,
    sessions::{Session, SessionManager},
    snapshot::SnapshotFiles,
};

const REPORTED: &str = "reported by the gateway's mirror";
/// Every mirror asks right after an install, and each answer is as large as the policy.
const POLICIES_AT_ONCE: usize = 4;

pub(crate) struct MirrorService {
    permits: Semaphore,
    settings: MirrorSettings,
    policies: Arc<PolicyRegistry>,
    sessions: Arc<SessionManager>,
    snapshot: Arc<SnapshotFiles>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
    auditor: Auditor,
}

impl MirrorService {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>, sessions: Arc<SessionManager>) -> Self {
        let Resources { settings, snapshot, database, waiting, auditor, .. } = from.clone();
        let settings = MirrorSettings {
            path_depth: settings.limits.path_depth.get(),
            segment_bytes: settings.limits.segment_bytes.get(),
            audit_allowed_reads: settings.audit.allowed_reads,
        };
        Self {
            permits: Semaphore::new(POLICIES_AT_ONCE),
            settings,
            policies,
            sessions,
            snapshot,
            database,
            waiting,
            auditor,
        }
    }

    /// The generation enforced, as a [`MirroredPolicy`] in JSON. It comes from the snapshot, so it needs no database.
    pub(crate) async fn policy(&self, cluster: &Name) -> Result<Vec<u8>> {
        let (began, _waiting, _sending) = (clock::now(), self.waiting.acquire_permit()?, self.permits.acquire().await);
        let (state, settings) = (self.policies.state(cluster, began), self.settings);
        let (number, digest) =
            state.generation.zip(state.digest).ok_or_else(|| PolicyError::Missing(cluster.clone()))?;
        let entry = self.policies.snapshot_entries().into_iter().find(|it| (it.number, it.digest) == (number, digest));
        let snapshot = Arc::clone(&self.snapshot);
        let from_snapshot = move || match entry.map(|entry| (entry.unwritten, entry.token))? {
            (Some(document), _) => serde_json::to_vec(&MirroredPolicy { state, settings, document }).ok(),
            (None, token) => {
                serde_json::to_vec(&MirroredPolicy { state, settings, document: snapshot.read_json(token).ok()? }).ok()
            }
        };
        if let Some(json) = off_thread(from_snapshot).await? {
            return Ok(json);
        }
        // A later generation has replaced the file, or someone has removed or damaged it.
        let stored = self.database.query("load", |store| store.load(cluster, number)).await;
        let document = stored.map_err(|error| ReplicaError::NeedsDatabase(error.to_string()))?.document;
        off_thread(move || serde_json::to_vec(&MirroredPolicy { state, settings, document }))
            .await?
            .map_err(Error::internal)
    }

    /// Records all of a report or none of it, under the key's own name.
    pub(crate) async fn record_report(&self, key: &Key, cluster: &Name, report: MirrorReport) -> Result<()> {
        let MirrorReport { decisions, writes, outcomes, lost, .. } = report;
        let all = || decisions.iter().chain(writes.iter().chain(&outcomes).map(|write| &write.decision));
        if all().count() > Report::MAX_DECISIONS || all().any(|it| it.scopes.len() > Report::MAX_SCOPES) {
            let (decisions, scopes) = (Report::MAX_DECISIONS, Report::MAX_SCOPES);
            let detail = format!("a report holds at most {decisions} decisions, each with at most {scopes} scopes");
            return Err(RequestError::TooLarge(detail).into());
        }
        check_writes("writes", &writes, false)?;
        check_writes("outcomes", &outcomes, true)?;
        let mut sessions: HashMap<&str, Option<Arc<Session>>> = HashMap::new();
        for Reported { session: id, .. } in all() {
            if !sessions.contains_key(id.as_str()) {
                sessions.insert(id, self.sessions.find(key, id).await?);
            }
        }
        let own =
            |record| AuditRecord { cluster: Some(cluster.clone()), key_name: Some(key.name.as_str().into()), ..record };
        let record_of = |reported: &Reported| {
            let session = sessions.get(reported.session.as_str()).and_then(Option::as_deref);
            let session = session.filter(|it| it.cluster == *cluster && it.token.to_string() == reported.opening);
            own(self.reported_record(cluster, reported, session))
        };
        let write_record = |reported: &ReportedWrite| {
            let (mut record, mut write) = (record_of(&reported.decision), WriteDetails::default());
            (write.value, write.write_id) = (reported.value.clone(), reported.write_id.clone());
            write.upstream_status = reported.upstream_status;
            attach_write_details(&mut record, write);
            record
        };
        let outcome_record =
            |reported| AuditRecord { verdict: None, reason: Some(OUTCOME.into()), ..write_record(reported) };
        decisions.iter().for_each(|reported| self.auditor.record(record_of(reported)));
        writes.iter().for_each(|reported| self.auditor.record(write_record(reported)));
        outcomes.iter().for_each(|reported| self.auditor.record(outcome_record(reported)));
        if lost > 0 {
            let detail = Some(format!("{REPORTED}, which had no room for them"));
            self.auditor.record(own(AuditRecord { count: lost.into(), detail, ..AuditRecord::new(AuditKind::Gap) }));
        }
        Ok(())
    }

    /// The record's user is taken from the session, so that a gateway cannot put a record under any name it likes.
    fn reported_record(&self, cluster: &Name, reported: &Reported, session: Option<&Session>) -> AuditRecord {
        let view = self.policies.view(cluster);
        // Under another generation, an id may name another node.
        let policy = view.policy().filter(|policy| reported.stamp.is_some_and(|stamp| stamp.digest == policy.digest()));
        let scopes: Vec<String> = reported.scopes.iter().map(|scope| scope_text(policy, scope)).collect();
        let account = session.and_then(|session| session.account.as_ref());
        let detail = match (session, &reported.user) {
            (Some(_), _) => REPORTED.to_owned(),
            (None, None) => format!("{REPORTED}, for a session that is not open"),
            (None, Some(user)) => {
                format!("{REPORTED}, for a session that is not open; it names the user {}", Quoted(user.as_str()))
            }
        };
        let record = AuditRecord::decision(reported.operation, reported.reason);
        AuditRecord {
            time: record.time.checked_sub(Duration::from_millis(reported.ms_ago.into())).unwrap_or(record.time),
            session: Some(clipped(&reported.session).into()),
            user: account.map(|account| account.latest().identity.user.as_str().into()),
            scope: scopes.first().cloned(),
            scopes: if reported.count.get() > 1 { scopes } else { Vec::new() },
            with: reported.with.as_ref().map(|with| scope_text(policy, with)),
            stamp: reported.stamp.map(Into::into),
            count: reported.count.get().into(),
            detail: Some(detail),
            ..record
        }
    }
}

/// Refuses a reported write or outcome that contradicts itself. `list` is its key in the report.
fn check_writes(list: &str, items: &[ReportedWrite], are_outcomes: bool) -> Result<()> {
    for (index, ReportedWrite { decision, upstream_status, write_id, .. }) in items.iter().enumerate() {
        let fault = if decision.operation.class() != Class::Write {
            "its operation is not of class write"
        } else if are_outcomes && (write_id.is_none() || upstream_status.is_none()) {
            "it needs write_id and upstream_status"
        } else if upstream_status.is_some() && !decision.reason.allows() {
            "a refused write has no upstream_status"
        } else {
            continue;
        };
        return Err(Error::malformed(&format!("{list}[{index}]"), fault));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        replication::SnapshotKeeper,
        testing::{Fixture, name, policy_for},
    };

    #[tokio::test]
    async fn the_policy_is_the_same_from_memory_from_the_file_and_past_a_damaged_file() {
        let fixture = Fixture::with_policy().await;
        let mirrors =
            MirrorService::new(&fixture.resources, fixture.policies.clone(), fixture.sessions.manager.clone());
        let digest = async || {
            let json = mirrors.policy(&name("plant")).await.unwrap();
            serde_json::from_slice::<MirroredPolicy>(&json).unwrap().document.digest()
        };
        let (expected, token) = (policy_for("operators").digest(), fixture.policies.snapshot_entries()[0].token);
        assert_eq!(digest().await, expected);
        SnapshotKeeper::new(&fixture.resources, fixture.policies.clone()).save().await;
        assert_eq!(digest().await, expected);
        std::fs::write(fixture.dir.path().join(format!("snapshot/{token}.json")), "{").unwrap();
        assert_eq!(digest().await, expected);
    }
}
