//! What surrounds every page.

use axum::{http::StatusCode, response::Response};
use maud::{DOCTYPE, Markup, html};
use tagward_api::Code;

use super::marks;
use crate::{
    console::{
        fields::Link,
        visit::{Section, Visit},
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
    // A 401 would promise a challenge that a browser can answer.
    let status = if problem.status == 401 { 403 } else { problem.status };
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// Markup as it is: a whole page, or a piece for the script to put into one.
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

impl Visit {
    pub(crate) fn page(&self, title: &str, body: &Markup) -> Reply {
        self.page_about(None, title, body)
    }

    /// A page with the status of the problem that it shows, if it shows one.
    pub(crate) fn page_about(&self, error: Option<&Error>, title: &str, body: &Markup) -> Reply {
        Ok(inside(self, error.map_or(StatusCode::OK, status), title, body))
    }

    /// A page whose form stays in view, above its answer or above what is wrong with it.
    pub(crate) fn answer(&self, title: &str, top: &Markup, answer: Result<Markup>) -> Reply {
        match answer {
            Ok(answer) => self.page(title, &html! { (top) (answer) }),
            Err(error) => self.page_about(Some(&error), title, &html! { (top) (marks::error(&error)) }),
        }
    }

    pub(crate) fn failure(&self, error: &Error) -> Response {
        let title = problem::of(error).title;
        let body = html! { h1 { (title) } (marks::error(error)) };
        inside(self, status(error), &title, &body)
    }
}

/// A page for someone who is signed in.
fn inside(visit: &Visit, status: StatusCode, title: &str, body: &Markup) -> Response {
    let page = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top {
            (brand())
            nav aria-label="Sections" {
                @for section in Section::ALL {
                    @let (name, page) = section.name_and_page();
                    a href=(visit.link(page)) aria-current=[(section == visit.section).then_some("page")] { (name) }
                }
            }
            (clusters(visit))
            form.who method="post" action="/console/sign-out" {
                (visit.signed())
                span { span.dim { "Signed in as " } bdi { (visit.who.name()) } }
                button { "Sign out" }
            }
        }
        main #main { (body) }
    };
    document(status, title, &page)
}

fn clusters(visit: &Visit) -> Markup {
    let Some(chosen) = &visit.cluster else { return html! {} };
    let label = html! { span.dim { "Cluster " } bdi { (chosen) } };
    html! {
        @if visit.clusters.iter().all(|cluster| cluster.name == *chosen) {
            span.cluster { (label) }
        } @else {
            details.cluster {
                summary { (label) }
                ul {
                    @for cluster in &visit.clusters {
                        @let link = Link::to(visit.section.name_and_page().1).with("cluster", &cluster.name);
                        li { a href=(link) { (cluster.name) } }
                    }
                }
            }
        }
    }
}

/// A page for someone who is not.
pub(crate) fn outside(status: StatusCode, title: &str, body: &Markup) -> Response {
    document(status, title, &html! { main.gate { (brand()) section.card { (body) } } })
}

/// Why a request got no further than the door.
pub(crate) fn closed(error: &Error) -> Response {
    let (title, body) = match error.code() {
        // The cause may name the database's host, and this page needs no sign-in. It is in the log.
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
        Code::InvalidKey => ("Signed out", marks::error(error)),
        _ => ("That did not work", marks::error(error)),
    };
    let page = html! { h1 { (title) } (body) p { a.button href="/console" { "Open the console" } } };
    outside(status(error), title, &page)
}
