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
        parts::{
            effect, form, frame,
            marks::{self, Tone},
        },
        visit::Visit,
    },
    error::{Error, RequestError, Result},
    http::reply::Reply,
};

/// A browser's text area crawls beyond these. A larger document is carried unseen.
const EDITABLE_BYTES: usize = 1 << 20;
const EDITABLE_ROWS: u64 = 5000;

pub(crate) async fn open(visit: Arc<Visit>) -> Reply {
    let cluster = visit.require_cluster()?;
    let latest = visit.state.generations.history(cluster).await?.into_iter().next();
    let mut advice = marks::empty(
        "Check it first",
        "You will see its faults and tests, who gains and who loses, and which open sessions it touches. Nothing \
         changes until you install it. The service keeps rows, not comments.",
    );
    let text = match &latest {
        None => first_policy(cluster)?,
        Some(latest) if latest.rows > EDITABLE_ROWS => {
            let link = visit.link("/changes/document").with("generation", latest.number);
            let how = html! { a href=(link) { "Download it" } ", change it in your own editor, and upload it here." };
            advice = marks::empty(&format!("{} is too much to edit here", marks::counted(latest.rows, "row")), how);
            String::new()
        }
        // A generation that cannot be read must not stand in the way of the one that mends it.
        Some(latest) => match visit.state.generations.document(cluster, latest.number).await {
            Ok(document) => off_thread(move || policy::to_yaml(&document)).await?,
            Err(error) if error.code() == Code::InvalidPolicy => {
                advice = marks::error(&error);
                String::new()
            }
            Err(error) => return Err(error),
        },
    };
    editor(&visit, &text, latest.map_or(0, |latest| latest.number), &advice, None)
}

/// The script asks for this before it sends a document, so that an edit outlives the sign-in that it began under.
pub(crate) async fn token(visit: Arc<Visit>) -> Reply {
    Ok(frame::fragment(StatusCode::OK, html! { (visit.secret.token()) }))
}

fn first_policy(cluster: &Name) -> Result<String> {
    let name = serde_json::to_string(cluster).map_err(Error::internal)?;
    Ok(format!(
        "cluster: {name}\n\nnamespaces:\n  - {{name: uns, kind: equipment}}\n\n\
         grants:\n  - {{to: \"group:operators\", at: uns, allow: [ReadOnly]}}\n"
    ))
}

pub(crate) async fn submit(visit: Arc<Visit>) -> Reply {
    let (fields, cluster) = (&visit.fields, visit.require_cluster()?);
    // A browser sends each line break as CR LF.
    let (text, opened) = (fields.text("document").replace("\r\n", "\n"), fields.require::<u64>("opened")?);
    let (bytes, limits) = (Bytes::from(text.clone()), visit.state.resources.settings.limits.for_policies());
    let read = || Source::read(bytes.clone(), cluster, limits);
    let mut refused = None;
    if fields.text("action") == "install" {
        match async { install(&visit, read().await?).await }.await {
            Ok(installed) => return changes::published(&visit, &installed),
            Err(error) => refused = Some(error),
        }
    }
    let planned = async {
        let source = read().await?;
        Ok::<_, Error>((visit.state.planner.plan(&source, PlanQuery::default()).await?, source.document.tests.len()))
    };
    match planned.await {
        Ok((report, tests)) => {
            let review = html! {
                @if let Some(it) = &refused { (changes::refusal(it)) } (review(&visit, opened, &report, tests))
            };
            editor(&visit, &text, opened, &review, refused.as_ref())
        }
        Err(error) if error.faults().is_empty() => editor(&visit, &text, opened, &marks::error(&error), Some(&error)),
        Err(error) => {
            let faults = html! {
                p.chips.summary { (Tone::Bad.badge(marks::counted(error.faults().len(), "fault"))) }
                h3 { "Faults" }
                (marks::faults(error.faults().iter()))
                p.hint { "The tests and the effect are shown once these are mended." }
            };
            editor(&visit, &text, opened, &faults, Some(&error))
        }
    }
}

async fn install(visit: &Visit, source: Source) -> Result<Installed> {
    let (fields, document) = (&visit.fields, Arc::clone(&source.document));
    if off_thread(move || document.digest().to_string()).await? != fields.text("reviewed") {
        let detail = "the document changed after it was checked, so nothing was installed. Here is its plan now";
        return Err(RequestError::Malformed(detail.into()).into());
    }
    let options =
        install_options(&visit.who.name(), "install", fields.parse("message")?, Some(fields.require("current")?))?;
    visit.state.installer.install(source, options).await
}

fn review(visit: &Visit, opened: u64, report: &PlanReport, tests: usize) -> Markup {
    html! {
        @if report.current != opened {
            (Tone::Warn.notice(html! {
                "Generation " (report.current) " was installed after you began. Your document would replace it whole. "
                a href=(visit.link("/changes/effect").with("from", opened).with("to", report.current)) target="_blank" {
                    "See what it changed"
                } "."
            }))
        }
        (effect::report(report, Some(tests)))
        @if effect::is_installable(report) {
            div.row.commit {
                (form::hidden("current", report.current)) (form::hidden("reviewed", report.digest))
                (form::text(&visit.fields, "message", "Why, for the history", "optional"))
                button.primary name="action" value="install" { "Install as generation " (report.current + 1) }
            }
        } @else if report.differs {
            div.commit { (Tone::Bad.notice("It cannot be installed until its faults are mended and its tests pass.")) }
        }
    }
}

/// `opened` is the generation that was current when the editing began.
fn editor(visit: &Visit, text: &str, opened: u64, review: &Markup, error: Option<&Error>) -> Reply {
    let unseen = text.len() > EDITABLE_BYTES;
    let page = html! {
        h1 { @if opened == 0 { "The first policy" } @else { "Edit generation " (opened) } }
        form.columns.editor method="post" action="/console/changes/edit" data-editable=(EDITABLE_BYTES) {
            (visit.signed()) (form::hidden("opened", opened))
            section.card {
                div.row {
                    button.primary name="action" value="check" { "Check and plan" }
                    label.upload hidden { "or upload a file" input type="file" accept=".yaml,.yml,.json"; }
                    span.dim #position {}
                }
                p.unseen hidden[!unseen] {
                    "This document is too large to show here. It is checked and installed whole."
                }
                // A parser drops a line break that follows the opening tag, so one is given for it to drop.
                textarea #document name="document" aria-label="The policy document" spellcheck="false" wrap="off"
                    hidden[unseen] { "\n" (text) }
            }
            section.card #review { (review) }
        }
    };
    visit.page_about(error, "Edit", &page)
}
