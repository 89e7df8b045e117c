//! Edits or uploads a document, shows its faults, tests and plan, and installs exactly what was shown.

use std::sync::Arc;

use axum::{body::Bytes, http::StatusCode};
use maud::{Markup, html};
use tagward_api::{Code, Installed, PlanQuery, PlanReport};
use tagward_core::Name;
use tagward_formats::policy;

use super::changes;
use crate::{
    admin::{Source, install_options},
    concurrency::off_thread,
    console::{
        context::PageContext,
        parts::{
            effect, form, layout,
            widgets::{self, Tone},
        },
    },
    error::{Error, RequestError, Result},
    http::reply::Reply,
};

/// A text area is too slow above these sizes, so a larger document is kept in a hidden field.
const EDITABLE_BYTES: usize = 1 << 20;
const EDITABLE_ROWS: u64 = 5000;

pub(crate) async fn open(context: Arc<PageContext>) -> Reply {
    let cluster = context.require_cluster()?;
    let latest = context.state.generations.history(cluster).await?.into_iter().next();
    let mut advice = widgets::empty(
        "Check it first",
        "You will see its faults and tests, who gains and who loses, and which open sessions it touches. Nothing \
         changes until you install it. The service keeps rows, not comments.",
    );
    let text = match &latest {
        None => first_policy(cluster)?,
        Some(latest) if latest.rows > EDITABLE_ROWS => {
            let link = context.link("/changes/document").with("generation", latest.number);
            let how = html! { a href=(link) { "Download it" } ", change it in your own editor, and upload it here." };
            advice = widgets::empty(&format!("{} is too much to edit here", widgets::counted(latest.rows, "row")), how);
            String::new()
        }
        // If the current generation cannot be read, the editor must still open, so that it can be replaced.
        Some(latest) => match context.state.generations.document(cluster, latest.number).await {
            Ok(document) => off_thread(move || policy::to_yaml(&document)).await?,
            Err(error) if error.code() == Code::InvalidPolicy => {
                advice = widgets::error(&error);
                String::new()
            }
            Err(error) => return Err(error),
        },
    };
    editor(&context, &text, latest.map_or(0, |latest| latest.number), &advice, None)
}

/// The current CSRF token. The script fetches it before sending a document, so that an edit survives a new sign-in.
pub(crate) async fn token(context: Arc<PageContext>) -> Reply {
    Ok(layout::fragment(StatusCode::OK, html! { (context.secret.token()) }))
}

fn first_policy(cluster: &Name) -> Result<String> {
    let name = serde_json::to_string(cluster).map_err(Error::internal)?;
    Ok(format!(
        "cluster: {name}\n\nnamespaces:\n  - {{name: uns, kind: equipment}}\n\n\
         grants:\n  - {{to: \"group:operators\", at: uns, allow: [ReadOnly]}}\n"
    ))
}

pub(crate) async fn submit(context: Arc<PageContext>) -> Reply {
    let (fields, cluster) = (&context.fields, context.require_cluster()?);
    // A browser sends each line break as CR LF.
    let (text, opened) = (fields.text("document").replace("\r\n", "\n"), fields.require::<u64>("opened")?);
    let (bytes, limits) = (Bytes::from(text.clone()), context.state.resources.settings.limits.for_policies());
    let read = || Source::read(bytes.clone(), cluster, limits);
    let mut refused = None;
    if fields.text("action") == "install" {
        match async { install(&context, read().await?).await }.await {
            Ok(installed) => return changes::published(&context, &installed),
            Err(error) => refused = Some(error),
        }
    }
    let planned = async {
        let source = read().await?;
        Ok::<_, Error>((context.state.planner.plan(&source, PlanQuery::default()).await?, source.document.tests.len()))
    };
    match planned.await {
        Ok((report, tests)) => {
            let review = html! {
                @if let Some(it) = &refused { (changes::refusal(it)) } (review(&context, opened, &report, tests))
            };
            editor(&context, &text, opened, &review, refused.as_ref())
        }
        Err(error) if error.faults().is_empty() => {
            editor(&context, &text, opened, &widgets::error(&error), Some(&error))
        }
        Err(error) => {
            let faults = html! {
                p.chips.summary { (Tone::Bad.badge(widgets::counted(error.faults().len(), "fault"))) }
                h3 { "Faults" }
                (widgets::faults(error.faults().iter()))
                p.hint { "The tests and the effect are shown once these are mended." }
            };
            editor(&context, &text, opened, &faults, Some(&error))
        }
    }
}

async fn install(context: &PageContext, source: Source) -> Result<Installed> {
    let (fields, document) = (&context.fields, Arc::clone(&source.document));
    if off_thread(move || document.digest().to_string()).await? != fields.text("reviewed") {
        let detail = "the document changed after it was checked, so nothing was installed. Here is its plan now";
        return Err(RequestError::Malformed(detail.into()).into());
    }
    let options =
        install_options(&context.who.name(), "install", fields.parse("message")?, Some(fields.require("current")?))?;
    context.state.installer.install(source, options).await
}

fn review(context: &PageContext, opened: u64, report: &PlanReport, tests: usize) -> Markup {
    html! {
        @if report.current != opened {
            (Tone::Warn.notice(html! {
                "Generation " (report.current) " was installed after you began. Your document would replace it whole. "
                a href=(context.link("/changes/effect").with("from", opened).with("to", report.current)) target="_blank" {
                    "See what it changed"
                } "."
            }))
        }
        (effect::report(report, Some(tests)))
        @if effect::is_installable(report) {
            div.row.commit {
                (form::hidden("current", report.current)) (form::hidden("reviewed", report.digest))
                (form::text(&context.fields, "message", "Why, for the history", "optional"))
                button.primary name="action" value="install" { "Install as generation " (report.current + 1) }
            }
        } @else if report.differs {
            div.commit { (Tone::Bad.notice("It cannot be installed until its faults are mended and its tests pass.")) }
        }
    }
}

/// `opened` is the generation that was current when the editing began.
fn editor(context: &PageContext, text: &str, opened: u64, review: &Markup, error: Option<&Error>) -> Reply {
    let unseen = text.len() > EDITABLE_BYTES;
    let page = html! {
        h1 { @if opened == 0 { "The first policy" } @else { "Edit generation " (opened) } }
        form.columns.editor method="post" action="/console/changes/edit" data-editable=(EDITABLE_BYTES) {
            (context.post_fields()) (form::hidden("opened", opened))
            section.card {
                div.row {
                    button.primary name="action" value="check" { "Check and plan" }
                    label.upload hidden { "or upload a file" input type="file" accept=".yaml,.yml,.json"; }
                    span.dim #position {}
                }
                p.unseen hidden[!unseen] {
                    "This document is too large to show here. It is checked and installed whole."
                }
                // HTML parsers drop a line break right after the opening tag, so add one to protect the text's own.
                textarea #document name="document" aria-label="The policy document" spellcheck="false" wrap="off"
                    hidden[unseen] { "\n" (text) }
            }
            section.card #review { (review) }
        }
    };
    context.page_about(error, "Edit", &page)
}
