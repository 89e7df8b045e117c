//! Sessions: those that are open in a cluster, on any replica, and closing one.

use std::sync::Arc;

use maud::{Markup, html};
use tagward_api::{RosterEntry, RosterQuery};

use crate::{
    console::{
        context::PageContext,
        parts::{
            form, user_form,
            widgets::{self, Tone},
        },
        security,
    },
    error::Result,
    http::reply::Reply,
};

const FILTERS: &[&str] = &["user", "gateway"];

pub(crate) async fn show(context: Arc<PageContext>) -> Reply {
    let fields = &context.fields;
    if context.cluster.is_none() {
        return context.page("Sessions", &html! { h1 { "Sessions" } section.card { (widgets::no_policy(&context)) } });
    }
    let top = html! {
        h1 { "Sessions" }
        @if fields.get("closed").is_some() { (Tone::Good.notice("The session is closed.")) }
        form.card.row method="get" action="/console/sessions" {
            (context.cluster_field())
            (form::text(fields, "user", "User", "any")) (form::text(fields, "gateway", "Gateway", "any"))
            button.primary { "Filter" }
            @if is_filtered(&context) { a.button href=(context.link("/sessions")) { "Clear" } }
        }
    };
    context.answer("Sessions", &top, list(&context).await)
}

fn is_filtered(context: &PageContext) -> bool {
    FILTERS.iter().any(|name| context.fields.get(name).is_some())
}

async fn list(context: &PageContext) -> Result<Markup> {
    let (fields, mut query) = (&context.fields, RosterQuery::default());
    (query.user, query.gateway, query.after) =
        (fields.parse("user")?, fields.parse("gateway")?, fields.parse("after")?);
    let roster = context.state.session_admin.list(context.require_cluster()?, query).await?;
    let headings = ["User", "Groups and roles", "Gateway and id", "Channel", "Opened (UTC)", "Last used (UTC)", ""];
    Ok(html! {
        section.card {
            @if !roster.sessions.is_empty() {
                h2 { (widgets::counted(roster.total, "open session")) }
                (widgets::table(&headings, html! { @for session in &roster.sessions { (row(context, session)) } }))
            } @else if is_filtered(context) {
                (widgets::empty("No open session matches", "A filter takes a whole name, in any case."))
            } @else {
                (widgets::empty("No session is open", "A gateway opens one for each client that connects to it."))
            }
            @if let Some(next) = &roster.next {
                p.pages {
                    a.button href=(context.link("/sessions").carry_over(fields, FILTERS).with("after", next)) { "Next" }
                }
            }
        }
    })
}

fn row(context: &PageContext, session: &RosterEntry) -> Markup {
    let RosterEntry { gateway, id, user, groups, roles, disabled, channel, opened_at, seen_at } = session;
    let view = context
        .link("/plant")
        .with_optional("user", user.as_ref())
        .with_optional("anonymous", user.is_none().then_some(1));
    html! {
        tr {
            td { strong { (widgets::user(user.as_ref())) } @if *disabled { " " (Tone::Bad.badge("disabled")) } }
            td.wide { (widgets::first_few(groups)) div.dim { (widgets::roles(roles)) } }
            td { (gateway) div { code.dim { (id) } } }
            td { (widgets::channel(channel)) }
            td { (widgets::time(*opened_at)) }
            td { (widgets::time(*seen_at)) }
            td.actions {
                a href=(user_form::with_channel(view, channel)) { "View as" }
                details.confirm {
                    summary { "Close" }
                    form method="post" action="/console/sessions/close" {
                        (context.post_fields()) (form::hidden("opener", gateway)) (form::hidden("id", id))
                        (form::carry_over(&context.fields, FILTERS))
                        p { "Its client is refused everything until it signs in again." }
                        button.danger { "Close this session" }
                    }
                }
            }
        }
    }
}

pub(crate) async fn close(context: Arc<PageContext>) -> Reply {
    let (fields, cluster) = (&context.fields, context.require_cluster()?);
    context
        .state
        .session_admin
        .close(&context.who.name(), cluster, &fields.require("opener")?, fields.text("id"))
        .await?;
    Ok(security::redirect(&context.link("/sessions").carry_over(fields, FILTERS).with("closed", 1)))
}
