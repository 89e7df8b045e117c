//! Overview: the clusters, the replicas, the database and the directory, and the latest refusals.

use std::{cmp::Reverse, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use maud::{Markup, html};
use serde::Deserialize;
use tagward_api::ClusterInfo;
use tagward_core::{Name, Verdict};
use tagward_store::{AuditFilter, Replica, SessionFilter};

use crate::{
    console::{
        context::PageContext,
        fields::Link,
        parts::{
            records,
            widgets::{self, Tone},
        },
    },
    error::Result,
    http::reply::Reply,
};

const REFUSALS: usize = 10;
/// A replica counts as silent after three missed heartbeats, plus a margin.
const MAX_HEARTBEAT_AGE: SignedDuration = SignedDuration::from_secs(35);

/// The status in a replica's heartbeat.
#[derive(Default, Deserialize)]
struct Reported {
    clusters: Vec<ClusterInfo>,
}

pub(crate) async fn show(context: Arc<PageContext>) -> Reply {
    let state = &context.state;
    let mut clusters = Vec::new();
    for cluster in &context.clusters {
        clusters.push(cluster_row(&context, cluster).await?);
    }
    let replicas = state.resources.database.query_for_request("list_replicas", |store| store.list_replicas()).await?;
    let refusals = refusals(&context).await.unwrap_or_else(|error| widgets::error(&error));
    let headings = ["Cluster", "State", ">Generation", "Installed (UTC)", "By", "Message", ">Rows", ">Sessions"];
    let page = html! {
        h1 { "Overview" }
        section.card {
            h2 { "Clusters" }
            @if clusters.is_empty() { (widgets::no_policy(&context)) }
            @else { (widgets::table(&headings, html! { @for row in clusters { (row) } })) }
        }
        div.columns {
            section.card { h2 { "Replicas" } (replica_table(&context, replicas)) }
            section.card { h2 { "Database and directory" } (health(&context)) }
        }
        section.card {
            h2 { "Refusals in the last 24 hours" a href=(context.link("/audit")) { "The whole audit trail" } }
            (refusals)
        }
    };
    context.page("Overview", &page)
}

async fn cluster_row(context: &PageContext, cluster: &ClusterInfo) -> Result<Markup> {
    let (state, name) = (&context.state, &cluster.name);
    let history = state.generations.history(name).await?;
    let enforced = history.iter().find(|it| Some(it.number) == cluster.generation);
    let filter = SessionFilter { clusters: Some(vec![name.clone()]), ..SessionFilter::default() };
    let sessions = state.session_admin.count(&filter).await?;
    let link = |page| Link::to(page).with("cluster", name);
    Ok(html! {
        tr {
            td { a href=(link("/plant")) { strong { (name) } } }
            td {
                @match (&cluster.rejected, cluster.valid_for_ms) {
                    (Some(cause), _) => { (Tone::Bad.badge("behind")) div { (widgets::quoting(cause)) } },
                    (None, None) => (Tone::Warn.badge("loading")),
                    (None, Some(0)) => (Tone::Bad.badge("stale")),
                    (None, Some(_)) => (Tone::Good.badge("enforced")),
                }
            }
            td.number { @if let Some(number) = cluster.generation { a href=(link("/changes")) { (number) } } }
            @if let Some(it) = enforced {
                td { (widgets::time(it.published)) }
                td { (it.author) }
                td.wide { (it.message.as_deref().unwrap_or_default()) }
                td.number { (widgets::number(it.rows)) }
            } @else { td colspan="4" {} }
            td.number { a href=(link("/sessions")) { (widgets::number(sessions)) } }
        }
    })
}

fn replica_table(context: &PageContext, replicas: Vec<Replica>) -> Markup {
    let now = Timestamp::now();
    let ours = |name: &Name| context.clusters.iter().find(|it| it.name == *name).and_then(|it| it.generation);
    let rows = html! {
        @for Replica { id, version, status, last_seen } in replicas {
            @let is_this = id == context.state.resources.replica;
            @let reported = serde_json::from_value::<Reported>(status).unwrap_or_default().clusters;
            // A heartbeat covers all clusters, including those that this administrator may not see, and is some seconds
            // old.
            @let clusters: Vec<_> = if is_this { &context.clusters } else { &reported }
                .iter().filter(|it| context.who.covers(&it.name)).collect();
            @let behind = clusters.iter().any(|it| it.rejected.is_some() || it.generation < ours(&it.name));
            tr {
                td { (id) div.dim { "version " (version) @if is_this { ", serves this page" } } }
                td {
                    @if !is_this && now.duration_since(last_seen) > MAX_HEARTBEAT_AGE { (Tone::Bad.badge("silent")) }
                    @else if behind { (Tone::Warn.badge("behind")) }
                    @else { (Tone::Good.badge("up")) }
                }
                td {
                    @for cluster in clusters {
                        div {
                            bdi { (cluster.name) } " "
                            @match cluster.generation { Some(number) => strong { (number) }, None => "none" }
                        }
                    }
                }
                td { (widgets::time(last_seen)) }
            }
        }
    };
    widgets::table(&["Replica", "State", "Generations", "Last heard (UTC)"], rows)
}

fn health(context: &PageContext) -> Markup {
    let (store, directory) = (context.state.resources.database.store(), context.state.resources.directory.backend());
    let rows = html! {
        tr {
            td { "Database" }
            td { (Tone::Good.badge("answers")) }
            td.wide { @if store.is_embedded() { "Embedded (SQLite)" } @else { "PostgreSQL" } }
        }
        @if !directory.is_ldap() {
            tr { td { "Directory" } td { (Tone::Good.badge("answers")) } td { "Built in, kept in the database" } }
        }
        @for server in directory.health() {
            tr {
                td { "Directory" @if let Some(domain) = &server.domain { " (" (domain) ")" } }
                td {
                    @if server.failure.is_some() { (Tone::Bad.badge("out of use")) } @else { (Tone::Good.badge("in use")) }
                }
                td { code { (server.url) } @if let Some(failure) = &server.failure { div { (failure) } } }
            }
        }
    };
    widgets::table(&["Part", "State", "As this replica sees it"], rows)
}

async fn refusals(context: &PageContext) -> Result<Markup> {
    let since = Timestamp::now().checked_sub(SignedDuration::from_hours(24)).ok();
    let mut entries = Vec::new();
    for verdict in [Verdict::Denied, Verdict::NotGranted] {
        let clusters = context.who.cluster_limit().map(<[Name]>::to_vec);
        let filter = AuditFilter { since, verdict: Some(verdict), clusters, ..AuditFilter::default() };
        entries.extend(context.state.audit_trail.search(&filter, REFUSALS).await?.entries);
    }
    entries.sort_by_key(|entry| Reverse(entry.record.time));
    entries.truncate(REFUSALS);
    let advice = "When a gateway's request is refused, it appears here with a link to the reason.";
    Ok(if entries.is_empty() { widgets::empty("Nothing was refused", advice) } else { records::table(&entries) })
}
