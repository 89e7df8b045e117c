//! Serves gateways that decide for themselves: gives them the policy, and takes their reports into the audit trail.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tagward_api::{Code, MirrorSettings, MirroredPolicy, Problem, Report, Reported};
use tagward_core::{Name, Quoted};
use tagward_store::{AuditKind, AuditRecord, Key, Token};
use tokio::sync::Semaphore;

use crate::{
    clock,
    decisions::{clipped, scope_text},
    problems,
    service::{Service, off_thread},
    sessions::Session,
};

const REPORTED: &str = "reported by the gateway's mirror";

/// Every mirror asks at once after an install, and each answer is as large as the policy.
static READS: Semaphore = Semaphore::const_new(4);

impl Service {
    /// The generation enforced, as a [`MirroredPolicy`] in JSON. It needs no database.
    pub(crate) async fn mirrored_policy(self: &Arc<Self>, cluster: &Name) -> Result<Vec<u8>, Problem> {
        let (began, _place, _turn) = (clock::now(), self.place_to_wait()?, READS.acquire().await);
        let state = self.policy_state(cluster, began);
        let Some((number, digest)) = state.generation.zip(state.digest) else {
            return Err(Problem::new(
                Code::NotFound,
                format!("the cluster {} has no policy", Quoted(cluster.as_str())),
            ));
        };
        let settings = MirrorSettings {
            path_depth: self.settings.limits.path_depth.get(),
            segment_bytes: self.settings.limits.segment_bytes.get(),
            audit_allowed_reads: self.settings.audit.allowed_reads,
        };
        let mut head =
            serde_json::to_vec(&MirroredPolicy { state, settings, document: () }).map_err(problems::internal)?;
        // The document is the last key, and is in JSON already.
        head.truncate(head.len().saturating_sub("null}".len()));
        let tokens = self
            .policies
            .enforced(|it, token, _| ((it.number, it.policy.digest()) == (number, digest)).then_some(token));
        let mut json = self.append_document(head, cluster, number, tokens.into_iter().flatten().next()).await?;
        json.push(b'}');
        Ok(json)
    }

    async fn append_document(
        self: &Arc<Self>,
        head: Vec<u8>,
        cluster: &Name,
        number: u64,
        token: Option<Token>,
    ) -> Result<Vec<u8>, Problem> {
        let (service, mut json) = (Arc::clone(self), head.clone());
        let copy = move || service.snapshot.copy_document(token?, &mut json).ok().map(|()| json);
        if let Some(json) = off_thread(copy).await? {
            return Ok(json);
        }
        // The file is gone: a later generation has replaced it, or someone has removed it.
        let stored = self.query("load", self.store.load(cluster, number)).await;
        let stored = stored.map_err(|error| Problem::new(Code::StoreUnavailable, error.to_string()))?;
        let mut json = head;
        off_thread(move || serde_json::to_writer(&mut json, &stored.document).map(|()| json))
            .await?
            .map_err(problems::internal)
    }

    /// Records all of a report or none of it, under the key's own name.
    pub(crate) async fn take_report(
        self: &Arc<Self>,
        key: &Key,
        cluster: &Name,
        report: Report,
    ) -> Result<(), Problem> {
        let Report { decisions, lost } = report;
        if decisions.len() > Report::MAX_DECISIONS || decisions.iter().any(|it| it.scopes.len() > Report::MAX_SCOPES) {
            let (decisions, scopes) = (Report::MAX_DECISIONS, Report::MAX_SCOPES);
            let detail = format!("a report holds at most {decisions} decisions, each with at most {scopes} scopes");
            return Err(Problem::new(Code::TooLarge, detail));
        }
        let mut sessions: HashMap<&str, Option<Arc<Session>>> = HashMap::new();
        for Reported { session: id, .. } in &decisions {
            if !sessions.contains_key(id.as_str()) {
                sessions.insert(id, self.find_session(key, id, clock::now()).await?);
            }
        }
        let own =
            |record| AuditRecord { cluster: Some(cluster.clone()), key_name: Some(key.name.as_str().into()), ..record };
        for reported in &decisions {
            let session = sessions.get(reported.session.as_str()).and_then(Option::as_deref);
            let session = session.filter(|it| it.cluster == *cluster && it.token.to_string() == reported.opening);
            self.auditor.record(own(self.reported_record(cluster, reported, session)));
        }
        if lost > 0 {
            let detail = Some(format!("{REPORTED}, which had no room for them"));
            self.auditor.record(own(AuditRecord { count: lost.into(), detail, ..AuditRecord::new(AuditKind::Gap) }));
        }
        Ok(())
    }

    /// The user is the session's. A gateway's word alone never puts a record under someone's name.
    fn reported_record(&self, cluster: &Name, reported: &Reported, session: Option<&Session>) -> AuditRecord {
        let view = self.policies.cache.view();
        let policy = view.cluster(cluster).map(|held| &held.current().policy);
        // Under another generation, an id may name another node.
        let policy = policy.filter(|policy| reported.stamp.is_some_and(|stamp| stamp.digest == policy.digest()));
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
            user: account.map(|account| account.latest.load().identity.user.as_str().into()),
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
