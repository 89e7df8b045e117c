//! Plant: the node tree next to one node's details. The script can fetch each pane separately.

use std::sync::Arc;

use axum::http::StatusCode;
use maud::{Markup, html};
use tagward_api::{AskWhoCan, WhoCanReport};
use tagward_core::{Operation, Path};

use crate::{
    concurrency::off_thread,
    console::{
        context::PageContext,
        parts::{
            form, layout, node,
            tree::View,
            user_form::{self, FormUser},
            widgets,
        },
    },
    error::{PolicyError, RequestError, Result},
    http::reply::Reply,
};

pub(crate) async fn show(context: Arc<PageContext>) -> Reply {
    let (fields, title) = (&context.fields, html! { h1 { "Plant" } });
    if context.index().is_none() {
        return context.page("Plant", &html! { (title) section.card { (widgets::no_policy(&context)) } });
    }
    let anonymous = form::check(fields, "anonymous", "Anonymous, if no user or group is given");
    let top = html! {
        (title)
        form.card.row #view-as method="get" action="/console/plant" {
            (context.cluster_field()) (form::hidden("at", fields.text("at"))) (form::carry_over(fields, &["q"]))
            strong.lead { "View as" }
            (user_form::basic_fields(fields, "a name"))
            button.primary { "View" }
            @if FormUser::is_given(fields) { a.button href=(context.link("/plant").carry_over(fields, &["at"])) { "Clear" } }
            (user_form::advanced_fields(fields, &["anonymous"], &anonymous))
        }
    };
    let halves = async {
        let (operation, holders) = holders(&context).await?;
        let offset = fields.parse("offset")?.unwrap_or(0);
        draw(&context, move |view| panes(view, offset, &node::detail(view, operation, holders))).await
    };
    context.answer("Plant", &top, halves.await)
}

fn panes(view: &View<'_>, offset: usize, detail: &Markup) -> Markup {
    let fields = &view.context.fields;
    html! {
        @if let Some((form_user, principal)) = &view.viewed { (form_user.describe(principal)) }
        div.columns.plant data-generation=(view.plant.policy().0.number) {
            section.card {
                form.search role="search" method="get" action="/console/plant" {
                    (view.context.cluster_field()) (form::carry_over(fields, user_form::FIELDS))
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
pub(crate) async fn children(context: Arc<PageContext>) -> Reply {
    let offset = context.fields.parse("offset")?.unwrap_or(0);
    Ok(layout::fragment(StatusCode::OK, draw(&context, move |view| view.children(&view.at, offset)).await?))
}

pub(crate) async fn node(context: Arc<PageContext>) -> Reply {
    let (operation, holders) = holders(&context).await?;
    Ok(layout::fragment(StatusCode::OK, draw(&context, move |view| node::detail(view, operation, holders)).await?))
}

fn chosen(context: &PageContext) -> Result<Path> {
    let at: Path = context.fields.parse("at")?.unwrap_or_default();
    context.state.resources.settings.limits.check_scope("at", &at.clone().into())?;
    Ok(at)
}

/// The selected operation, and who can do it at the selected node. The root is not a scope, so it has no answer.
async fn holders(context: &PageContext) -> Result<(Operation, Option<Result<WhoCanReport>>)> {
    let (at, operation) = (chosen(context)?, context.fields.parse("operation")?.unwrap_or(Operation::Write));
    if at.is_root() {
        return Ok((operation, None));
    }
    let mut ask = AskWhoCan::new(operation, at.into());
    ask.people = context.fields.get("people").is_some();
    Ok((operation, Some(context.state.reviewer.who_can(context.require_cluster()?, ask).await)))
}

async fn draw(context: &Arc<PageContext>, draw: impl FnOnce(&View<'_>) -> Markup + Send + 'static) -> Result<Markup> {
    context.require_cluster()?;
    let index = context.index().ok_or(RequestError::NotFound("the cluster has no policy"))?;
    let form_user = if FormUser::is_given(&context.fields) { Some(FormUser::read(context).await?) } else { None };
    let (at, shown, context) = (chosen(context)?, context.fields.parse::<u64>("shown")?, Arc::clone(context));
    off_thread(move || {
        let plant = index.tree();
        // A fragment from one generation must not be inserted into the tree of another.
        if shown.is_some_and(|shown| shown != plant.policy().0.number) {
            return Err(PolicyError::Replaced.into());
        }
        let at = plant.get(&at).map_or(at, |branch| branch.node.at);
        let viewed = form_user.as_ref().map(|form_user| (form_user, form_user.principal(plant.policy())));
        Ok(draw(&View { context: &context, plant, at, viewed }))
    })
    .await?
}
