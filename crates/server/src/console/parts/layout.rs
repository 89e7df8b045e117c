//! The layout that every page shares: the HTML document, the header and the navigation.

use axum::{http::StatusCode, response::Response};
use maud::{DOCTYPE, Markup, html};
use tagward_api::Code;

use super::widgets;
use crate::{
    console::{
        context::{PageContext, Section},
        fields::Link,
    },
    error::{Error, Result},
    http::{
        problem,
        reply::{self, Reply},
    },
};

/// The status of a page that shows a problem. A failure of the service is logged here.
pub(crate) fn status(error: &Error) -> StatusCode {
    let problem = problem::of(error);
    if problem::is_failure(&problem) {
        tracing::warn!(code = problem.code.as_str(), detail = ?problem.detail, "a page of the console failed");
    }
    // Not 401, which would tell the browser that it can use HTTP authentication.
    let status = if problem.status == 401 { 403 } else { problem.status };
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// A response with this markup: a whole page, or a fragment that the script inserts into one.
pub(crate) fn fragment(status: StatusCode, markup: Markup) -> Response {
    reply::bytes(status, "text/html; charset=utf-8", markup.into_string())
}

fn document(status: StatusCode, title: &str, body: &Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · tagward" }
                link rel="icon" href="/console/assets/icon.svg";
                link rel="stylesheet" href="/console/assets/console.css";
                script src="/console/assets/console.js" defer {}
            }
            body { (body) }
        }
    };
    fragment(status, page)
}

fn brand() -> Markup {
    html! { span.brand { img src="/console/assets/icon.svg" alt="" width="20" height="20"; "tagward" } }
}

impl PageContext {
    pub(crate) fn page(&self, title: &str, body: &Markup) -> Reply {
        self.page_about(None, title, body)
    }

    /// A page with the status of the problem that it shows, if it shows one.
    pub(crate) fn page_about(&self, error: Option<&Error>, title: &str, body: &Markup) -> Reply {
        Ok(signed_in_page(self, error.map_or(StatusCode::OK, status), title, body))
    }

    /// A page with a form at the top, followed by its answer or its error.
    pub(crate) fn answer(&self, title: &str, top: &Markup, answer: Result<Markup>) -> Reply {
        match answer {
            Ok(answer) => self.page(title, &html! { (top) (answer) }),
            Err(error) => self.page_about(Some(&error), title, &html! { (top) (widgets::error(&error)) }),
        }
    }

    pub(crate) fn failure(&self, error: &Error) -> Response {
        let title = problem::of(error).title;
        let body = html! { h1 { (title) } (widgets::error(error)) };
        signed_in_page(self, status(error), &title, &body)
    }
}

/// A page for someone who is signed in.
fn signed_in_page(context: &PageContext, status: StatusCode, title: &str, body: &Markup) -> Response {
    let page = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top {
            (brand())
            nav aria-label="Sections" {
                @for section in Section::ALL {
                    @let (name, page) = section.name_and_page();
                    a href=(context.link(page)) aria-current=[(section == context.section).then_some("page")] { (name) }
                }
            }
            (clusters(context))
            form.who method="post" action="/console/sign-out" {
                (context.post_fields())
                span { span.dim { "Signed in as " } bdi { (context.who.name()) } }
                button { "Sign out" }
            }
        }
        main #main { (body) }
    };
    document(status, title, &page)
}

fn clusters(context: &PageContext) -> Markup {
    let Some(chosen) = &context.cluster else { return html! {} };
    let label = html! { span.dim { "Cluster " } bdi { (chosen) } };
    html! {
        @if context.clusters.iter().all(|cluster| cluster.name == *chosen) {
            span.cluster { (label) }
        } @else {
            details.cluster {
                summary { (label) }
                ul {
                    @for cluster in &context.clusters {
                        @let link = Link::to(context.section.name_and_page().1).with("cluster", &cluster.name);
                        li { a href=(link) { (cluster.name) } }
                    }
                }
            }
        }
    }
}

/// A page for someone who is not signed in.
pub(crate) fn public_page(status: StatusCode, title: &str, body: &Markup) -> Response {
    document(status, title, &html! { main.gate { (brand()) section.card { (body) } } })
}

/// The error page for a request that failed before the sign-in was confirmed.
pub(crate) fn public_error(error: &Error) -> Response {
    let (title, body) = match error.code() {
        // Hide the cause, which may name the database's host: this page needs no sign-in. The cause is in the log.
        Code::StoreUnavailable => (
            "The database is away",
            html! {
                p { "The console is closed until it answers, since a sign-in cannot be told from one that has ended." }
                p {
                    "Gateways are still answered from the last policy that was loaded, for as long as "
                    code { "policy.max_staleness" } " allows. On the server, " code { "tagward doctor" }
                    " says what to mend."
                }
            },
        ),
        Code::InvalidKey => ("Signed out", widgets::error(error)),
        _ => ("That did not work", widgets::error(error)),
    };
    let page = html! { h1 { (title) } (body) p { a.button href="/console" { "Open the console" } } };
    public_page(status(error), title, &page)
}
