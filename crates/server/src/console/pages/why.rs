//! Why: one question about anyone, and how it is decided.

use std::sync::Arc;

use maud::{Markup, html};
use tagward_core::{
    AccountId, Channel, Enforced, Evaluation, Explanation, Generation, Identity, Name, Operation, Outcome, Policy,
    Proof, Question, Reason, Scope, Signer,
};

use crate::{
    console::{
        parts::{
            asker::{self, Asker},
            form,
            marks::{self, Tone},
            walk,
        },
        visit::Visit,
    },
    error::{Error, Result},
    http::reply::Reply,
};

/// The fields of a question, beside those of who asks.
const QUESTION: &[&str] = &["operation", "scope", "with", "signer", "verifier", "generation"];

pub(crate) async fn show(visit: Arc<Visit>) -> Reply {
    let fields = &visit.fields;
    let title = html! { h1 { "Why" } };
    if visit.cluster.as_ref().is_none_or(|cluster| visit.state.policies.current(cluster).is_none()) {
        return visit.page("Why", &html! { (title) section.card { (marks::no_policy(&visit)) } });
    }
    // A record names its session. The question is asked afresh with that channel, so that the form shows it.
    if let Some(channel) = recorded_channel(&visit).await? {
        let link = visit.link("/why").keeping(fields, QUESTION).keeping(fields, &["user", "recorded", "under"]);
        return Ok(crate::console::guard::redirect(&asker::with_channel(link, &channel)));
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
            (visit.in_cluster())
            (form::select(("operation", "Operation"), fields.get("operation").unwrap_or("Write"), None, Operation::ALL))
            (form::text(fields, "scope", "Scope", "namespace/…/tag, or id nsu=…"))
            (asker::usual_fields(fields, "anonymous"))
            button.primary { "Explain" }
            (asker::further_fields(fields, &["with", "signer", "verifier", "generation"], &further))
        }
    };
    if fields.get("scope").is_none() {
        let advice = html! {
            "Give an operation, a scope and a user. You get the answer that their session would get, level by level. \
             Or start from a refusal in the " a href=(visit.link("/audit")) { "audit trail" } "."
        };
        return visit.page("Why", &html! { (top) section.card { (marks::empty("Ask a question", advice)) } });
    }
    visit.answer("Why", &top, answer(&visit).await)
}

/// The channel of the session that a record names, while that is open.
async fn recorded_channel(visit: &Visit) -> Result<Option<Channel>> {
    let named = visit.fields.parse::<Name>("gateway")?.zip(visit.fields.get("session"));
    let Some((gateway, id)) = named else { return Ok(None) };
    Ok(visit.state.session_admin.get(visit.require_cluster()?, &gateway, id).await?.map(|session| session.channel))
}

/// A path, or `id …` as the audit trail writes it, unless that is how a namespace's name begins.
fn scope(visit: &Visit, policy: &Policy, field: &str) -> Result<Option<Scope>> {
    let text = visit.fields.text(field);
    let first = text.split('/').next().and_then(|first| first.parse::<Name>().ok());
    let is_path = policy.namespaces().iter().any(|namespace| Some(&namespace.name) == first.as_ref());
    let scope = match text.strip_prefix("id ").filter(|_| !is_path) {
        Some(id) => Some(Scope::by_id(id)),
        None => visit.fields.parse(field)?,
    };
    scope.iter().try_for_each(|scope| visit.state.resources.settings.limits.check_scope(field, scope))?;
    Ok(scope)
}

/// The user that a field names, as if they had given the right password. One who is disabled has none.
async fn signer(visit: &Visit, policy: &Policy, asker: &Asker, field: &str) -> Result<Option<Option<Signer>>> {
    let Some(typed) = visit.fields.get(field) else { return Ok(None) };
    let persona = visit.state.simulator.user(Some(typed), None).await?;
    let identity = |user: Name| Identity { account: AccountId::new(user.key()), user, groups: persona.groups };
    let identity = persona.user.filter(|_| !persona.disabled).map(identity);
    Ok(Some(identity.map(|identity| policy.signer(&identity, &asker.channel))))
}

fn proof(signer: &Option<Option<Signer>>) -> Proof<'_> {
    signer.as_ref().map_or(Proof::Absent, |signer| signer.as_ref().map_or(Proof::Invalid, Proof::Valid))
}

async fn answer(visit: &Visit) -> Result<Markup> {
    let (state, fields, cluster) = (&visit.state, &visit.fields, visit.require_cluster()?);
    let generation = {
        let _permit = state.resources.waiting.acquire_permit()?;
        state.generations.compiled(cluster, fields.parse("generation")?).await?
    };
    let (policy, asker) = (&generation.policy, Asker::read(visit).await?);
    let signature = signer(visit, policy, &asker, "signer").await?;
    let verifier = signer(visit, policy, &asker, "verifier").await?;
    let target = scope(visit, policy, "scope")?.ok_or_else(|| Error::malformed("scope", "it is missing"))?;
    let (with, operation) = (scope(visit, policy, "with")?, fields.require("operation")?);
    let question = Question::new(operation, &target).with(with.as_ref()).signed(proof(&signature), proof(&verifier));
    let principal = asker.under(policy);
    let mut explained = policy.explain(&principal, &question);
    let view = state.simulator.view(&asker.persona, cluster, &asker.channel);
    let live = view.evaluation();
    let enforced = live.enforced.map(|it| Enforced { generation: &generation, principal: &principal, ..it });
    if let Err(reason) = (Evaluation { enforced, ..live }).admit(&question) {
        refuse(&mut explained, reason);
    }
    let in_plant = visit.link("/plant").keeping(fields, asker::FIELDS);
    let in_plant = in_plant.with_any("anonymous", (!Asker::is_given(fields)).then_some(1));
    let asked = html! { (asker.describe(&principal)) p.hint { "Decided from generation " (generation.number) "." } };
    let drawn = walk::explanation(visit, &explained, &asked, &in_plant);
    Ok(html! { (recorded(visit, &generation, explained.reason)?) (drawn) })
}

/// An explanation takes the steps before the policy's own as passed. This is for when one of them failed.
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

/// How this answer stands to the record that led here.
fn recorded(visit: &Visit, generation: &Generation, now: Reason) -> Result<Markup> {
    let fields = &visit.fields;
    let Some(then) = fields.parse::<Reason>("recorded")? else { return Ok(html! {}) };
    let earlier = fields.parse::<u64>("under")?.filter(|under| *under != generation.number);
    let again = visit.link("/why").keeping(fields, asker::FIELDS).keeping(fields, &["operation", "scope", "with"]);
    let again = again.keeping(fields, &["signer", "verifier", "session", "recorded", "under"]);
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
