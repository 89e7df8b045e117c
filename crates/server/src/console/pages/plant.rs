//! Plant: the tree beside one node. The script fetches either half alone.

use std::sync::Arc;

use axum::http::StatusCode;
use maud::{Markup, html};
use tagward_api::{AskWhoCan, WhoCanReport};
use tagward_core::{Operation, Path};

use crate::{
    concurrency::off_thread,
    console::{
        parts::{
            asker::{self, Asker},
            form, frame, marks, node,
            tree::View,
        },
        visit::Visit,
    },
    error::{PolicyError, RequestError, Result},
    http::reply::Reply,
};

pub(crate) async fn show(visit: Arc<Visit>) -> Reply {
    let (fields, title) = (&visit.fields, html! { h1 { "Plant" } });
    if visit.index().is_none() {
        return visit.page("Plant", &html! { (title) section.card { (marks::no_policy(&visit)) } });
    }
    let anonymous = form::check(fields, "anonymous", "Anonymous, if no user or group is given");
    let top = html! {
        (title)
        form.card.row #view-as method="get" action="/console/plant" {
            (visit.in_cluster()) (form::hidden("at", fields.text("at"))) (form::kept(fields, &["q"]))
            strong.lead { "View as" }
            (asker::usual_fields(fields, "a name"))
            button.primary { "View" }
            @if Asker::is_given(fields) { a.button href=(visit.link("/plant").keeping(fields, &["at"])) { "Clear" } }
            (asker::further_fields(fields, &["anonymous"], &anonymous))
        }
    };
    let halves = async {
        let (operation, holders) = holders(&visit).await?;
        let offset = fields.parse("offset")?.unwrap_or(0);
        draw(&visit, move |view| halves(view, offset, &node::detail(view, operation, holders))).await
    };
    visit.answer("Plant", &top, halves.await)
}

fn halves(view: &View<'_>, offset: usize, detail: &Markup) -> Markup {
    let fields = &view.visit.fields;
    html! {
        @if let Some((asker, principal)) = &view.viewed { (asker.describe(principal)) }
        div.columns.plant data-generation=(view.plant.policy().0.number) {
            section.card {
                form.search role="search" method="get" action="/console/plant" {
                    (view.visit.in_cluster()) (form::kept(fields, asker::FIELDS))
                    input type="search" name="q" value=(fields.text("q")) aria-label="Search the plant"
                        placeholder="Search by name, path or id ( / )" spellcheck="false";
                    button { "Search" }
                }
                div.nodes { @match fields.get("q") { Some(text) => (view.found(text)), None => (view.whole(offset)) } }
                p.hint { "Generation " (view.plant.policy().0.number) ". Arrow keys move and open; Enter chooses." }
            }
            section.card #node aria-live="polite" { (detail) }
        }
    }
}

/// One page of the children of `at`.
pub(crate) async fn children(visit: Arc<Visit>) -> Reply {
    let offset = visit.fields.parse("offset")?.unwrap_or(0);
    Ok(frame::fragment(StatusCode::OK, draw(&visit, move |view| view.children(&view.at, offset)).await?))
}

pub(crate) async fn node(visit: Arc<Visit>) -> Reply {
    let (operation, holders) = holders(&visit).await?;
    Ok(frame::fragment(StatusCode::OK, draw(&visit, move |view| node::detail(view, operation, holders)).await?))
}

fn chosen(visit: &Visit) -> Result<Path> {
    let at: Path = visit.fields.parse("at")?.unwrap_or_default();
    visit.state.resources.settings.limits.check_scope("at", &at.clone().into())?;
    Ok(at)
}

/// The operation asked about, and who can do it at the chosen node. The whole cluster is no scope.
async fn holders(visit: &Visit) -> Result<(Operation, Option<Result<WhoCanReport>>)> {
    let (at, operation) = (chosen(visit)?, visit.fields.parse("operation")?.unwrap_or(Operation::Write));
    if at.is_root() {
        return Ok((operation, None));
    }
    let mut ask = AskWhoCan::new(operation, at.into());
    ask.people = visit.fields.get("people").is_some();
    Ok((operation, Some(visit.state.reviewer.who_can(visit.require_cluster()?, ask).await)))
}

async fn draw(visit: &Arc<Visit>, draw: impl FnOnce(&View<'_>) -> Markup + Send + 'static) -> Result<Markup> {
    visit.require_cluster()?;
    let index = visit.index().ok_or(RequestError::NotFound("the cluster has no policy"))?;
    let asker = if Asker::is_given(&visit.fields) { Some(Asker::read(visit).await?) } else { None };
    let (at, shown, visit) = (chosen(visit)?, visit.fields.parse::<u64>("shown")?, Arc::clone(visit));
    off_thread(move || {
        let plant = index.tree();
        // A piece of one generation must not be put into the tree of another.
        if shown.is_some_and(|shown| shown != plant.policy().0.number) {
            return Err(PolicyError::Replaced.into());
        }
        let at = plant.get(&at).map_or(at, |branch| branch.node.at);
        let viewed = asker.as_ref().map(|asker| (asker, asker.under(plant.policy())));
        Ok(draw(&View { visit: &visit, plant, at, viewed }))
    })
    .await?
}
