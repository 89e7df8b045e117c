//! Changes: a cluster's history, the effect between two generations, and rolling back.

use std::sync::Arc;

use axum::http::{HeaderValue, StatusCode, header};
use maud::{Markup, html};
use tagward_api::{Code, Installed, PlanQuery};
use tagward_core::Name;
use tagward_formats::policy;
use tagward_store::GenerationSummary;

use crate::{
    concurrency::off_thread,
    console::{
        context::PageContext,
        parts::{
            effect, form,
            widgets::{self, Tone},
        },
        security,
    },
    error::Error,
    http::reply::{self, Reply},
};

const PAGE: usize = 50;
const HEADINGS: [&str; 9] = [">Generation", "", "Installed (UTC)", "By", "Message", ">Rows", ">Added", ">Removed", ""];

pub(crate) async fn history(context: Arc<PageContext>) -> Reply {
    let history = match &context.cluster {
        Some(cluster) => context.state.generations.history(cluster).await?,
        None => Vec::new(),
    };
    let before = context.fields.parse("before")?.unwrap_or(u64::MAX);
    let older: Vec<_> = history.iter().filter(|it| it.number < before).collect();
    let current = history.first().map_or(0, |latest| latest.number);
    let installed = context.fields.parse::<u64>("installed")?.filter(|number| *number == current);
    let rows = html! { @for generation in older.iter().take(PAGE) { (row(&context, generation, current)) } };
    let page = html! {
        div.title {
            h1 { "Changes" }
            @if context.cluster.is_some() { a.button.primary href=(context.link("/changes/edit")) { "Edit or upload" } }
        }
        @if let Some(number) = installed { (Tone::Good.notice(format!("Generation {number} is installed."))) }
        @if context.fields.get("unchecked").is_some() {
            (Tone::Warn.notice("The directory did not answer, so not all users and groups in its denies were checked."))
        }
        section.card {
            h2 { "History" }
            @if history.is_empty() {
                (widgets::empty("There is no policy yet", "A policy is one YAML or JSON document for a cluster. You see \
                    its faults, its tests and its effect before it is installed."))
            } @else {
                (widgets::table(&HEADINGS, rows))
            }
            @if let Some(last) = older.get(PAGE - 1).filter(|_| older.len() > PAGE) {
                p.pages { a.button href=(context.link("/changes").with("before", last.number)) { "Older" } }
            }
        }
        div.columns {
            @if let [latest, previous, ..] = history.as_slice() {
                section.card { h2 { "Compare any two" } (comparison(&context, previous.number, latest.number)) }
            }
            @if context.who.cluster_limit().is_none_or(|limit| limit.len() > 1) {
                section.card {
                    h2 { "Start a cluster" }
                    form.row method="get" action="/console/changes/edit" {
                        label { "Its name" input name="cluster" required spellcheck="false"; }
                        button.primary[history.is_empty()] { "Write its policy" }
                    }
                }
            }
        }
    };
    context.page("Changes", &page)
}

fn row(context: &PageContext, generation: &GenerationSummary, current: u64) -> Markup {
    let number = generation.number;
    html! {
        tr {
            td.number { strong { (number) } }
            td { @if number == current { (Tone::Good.badge("current")) } }
            td { (widgets::time(generation.published)) }
            td { (generation.author) }
            td.wide { (generation.message.as_deref().unwrap_or_default()) }
            td.number { (widgets::number(generation.rows)) }
            @for (sign, count) in [("+", generation.added), ("−", generation.removed)] {
                td.number { @if let Some(count) = count.filter(|count| *count > 0) { (sign) (widgets::number(count)) } }
            }
            td.actions {
                a href=(context.link("/changes/effect").with("from", number.saturating_sub(1)).with("to", number)) {
                    "Effect"
                }
                a href=(context.link("/changes/document").with("generation", number)) { "Download" }
                @if number != current {
                    a href=(context.link("/changes/rollback").with("to", number)) { "Roll back to this" }
                }
            }
        }
    }
}

fn comparison(context: &PageContext, from: u64, to: u64) -> Markup {
    html! {
        form.row method="get" action="/console/changes/effect" {
            (context.cluster_field())
            label { "From generation" input type="number" name="from" value=(from) min="0" required; }
            label { "To generation" input type="number" name="to" value=(to) min="1" required; }
            button { "Show the effect" }
        }
    }
}

pub(crate) async fn compare(context: Arc<PageContext>) -> Reply {
    let (from, to) = (context.fields.require("from")?, context.fields.require("to")?);
    let title =
        if from == 0 { format!("Generation {to}, from nothing") } else { format!("From generation {from} to {to}") };
    let mut query = PlanQuery::default();
    query.against = Some(from);
    let report = context.state.planner.plan_generation(context.require_cluster()?, to, query).await;
    let top = html! { h1 { (title) } section.card { (comparison(&context, from, to)) } };
    context.answer(&title, &top, report.map(|report| html! { section.card { (effect::report(&report, None)) } }))
}

pub(crate) async fn download(context: Arc<PageContext>) -> Reply {
    let (cluster, number) = (context.require_cluster()?, context.fields.require("generation")?);
    let document = context.state.generations.document(cluster, number).await?;
    let text = off_thread(move || policy::to_yaml(&document)).await?;
    let mut response = reply::bytes(StatusCode::OK, "application/yaml", text);
    let name = cluster.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let disposition = HeaderValue::try_from(format!("attachment; filename=\"{name:.100}-{number}.yaml\""));
    response.headers_mut().extend(disposition.map(|value| (header::CONTENT_DISPOSITION, value)));
    Ok(response)
}

/// Redirects to the history after a generation is published.
pub(crate) fn published(context: &PageContext, installed: &Installed) -> Reply {
    let link = context.link("/changes").with("installed", installed.generation);
    // A warning about a row was shown with the plan. The one without a place is about the directory.
    let unchecked = installed.warnings.iter().any(|warning| warning.place.is_empty());
    Ok(security::redirect(&link.with_optional("unchecked", unchecked.then_some(1))))
}

/// Why an install or a rollback did not happen.
pub(crate) fn refusal(error: &Error) -> Markup {
    let overtaken = "Someone else installed a generation meanwhile, so nothing was changed. The plan below is against \
                     theirs: read it again.";
    if error.code() == Code::GenerationConflict { Tone::Bad.notice(overtaken) } else { widgets::error(error) }
}

pub(crate) async fn preview_rollback(context: Arc<PageContext>) -> Reply {
    rollback_page(&context, context.require_cluster()?, None).await
}

pub(crate) async fn roll_back(context: Arc<PageContext>) -> Reply {
    let (fields, cluster) = (&context.fields, context.require_cluster()?);
    let (to, current, message) = (fields.require("to")?, fields.require("current")?, fields.parse("message")?);
    match context.state.installer.roll_back(&context.who.name(), cluster, to, message, Some(current)).await {
        Ok(installed) => published(&context, &installed),
        Err(error) => rollback_page(&context, cluster, Some(&error)).await,
    }
}

async fn rollback_page(context: &PageContext, cluster: &Name, refused: Option<&Error>) -> Reply {
    let to: u64 = context.fields.require("to")?;
    let report = context.state.planner.plan_generation(cluster, to, PlanQuery::default()).await?;
    let title = format!("Roll back to generation {to}");
    let page = html! {
        h1 { (title) }
        @if let Some(error) = refused { (refusal(error)) }
        section.card {
            (effect::report(&report, None))
            @if effect::is_installable(&report) {
                form.row.commit method="post" action="/console/changes/rollback" {
                    (context.post_fields()) (form::hidden("to", to)) (form::hidden("current", report.current))
                    (form::text(&context.fields, "message", "Why, for the history", "optional"))
                    button.primary { "Roll back, as generation " (report.current + 1) }
                    a.button href=(context.link("/changes")) { "Cancel" }
                }
            }
        }
    };
    context.page_about(refused, &title, &page)
}
