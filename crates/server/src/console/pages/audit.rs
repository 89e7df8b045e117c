//! Audit: the trail, newest first, with filters.

use std::sync::Arc;

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use maud::{Markup, html};
use tagward_core::{Name, Verdict};
use tagward_store::{AuditFilter, AuditKind};

use crate::{
    console::{
        context::PageContext,
        parts::{form, records, widgets},
    },
    error::{Error, Result},
    http::reply::Reply,
};

const PAGE: usize = 100;
const FILTERS: &[&str] = &["in", "kind", "verdict", "user", "scope", "since", "until"];
const KINDS: [AuditKind; 5] =
    [AuditKind::Decision, AuditKind::SignIn, AuditKind::SignInFailed, AuditKind::Admin, AuditKind::Gap];

pub(crate) async fn show(context: Arc<PageContext>) -> Reply {
    let fields = &context.fields;
    let top = html! {
        h1 { "Audit" }
        form.card.row method="get" action="/console/audit" {
            (context.cluster_field())
            (form::select(("in", "Cluster"), fields.text("in"), Some("all"), context.clusters.iter().map(|it| &it.name)))
            (form::select(("kind", "Kind"), fields.text("kind"), Some("any"), KINDS))
            (form::select(("verdict", "Verdict"), fields.text("verdict"), Some("any"), Verdict::ALL))
            (form::text(fields, "user", "User", "any"))
            (form::text(fields, "scope", "At or below", "any path"))
            @for (name, label) in [("since", "From (UTC)"), ("until", "Before (UTC)")] {
                label { (label) input type="datetime-local" name=(name) value=(fields.text(name)); }
            }
            button.primary { "Filter" }
            @if is_filtered(&context) { a.button href=(context.link("/audit")) { "Clear" } }
        }
    };
    context.answer("Audit", &top, list(&context).await)
}

fn is_filtered(context: &PageContext) -> bool {
    FILTERS.iter().any(|name| context.fields.get(name).is_some())
}

fn time(context: &PageContext, name: &str) -> Result<Option<Timestamp>> {
    let time = context.fields.parse::<DateTime>(name)?.map(|time| Offset::UTC.to_timestamp(time));
    time.transpose().map_err(|error| Error::malformed(name, error))
}

async fn list(context: &PageContext) -> Result<Markup> {
    let fields = &context.fields;
    let filter = AuditFilter {
        since: time(context, "since")?,
        until: time(context, "until")?,
        user: fields.parse("user")?,
        scope: fields.parse("scope")?,
        verdict: fields.parse("verdict")?,
        kind: fields.parse("kind")?,
        clusters: context
            .permitted_cluster("in")?
            .map(|cluster| vec![cluster])
            .or(context.who.cluster_limit().map(<[Name]>::to_vec)),
        oldest_first: false,
        after: fields.parse("after")?,
    };
    let page = context.state.audit_trail.search(&filter, PAGE).await?;
    let same = context.link("/audit").carry_over(fields, FILTERS);
    Ok(html! {
        section.card {
            @if !page.entries.is_empty() {
                (records::table(&page.entries))
            } @else if is_filtered(context) {
                (widgets::empty("No record matches", html! {
                    "A filter takes whole names and whole segments. Allowed reads are recorded only with "
                    code { "audit.allowed_reads" } "."
                }))
            } @else {
                (widgets::empty("Nothing is recorded yet", "Sign-ins, refusals, writes and changes will appear here."))
            }
            p.pages {
                @if filter.after.is_some() { a.button href=(same) { "Newest" } }
                @if let Some(next) = &page.next { a.button href=(same.clone().with("after", next)) { "Older" } }
            }
        }
    })
}
