//! An administrator's routes into the audit trail.

use tagward_api::{
    AuditQuery, AuditRecord, ChainHead, DetailedAuditPage, DetailedAuditRecord, DetailedVerification, Signature,
    Verification, Verify,
};
use tagward_core::Stamp;
use tagward_store::{AuditEntry, AuditFilter, KeyRole::Admin, Signatory};

use crate::{
    audit::split_detail,
    error::Error,
    http::{
        reply::{self, Reply},
        request::ApiRequest,
        route::{Content, Route, get, post},
    },
    key_check::require_cluster,
    limits::page_size,
};

const PAGE: usize = 100;
const LARGEST_PAGE: usize = 10_000;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::keyed(get("/v1/audit"), Admin, search)
            .named("searchAudit", "Search the audit trail")
            .query::<AuditQuery>()
            .gives(200, "One page of records", Content::json::<DetailedAuditPage>()),
        Route::keyed(post("/v1/audit/verify"), Admin, verify)
            .named("verifyAudit", "Look for altered and removed records; needs a key for all clusters")
            .takes(Content::json::<Verify>())
            .gives(200, "The faults found, if any, and the chains' heads", Content::json::<DetailedVerification>()),
    ]
}

async fn search(request: ApiRequest) -> Reply {
    let AuditQuery { since, until, user, scope, verdict, kind, cluster, limit, after, .. } = request.query()?;
    cluster.iter().try_for_each(|cluster| require_cluster(&request.key, cluster))?;
    let limit = page_size(limit, PAGE, LARGEST_PAGE)?;
    let clusters = cluster.map_or_else(|| request.key.clusters.clone(), |cluster| vec![cluster]);
    let filter = AuditFilter {
        kind: kind.map(|kind| kind.parse()).transpose().map_err(|error| Error::malformed("kind", error))?,
        after: after.map(|after| after.parse()).transpose().map_err(|error| Error::malformed("after", error))?,
        clusters: Some(clusters).filter(|clusters| !clusters.is_empty()),
        oldest_first: false,
        since,
        until,
        user,
        scope,
        verdict,
    };
    let page = request.state.audit_trail.search(&filter, limit).await?;
    let mut answer = DetailedAuditPage::default();
    answer.records = page.entries.into_iter().map(to_api).collect();
    answer.next = page.next.map(|cursor| cursor.to_string());
    reply::ok(&answer)
}

fn to_api(AuditEntry { chain, seq, record }: AuditEntry) -> DetailedAuditRecord {
    let (write, detail) = split_detail(&record);
    let signature = |by: Box<Signatory>| Signature { user: by.user, comment: by.comment };
    let record = AuditRecord {
        time: record.time,
        kind: record.kind.to_string(),
        cluster: record.cluster,
        gateway: record.key_name.as_deref().map(Into::into),
        session: record.session.as_deref().map(Into::into),
        user: record.user.as_deref().map(Into::into),
        operation: record.operation.map(Into::into),
        scope: record.scope,
        with: record.with,
        verdict: record.verdict,
        reason: record.reason.map(Into::into),
        stamp: record.stamp.map(|it| Stamp { generation: it.generation, digest: it.digest, membership: it.membership }),
        signer: record.signer.map(signature),
        verifier: record.verifier.map(signature),
        count: record.count,
        scopes: record.scopes,
        detail,
        chain,
        seq,
    };
    DetailedAuditRecord::new(record, write)
}

async fn verify(mut request: ApiRequest) -> Reply {
    request.require_all_clusters("the chains span all clusters, so this needs a key for all of them")?;
    let Verify { heads, .. } = request.json().await?;
    let kept = |ChainHead { chain, seq, hash }| tagward_store::ChainHead { chain, seq, hash };
    let kept: Vec<_> = heads.into_iter().map(kept).collect();
    let found = request.state.audit_trail.verify(&kept).await?;
    let head = |tagward_store::ChainHead { chain, seq, hash }| ChainHead { chain, seq, hash };
    let verification = Verification {
        records: found.records,
        heads: found.heads.into_iter().map(head).collect(),
        faults: found.faults.iter().map(ToString::to_string).collect(),
        pruned: found.pruned.into_iter().map(head).collect(),
    };
    reply::ok(&DetailedVerification::new(verification, found.gaps, found.lost_events))
}
