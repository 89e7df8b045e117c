//! Why: one question about anyone, and how it is decided.

use std::sync::Arc;

use maud::{Markup, html};
use tagward_core::{
    AccountId, Channel, Enforced, Evaluation, Explanation, Generation, Identity, Name, Operation, Outcome, Policy,
    Proof, Question, Reason, Scope, Signer,
};

use crate::{
    console::{
        context::PageContext,
        parts::{
            form,
            user_form::{self, FormUser},
            walk,
            widgets::{self, Tone},
        },
    },
    error::{Error, Result},
    http::reply::Reply,
};

/// The fields of a question, in addition to those for the user and channel.
const QUESTION: &[&str] = &["operation", "scope", "with", "signer", "verifier", "generation"];

pub(crate) async fn show(context: Arc<PageContext>) -> Reply {
    let fields = &context.fields;
    let title = html! { h1 { "Why" } };
    if context.cluster.as_ref().is_none_or(|cluster| context.state.policies.current(cluster).is_none()) {
        return context.page("Why", &html! { (title) section.card { (widgets::no_policy(&context)) } });
    }
    // For a link from an audit record, redirect with its session's channel, so that the form shows that channel.
    if let Some(channel) = recorded_channel(&context).await? {
        let link = context.link("/why").carry_over(fields, QUESTION).carry_over(fields, &["user", "recorded", "under"]);
        return Ok(crate::console::security::redirect(&user_form::with_channel(link, &channel)));
    }
    let further = html! {
        (form::text(fields, "with", "With a second scope", "a Call's object"))
        (form::text(fields, "signer", "Signed by", "nobody"))
        (form::text(fields, "verifier", "Verified by", "nobody"))
        (form::text(fields, "generation", "Generation", "current"))
    };
    let top = html! {
        (title)
        form.card.row method="get" action="/console/why" {
            (context.cluster_field())
            (form::select(("operation", "Operation"), fields.get("operation").unwrap_or("Write"), None, Operation::ALL))
            (form::text(fields, "scope", "Scope", "namespace/…/tag, or id nsu=…"))
            (user_form::basic_fields(fields, "anonymous"))
            button.primary { "Explain" }
            (user_form::advanced_fields(fields, &["with", "signer", "verifier", "generation"], &further))
        }
    };
    if fields.get("scope").is_none() {
        let advice = html! {
            "Give an operation, a scope and a user. You get the answer that their session would get, level by level. \
             Or start from a refusal in the " a href=(context.link("/audit")) { "audit trail" } "."
        };
        return context.page("Why", &html! { (top) section.card { (widgets::empty("Ask a question", advice)) } });
    }
    context.answer("Why", &top, answer(&context).await)
}

/// The channel of the session that a record names, while that is open.
async fn recorded_channel(context: &PageContext) -> Result<Option<Channel>> {
    let named = context.fields.parse::<Name>("gateway")?.zip(context.fields.get("session"));
    let Some((gateway, id)) = named else { return Ok(None) };
    Ok(context.state.session_admin.get(context.require_cluster()?, &gateway, id).await?.map(|session| session.channel))
}

/// Parses a path, or `id …` as the audit trail writes it, unless a namespace's name begins with `id `.
fn scope(context: &PageContext, policy: &Policy, field: &str) -> Result<Option<Scope>> {
    let text = context.fields.text(field);
    let first = text.split('/').next().and_then(|first| first.parse::<Name>().ok());
    let is_path = policy.namespaces().iter().any(|namespace| Some(&namespace.name) == first.as_ref());
    let scope = match text.strip_prefix("id ").filter(|_| !is_path) {
        Some(id) => Some(Scope::by_id(id)),
        None => context.fields.parse(field)?,
    };
    scope.iter().try_for_each(|scope| context.state.resources.settings.limits.check_scope(field, scope))?;
    Ok(scope)
}

/// The user that a field names, as if their password was correct. `Some(None)` if the account is disabled.
async fn signer(
    context: &PageContext,
    policy: &Policy,
    form_user: &FormUser,
    field: &str,
) -> Result<Option<Option<Signer>>> {
    let Some(typed) = context.fields.get(field) else { return Ok(None) };
    let found = context.state.simulator.user(Some(typed), None).await?;
    let identity = |user: Name| Identity { account: AccountId::new(user.key()), user, groups: found.groups };
    let identity = found.user.filter(|_| !found.disabled).map(identity);
    Ok(Some(identity.map(|identity| policy.signer(&identity, &form_user.channel))))
}

fn proof(signer: &Option<Option<Signer>>) -> Proof<'_> {
    signer.as_ref().map_or(Proof::Absent, |signer| signer.as_ref().map_or(Proof::Invalid, Proof::Valid))
}

async fn answer(context: &PageContext) -> Result<Markup> {
    let (state, fields, cluster) = (&context.state, &context.fields, context.require_cluster()?);
    let generation = {
        let _permit = state.resources.waiting.acquire_permit()?;
        state.generations.compiled(cluster, fields.parse("generation")?).await?
    };
    let (policy, form_user) = (&generation.policy, FormUser::read(context).await?);
    let signature = signer(context, policy, &form_user, "signer").await?;
    let verifier = signer(context, policy, &form_user, "verifier").await?;
    let target = scope(context, policy, "scope")?.ok_or_else(|| Error::malformed("scope", "it is missing"))?;
    let (with, operation) = (scope(context, policy, "with")?, fields.require("operation")?);
    let question = Question::new(operation, &target).with(with.as_ref()).signed(proof(&signature), proof(&verifier));
    let principal = form_user.principal(policy);
    let mut explained = policy.explain(&principal, &question);
    let view = state.simulator.view(&form_user.simulated, cluster, &form_user.channel);
    let live = view.evaluation();
    let enforced = live.enforced.map(|it| Enforced { generation: &generation, principal: &principal, ..it });
    if let Err(reason) = (Evaluation { enforced, ..live }).admit(&question) {
        refuse(&mut explained, reason);
    }
    let in_plant = context.link("/plant").carry_over(fields, user_form::FIELDS);
    let in_plant = in_plant.with_optional("anonymous", (!FormUser::is_given(fields)).then_some(1));
    let asked =
        html! { (form_user.describe(&principal)) p.hint { "Decided from generation " (generation.number) "." } };
    let drawn = walk::explanation(context, &explained, &asked, &in_plant);
    Ok(html! { (recorded(context, &generation, explained.reason)?) (drawn) })
}

/// Marks an explanation as refused at one of the steps that `Policy::explain` assumes to have passed.
fn refuse(explained: &mut Explanation, reason: Reason) {
    (explained.reason, explained.provenance, explained.walks) = (reason, Vec::new(), Vec::new());
    for step in &mut explained.steps {
        step.outcome = match Some(step.number).cmp(&reason.step()) {
            std::cmp::Ordering::Less => Outcome::Passed,
            std::cmp::Ordering::Equal => Outcome::Failed,
            std::cmp::Ordering::Greater => Outcome::NotReached,
        };
    }
}

/// Compares this answer with the audit record that linked here.
fn recorded(context: &PageContext, generation: &Generation, now: Reason) -> Result<Markup> {
    let fields = &context.fields;
    let Some(then) = fields.parse::<Reason>("recorded")? else { return Ok(html! {}) };
    let earlier = fields.parse::<u64>("under")?.filter(|under| *under != generation.number);
    let again =
        context.link("/why").carry_over(fields, user_form::FIELDS).carry_over(fields, &["operation", "scope", "with"]);
    let again = again.carry_over(fields, &["signer", "verifier", "session", "recorded", "under"]);
    let text = html! {
        "The record says " code { (then) } ": " (then.meaning()) ". "
        @if then == now { "Asked again with today's groups, the answer is the same. " }
        @else { strong { "Asked again with today's groups, the answer differs. " } }
        @if fields.get("session").is_some() { "That session has ended, so its channel is not known: set it above. " }
        @if let Some(under) = earlier {
            a href=(again.with("generation", under)) { "Ask under generation " (under) ", as it was then" } "."
        }
    };
    Ok(if then == now { Tone::Info } else { Tone::Warn }.notice(text))
}
