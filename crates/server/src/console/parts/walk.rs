//! Renders a decision: the verdict, the rules from the cluster down to the scope, and the eleven steps.

use maud::{Markup, html};
use tagward_core::{Explanation, Name, Outcome, Party, Permissions, Stop, Walk};

use super::{
    node,
    widgets::{self, Tone},
};
use crate::console::{context::PageContext, fields::Link};

/// `asked` describes the question, and `in_plant` links to the Plant page.
pub(crate) fn explanation(context: &PageContext, explained: &Explanation, asked: &Markup, in_plant: &Link) -> Markup {
    let Explanation { reason, provenance, walks, steps, .. } = explained;
    html! {
        section class={ "card verdict " (Tone::of(reason.verdict()).class()) } {
            div.headline {
                (widgets::verdict(reason.verdict()))
                strong { (widgets::sentence(reason.meaning())) }
                span.dim { code { (reason) } " · status " code { (format!("0x{:08X}", reason.status_code())) } }
            }
            ul.evidence { @for evidence in provenance { li { (evidence.text) } } }
            (asked)
        }
        div.columns.why {
            div {
                @for walk in walks { (levels(context.cluster.as_ref(), explained, walk, in_plant)) }
                @if walks.is_empty() {
                    section.card {
                        (widgets::empty("There is no walk", "It was refused before any grant was looked at."))
                    }
                }
            }
            section.card {
                h2 { "The steps" }
                ol.steps {
                    @for step in steps {
                        li class=(step.outcome) {
                            span.step { (step.number) }
                            span { (widgets::sentence(&step.check)) }
                            @match step.outcome {
                                Outcome::Passed => (Tone::Good.badge("passed")),
                                Outcome::Failed => (Tone::Bad.badge("failed")),
                                Outcome::NotReached => (Tone::Plain.badge("not reached")),
                            }
                        }
                    }
                }
            }
        }
    }
}

fn levels(cluster: Option<&Name>, explained: &Explanation, walk: &Walk, in_plant: &Link) -> Markup {
    let decides = |stop: &Stop| {
        let ours = explained.provenance.iter().filter(|it| it.party.is_none_or(|party| party == walk.party));
        ours.filter_map(|evidence| evidence.at.as_ref()).any(|at| *at == stop.node.at)
    };
    let total = |name: &str, bits: Permissions| {
        html! { div { dt { (name) } dd { @if bits.is_empty() { "nothing" } @else { (bits) } } } }
    };
    html! {
        section.card {
            h2 { "The walk" @if walk.party != Party::Session { " of the " (walk.party) } }
            ol.walk {
                @for stop in &walk.stops {
                    @let declared = node::declarations(&stop.node);
                    li.decides[decides(stop)].holds[!stop.grants.is_empty() || !declared.is_empty()] {
                        a.level href=(in_plant.clone().with("at", &stop.node.at)) {
                            @match stop.node.at.segments().last() {
                                Some(segment) => bdi { (segment.as_str()) },
                                None => {
                                    bdi { @if let Some(cluster) = cluster { (cluster) } } span.dim { " (cluster)" }
                                },
                            }
                        }
                        div.met {
                            @for (key, value) in &declared { div { span.dim { (key) " " } strong { (value) } } }
                            (grants(stop))
                            @if stop.grants.is_empty() && declared.is_empty() { span.dim { "nothing new" } }
                        }
                        @if decides(stop) { span.decided { "decided here" } }
                    }
                }
            }
            dl.facts.totals {
                (total("Needed", walk.needed)) (total("Allowed", walk.allowed)) (total("Denied", walk.denied))
            }
        }
    }
}

fn grants(stop: &Stop) -> Markup {
    html! {
        @for grant in &stop.grants {
            @let (tone, verb) = if grant.allow_applies { (Tone::Good, "allow") } else { (Tone::Plain, "cut off") };
            div {
                (node::grantee(&grant.to, grant.security_group.as_ref())) " "
                (node::bits(tone, verb, grant.allow)) (node::bits(Tone::Bad, "deny", grant.deny))
            }
        }
    }
}
