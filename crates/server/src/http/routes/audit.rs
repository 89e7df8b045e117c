//! An administrator's routes into the audit trail.

use tagward_api::{AuditPage, AuditQuery, AuditRecord, ChainHead, Code, Problem, Signature, Verification, Verify};
use tagward_core::Stamp;
use tagward_store::{AuditEntry, AuditFilter, Signatory};

use crate::{
    http::{
        call::{Access::Admin, Call},
        reply::{self, Reply},
        route::{Content, Route, get, post},
    },
    problems,
};

const PAGE: usize = 100;
const LARGEST_PAGE: usize = 10_000;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::keyed(get("/v1/audit"), Admin, search)
            .named("searchAudit", "Search the audit trail")
            .query::<AuditQuery>()
            .gives(200, "One page of records", Content::json::<AuditPage>()),
        Route::keyed(post("/v1/audit/verify"), Admin, verify)
            .named("verifyAudit", "Look for altered and removed records; needs a key for all clusters")
            .takes(Content::json::<Verify>())
            .gives(200, "The faults found, if any, and the chains' heads", Content::json::<Verification>()),
    ]
}

async fn search(call: Call) -> Reply {
    let AuditQuery { since, until, user, scope, verdict, kind, cluster, limit, after, .. } = call.query()?;
    cluster.iter().try_for_each(|cluster| call.require_cluster(cluster))?;
    let limit = Some(limit.unwrap_or(PAGE)).filter(|limit| (1..=LARGEST_PAGE).contains(limit));
    let limit = limit.ok_or_else(|| problems::malformed("limit", format!("it must be 1 to {LARGEST_PAGE}")))?;
    let clusters = cluster.map_or_else(|| call.key.clusters.clone(), |cluster| vec![cluster]);
    let filter = AuditFilter {
        kind: kind.map(|kind| kind.parse()).transpose().map_err(|error| problems::malformed("kind", error))?,
        after: after.map(|after| after.parse()).transpose().map_err(|error| problems::malformed("after", error))?,
        clusters: Some(clusters).filter(|clusters| !clusters.is_empty()),
        oldest_first: false,
        since,
        until,
        user,
        scope,
        verdict,
    };
    let page = call.service.search_audit(&filter, limit).await?;
    let records = page.entries.into_iter().map(on_the_wire).collect();
    reply::ok(&AuditPage { records, next: page.next.map(|cursor| cursor.to_string()) })
}

fn on_the_wire(AuditEntry { chain, seq, record }: AuditEntry) -> AuditRecord {
    let signature = |by: Box<Signatory>| Signature { user: by.user, comment: by.comment };
    AuditRecord {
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
        detail: record.detail,
        chain,
        seq,
    }
}

async fn verify(mut call: Call) -> Reply {
    if !call.key.clusters.is_empty() {
        return Err(Problem::new(Code::Forbidden, "the chains span all clusters, so this needs a key for all of them"));
    }
    let Verify { heads, .. } = call.json().await?;
    let kept = |ChainHead { chain, seq, hash }| tagward_store::ChainHead { chain, seq, hash };
    let kept: Vec<_> = heads.into_iter().map(kept).collect();
    let (service, _place) = (&call.service, call.service.place_to_wait()?);
    let found = service.query("verify_audit", service.store.verify_audit(&kept)).await.map_err(problems::store)?;
    let head = |tagward_store::ChainHead { chain, seq, hash }| ChainHead { chain, seq, hash };
    reply::ok(&Verification {
        records: found.records,
        heads: found.heads.into_iter().map(head).collect(),
        faults: found.faults.iter().map(ToString::to_string).collect(),
        pruned: found.pruned.into_iter().map(head).collect(),
    })
}
