//! Renders one node: what it declares, its grants, and who can do what there.

use maud::{Markup, html};
use tagward_api::WhoCanReport;
use tagward_core::{
    Inherit, Name, Node, Operation, Path, Permissions, Scope, Subject,
    review::{Holder, WhoCan},
};

use super::{
    effect, form,
    tree::View,
    user_form,
    widgets::{self, Tone},
};
use crate::error::Result;

const SHOWN: usize = 100;

/// What a node declares: each key, and its value in words.
pub(crate) fn declarations(node: &Node) -> Vec<(&'static str, String)> {
    let Node { id, inherit, classification, security_group, restrictions, require, .. } = node;
    let require = require.clone().unwrap_or_default();
    let restrictions =
        restrictions.as_ref().map(|all| if all.is_empty() { "cleared".into() } else { widgets::first_few(all) });
    let all = [
        ("classification", classification.map(|it| it.to_string())),
        ("security group", security_group.as_ref().map(Name::to_string)),
        ("inherit", (*inherit != Inherit::Parent).then(|| inherit.to_string())),
        ("restrictions", restrictions),
        ("reading requires", require.read.map(|it| it.to_string())),
        ("writing requires", require.write.map(|it| it.to_string())),
        ("id", id.clone()),
    ];
    all.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

pub(crate) fn grantee(to: &Subject, security_group: Option<&Name>) -> Markup {
    html! { code { (to) } @if let Some(group) = security_group { span.dim { " in security group " bdi { (group) } } } }
}

/// A badge with the permissions, or nothing if there are none.
pub(crate) fn bits(tone: Tone, verb: &str, bits: Permissions) -> Markup {
    html! { @if !bits.is_empty() { span.bits { (tone.badge(verb)) " " span { (bits) } } } }
}

/// `holders` is who can do `operation` there.
pub(crate) fn detail(view: &View<'_>, operation: Operation, holders: Option<Result<WhoCanReport>>) -> Markup {
    let (at, fields) = (&view.at, &view.context.fields);
    let branch = view.plant.get(at);
    html! {
        h2.path {
            a href=(view.link("/plant")) title="The whole cluster" { (view.plant.policy().cluster()) }
            @for (index, segment) in at.segments().enumerate() {
                span.dim { " / " }
                a href=(view.link("/plant").with("at", at.prefix(index + 1))) { bdi { (segment.as_str()) } }
            }
        }
        @if at.is_root() { (namespaces(view)) } @else { (viewed(view)) }
        @if let Some(branch) = &branch {
            @let declared = declarations(&branch.node);
            @if !at.is_root() {
                h3 { "Declared here" }
                @if declared.is_empty() { p.hint { "Nothing. What is declared above it applies." } }
                dl.facts { @for (key, value) in declared { div { dt { (key) } dd { (value) } } } }
            }
            h3 { @if at.is_root() { "Grants on the whole cluster" } @else { "Grants here" } }
            @if branch.grants.is_empty() { p.hint { "None." } }
            ul.lines {
                @for grant in branch.grants.iter().take(SHOWN) {
                    li {
                        span { (grantee(&grant.to, grant.security_group.as_ref())) }
                        span { (bits(Tone::Good, "allow", grant.allow)) (bits(Tone::Bad, "deny", grant.deny)) }
                    }
                }
            }
            (widgets::more(branch.grants.len(), SHOWN))
        } @else {
            p.hint { "The policy does not mention this path." }
        }
        @if let Some(holders) = holders {
            h3 { "Who can " (operation) " here" }
            form.row method="get" action="/console/plant" data-node {
                (view.context.cluster_field()) (form::carry_over(fields, user_form::FIELDS)) (form::hidden("at", at))
                (form::select(("operation", "Operation"), operation.as_str(), None, Operation::ALL))
                (form::check(fields, "people", "List the people"))
                button { "Show" }
            }
            @match holders {
                Ok(report) => (who_can(&report)),
                Err(error) => (widgets::error(&error)),
            }
        }
    }
}

fn namespaces(view: &View<'_>) -> Markup {
    let rows = html! {
        @for namespace in view.plant.policy().namespaces().iter().take(SHOWN) {
            @let options = [
                (namespace.declared_only, "declared nodes only"),
                (namespace.case_sensitive, "case-sensitive"),
                (!namespace.browse_ancestors, "no browsing of ancestors"),
            ];
            @let options = options.iter().filter(|(on, _)| *on).map(|(_, word)| word);
            tr { td { (namespace.name) } td { (namespace.kind) } td { (widgets::joined(options, ", ")) } }
        }
    };
    html! {
        p.hint { "Choose a node to see what it declares, and who can do what there." }
        (widgets::table(&["Namespace", "Kind", "Options"], rows))
        (widgets::more(view.plant.policy().namespaces().len(), SHOWN))
    }
}

/// The answer to every operation for the "view as" user, each with a link to its explanation.
fn viewed(view: &View<'_>) -> Markup {
    let scope = Scope::from(Path::clone(&view.at));
    let why = |operation| view.link("/why").with("operation", operation).with("scope", &view.at);
    let answers = Operation::ALL.iter().filter_map(|operation| Some((*operation, view.reason(*operation, &scope)?)));
    let (allowed, refused): (Vec<_>, Vec<_>) = answers.partition(|(_, reason)| reason.allows());
    let chips = |answers: &[(Operation, tagward_core::Reason)]| {
        html! {
            p.chips {
                @for (operation, reason) in answers {
                    a class={ "badge " (Tone::of(reason.verdict()).class()) } href=(why(*operation))
                        title={ (reason.verdict()) ": " (reason.meaning()) } { (operation) }
                }
            }
        }
    };
    html! {
        @if let Some((form_user, _)) = &view.viewed {
            h3 { "What " (widgets::user(form_user.simulated.user.as_ref())) " may do here" }
            @if allowed.is_empty() { p.hint { "Nothing." } } @else { (chips(&allowed)) }
            @if !refused.is_empty() {
                details { summary { (widgets::counted(refused.len(), "operation")) " refused" } (chips(&refused)) }
            }
        } @else {
            p { a href=(why(Operation::Write)) { "Ask why at this node" } }
        }
    }
}

fn who_can(report: &WhoCanReport) -> Markup {
    let WhoCan { allowed, denied, incomplete, .. } = &report.answer;
    html! {
        @if allowed.is_empty() { p { strong { "Nobody." } } }
        (holders(Tone::Good, allowed))
        @if !denied.is_empty() { h4 { "Denied, whatever else they are" } (holders(Tone::Bad, denied)) }
        @if *incomplete { (Tone::Warn.notice("There are too many combinations of groups or zones to list them all.")) }
        @if let Some(people) = &report.people {
            h4 { "People" }
            @if people.listed.is_empty() { p.hint { "The directory has nobody whom these lines name." } }
            ul.lines {
                @for person in people.listed.iter().take(10 * SHOWN) {
                    li {
                        bdi { (person.user) }
                        div {
                            @for holder in &person.answer.allowed { div { (ability(Tone::Good, holder)) } }
                            @for holder in &person.answer.denied { div { (ability(Tone::Bad, holder)) } }
                        }
                    }
                }
            }
            (widgets::more(people.listed.len() + people.unchecked, people.listed.len().min(10 * SHOWN)))
        }
    }
}

fn ability(tone: Tone, holder: &Holder) -> Markup {
    let verb = if tone == Tone::Bad { "denied " } else { "" };
    html! { (tone.badge(format!("{verb}{}", holder.ability))) (effect::only(&holder.when)) }
}

fn holders(tone: Tone, all: &[Holder]) -> Markup {
    html! {
        ul.lines.holders {
            @for holder in all.iter().take(SHOWN) {
                li {
                    span { code { (widgets::joined(&holder.who, " + ")) } (effect::as_roles(&holder.roles)) }
                    div { (ability(tone, holder)) (effect::reasons(&holder.because)) }
                }
            }
        }
        (widgets::more(all.len(), SHOWN))
    }
}
