//! Sessions: those that are open in a cluster, on any replica, and closing one.

use std::sync::Arc;

use maud::{Markup, html};
use tagward_api::{RosterEntry, RosterQuery};

use crate::{
    console::{
        guard,
        parts::{
            asker, form,
            marks::{self, Tone},
        },
        visit::Visit,
    },
    error::Result,
    http::reply::Reply,
};

const FILTERS: &[&str] = &["user", "gateway"];

pub(crate) async fn show(visit: Arc<Visit>) -> Reply {
    let fields = &visit.fields;
    if visit.cluster.is_none() {
        return visit.page("Sessions", &html! { h1 { "Sessions" } section.card { (marks::no_policy(&visit)) } });
    }
    let top = html! {
        h1 { "Sessions" }
        @if fields.get("closed").is_some() { (Tone::Good.notice("The session is closed.")) }
        form.card.row method="get" action="/console/sessions" {
            (visit.in_cluster())
            (form::text(fields, "user", "User", "any")) (form::text(fields, "gateway", "Gateway", "any"))
            button.primary { "Filter" }
            @if is_filtered(&visit) { a.button href=(visit.link("/sessions")) { "Clear" } }
        }
    };
    visit.answer("Sessions", &top, list(&visit).await)
}

fn is_filtered(visit: &Visit) -> bool {
    FILTERS.iter().any(|name| visit.fields.get(name).is_some())
}

async fn list(visit: &Visit) -> Result<Markup> {
    let (fields, mut query) = (&visit.fields, RosterQuery::default());
    (query.user, query.gateway, query.after) =
        (fields.parse("user")?, fields.parse("gateway")?, fields.parse("after")?);
    let roster = visit.state.session_admin.list(visit.require_cluster()?, query).await?;
    let headings = ["User", "Groups and roles", "Gateway and id", "Channel", "Opened (UTC)", "Last used (UTC)", ""];
    Ok(html! {
        section.card {
            @if !roster.sessions.is_empty() {
                h2 { (marks::counted(roster.total, "open session")) }
                (marks::table(&headings, html! { @for session in &roster.sessions { (row(visit, session)) } }))
            } @else if is_filtered(visit) {
                (marks::empty("No open session matches", "A filter takes a whole name, in any case."))
            } @else {
                (marks::empty("No session is open", "A gateway opens one for each client that connects to it."))
            }
            @if let Some(next) = &roster.next {
                p.pages {
                    a.button href=(visit.link("/sessions").keeping(fields, FILTERS).with("after", next)) { "Next" }
                }
            }
        }
    })
}

fn row(visit: &Visit, session: &RosterEntry) -> Markup {
    let RosterEntry { gateway, id, user, groups, roles, disabled, channel, opened_at, seen_at } = session;
    let view = visit.link("/plant").with_any("user", user.as_ref()).with_any("anonymous", user.is_none().then_some(1));
    html! {
        tr {
            td { strong { (marks::user(user.as_ref())) } @if *disabled { " " (Tone::Bad.badge("disabled")) } }
            td.wide { (marks::some(groups)) div.dim { (marks::roles(roles)) } }
            td { (gateway) div { code.dim { (id) } } }
            td { (marks::channel(channel)) }
            td { (marks::time(*opened_at)) }
            td { (marks::time(*seen_at)) }
            td.actions {
                a href=(asker::with_channel(view, channel)) { "View as" }
                details.confirm {
                    summary { "Close" }
                    form method="post" action="/console/sessions/close" {
                        (visit.signed()) (form::hidden("opener", gateway)) (form::hidden("id", id))
                        (form::kept(&visit.fields, FILTERS))
                        p { "Its client is refused everything until it signs in again." }
                        button.danger { "Close this session" }
                    }
                }
            }
        }
    }
}

pub(crate) async fn close(visit: Arc<Visit>) -> Reply {
    let (fields, cluster) = (&visit.fields, visit.require_cluster()?);
    visit.state.session_admin.close(&visit.who.name(), cluster, &fields.require("opener")?, fields.text("id")).await?;
    Ok(guard::redirect(&visit.link("/sessions").keeping(fields, FILTERS).with("closed", 1)))
}
