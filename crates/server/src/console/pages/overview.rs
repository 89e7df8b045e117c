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
        fields::Link,
        parts::{
            marks::{self, Tone},
            records,
        },
        visit::Visit,
    },
    error::Result,
    http::reply::Reply,
};

const REFUSALS: usize = 10;
/// Three heartbeats, and some slack.
const SILENCE: SignedDuration = SignedDuration::from_secs(35);

/// What a heartbeat holds.
#[derive(Default, Deserialize)]
struct Reported {
    clusters: Vec<ClusterInfo>,
}

pub(crate) async fn show(visit: Arc<Visit>) -> Reply {
    let state = &visit.state;
    let mut clusters = Vec::new();
    for cluster in &visit.clusters {
        clusters.push(cluster_row(&visit, cluster).await?);
    }
    let replicas = state.resources.database.query_for_request("list_replicas", |store| store.list_replicas()).await?;
    let refusals = refusals(&visit).await.unwrap_or_else(|error| marks::error(&error));
    let headings = ["Cluster", "State", ">Generation", "Installed (UTC)", "By", "Message", ">Rows", ">Sessions"];
    let page = html! {
        h1 { "Overview" }
        section.card {
            h2 { "Clusters" }
            @if clusters.is_empty() { (marks::no_policy(&visit)) }
            @else { (marks::table(&headings, html! { @for row in clusters { (row) } })) }
        }
        div.columns {
            section.card { h2 { "Replicas" } (replica_table(&visit, replicas)) }
            section.card { h2 { "Database and directory" } (health(&visit)) }
        }
        section.card {
            h2 { "Refusals in the last 24 hours" a href=(visit.link("/audit")) { "The whole audit trail" } }
            (refusals)
        }
    };
    visit.page("Overview", &page)
}

async fn cluster_row(visit: &Visit, cluster: &ClusterInfo) -> Result<Markup> {
    let (state, name) = (&visit.state, &cluster.name);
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
                    (Some(cause), _) => { (Tone::Bad.badge("behind")) div { (marks::quoting(cause)) } },
                    (None, None) => (Tone::Warn.badge("loading")),
                    (None, Some(0)) => (Tone::Bad.badge("stale")),
                    (None, Some(_)) => (Tone::Good.badge("enforced")),
                }
            }
            td.number { @if let Some(number) = cluster.generation { a href=(link("/changes")) { (number) } } }
            @if let Some(it) = enforced {
                td { (marks::time(it.published)) }
                td { (it.author) }
                td.wide { (it.message.as_deref().unwrap_or_default()) }
                td.number { (marks::number(it.rows)) }
            } @else { td colspan="4" {} }
            td.number { a href=(link("/sessions")) { (marks::number(sessions)) } }
        }
    })
}

fn replica_table(visit: &Visit, replicas: Vec<Replica>) -> Markup {
    let now = Timestamp::now();
    let ours = |name: &Name| visit.clusters.iter().find(|it| it.name == *name).and_then(|it| it.generation);
    let rows = html! {
        @for Replica { id, version, status, last_seen } in replicas {
            @let is_this = id == visit.state.resources.replica;
            @let reported = serde_json::from_value::<Reported>(status).unwrap_or_default().clusters;
            // A heartbeat speaks of all clusters, and is some seconds old.
            @let clusters: Vec<_> = if is_this { &visit.clusters } else { &reported }
                .iter().filter(|it| visit.who.covers(&it.name)).collect();
            @let behind = clusters.iter().any(|it| it.rejected.is_some() || it.generation < ours(&it.name));
            tr {
                td { (id) div.dim { "version " (version) @if is_this { ", serves this page" } } }
                td {
                    @if !is_this && now.duration_since(last_seen) > SILENCE { (Tone::Bad.badge("silent")) }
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
                td { (marks::time(last_seen)) }
            }
        }
    };
    marks::table(&["Replica", "State", "Generations", "Last heard (UTC)"], rows)
}

fn health(visit: &Visit) -> Markup {
    let (store, directory) = (visit.state.resources.database.store(), visit.state.resources.directory.backend());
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
                td { "Directory" }
                td {
                    @if server.failure.is_some() { (Tone::Bad.badge("out of use")) } @else { (Tone::Good.badge("in use")) }
                }
                td { code { (server.url) } @if let Some(failure) = &server.failure { div { (failure) } } }
            }
        }
    };
    marks::table(&["Part", "State", "As this replica sees it"], rows)
}

async fn refusals(visit: &Visit) -> Result<Markup> {
    let since = Timestamp::now().checked_sub(SignedDuration::from_hours(24)).ok();
    let mut entries = Vec::new();
    for verdict in [Verdict::Denied, Verdict::NotGranted] {
        let clusters = visit.who.limit().map(<[Name]>::to_vec);
        let filter = AuditFilter { since, verdict: Some(verdict), clusters, ..AuditFilter::default() };
        entries.extend(visit.state.audit_trail.search(&filter, REFUSALS).await?.entries);
    }
    entries.sort_by_key(|entry| Reverse(entry.record.time));
    entries.truncate(REFUSALS);
    let advice = "When a gateway's request is refused, it appears here with a link to the reason.";
    Ok(if entries.is_empty() { marks::empty("Nothing was refused", advice) } else { records::table(&entries) })
}
