//! Renders a plan: who gains and loses access, which sessions are affected, and what is wrong with the document.

use maud::{Markup, html};
use tagward_api::{PlanReport, SessionLosses};
use tagward_core::{
    Evidence, Name,
    review::{Change, Combination, Condition, Direction, Plan, words},
};

use super::widgets::{self, Tone};

const SHOWN: usize = 200;
const AREAS: usize = 10;

pub(crate) fn only(when: &[Condition]) -> Markup {
    html! { @if !when.is_empty() { span.only { " only " (widgets::joined(when, ", or ")) } } }
}

pub(crate) fn as_roles(roles: &[Name]) -> Markup {
    html! { @if !roles.is_empty() { div.dim { "as " (widgets::first_few(roles)) } } }
}

pub(crate) fn reasons(because: &[Evidence]) -> Markup {
    html! { @for evidence in because { div.dim { (evidence.text) } } }
}

/// Whether the service would install the document.
pub(crate) fn is_installable(report: &PlanReport) -> bool {
    report.differs && report.faults.is_empty() && report.failed_tests.is_empty()
}

/// The whole report. `tests` is how many the document has, where that is known.
pub(crate) fn report(report: &PlanReport, tests: Option<usize>) -> Markup {
    let PlanReport { faults, failed_tests, warnings, effect, .. } = report;
    let count = |direction| {
        let alone = effect.changes.iter().filter(|change| change.direction == direction).count();
        alone + effect.combinations.iter().filter(|change| change.direction == direction).count()
    };
    let (losses, gains, warned) =
        (count(Direction::Loses), count(Direction::Gains), warnings.len() + report.warnings_omitted);
    html! {
        p.chips.summary {
            @if !faults.is_empty() { (Tone::Bad.badge(widgets::counted(faults.len(), "fault"))) }
            @match (failed_tests.len(), tests) {
                (0, None) => {},
                (0, Some(0)) => (Tone::Plain.badge("no tests")),
                (0, Some(all)) => (Tone::Good.badge(widgets::counted(all, "test") + " passed")),
                (failed, _) => (Tone::Bad.badge(widgets::counted(failed, "test") + " failed")),
            }
            @if losses > 0 {
                span.badge.loses { (widgets::number(losses)) @if losses == 1 { " loss" } @else { " losses" } }
            }
            @if gains > 0 { span.badge.gains { (widgets::counted(gains, "gain")) } }
            @if let Some(sessions) = report.sessions.as_ref().filter(|sessions| sessions.losing > 0) {
                (Tone::Warn.badge(widgets::counted(sessions.losing, "open session") + " affected"))
            }
            @if warned > 0 { (Tone::Warn.badge(widgets::counted(warned, "warning"))) }
        }
        @if let Some(rejected) = &report.current_rejected {
            (Tone::Warn.notice(html! {
                (widgets::sentence(rejected)) " This is compared with generation " (report.base) ", which is enforced."
            }))
        }
        @if !faults.is_empty() { h3 { "Faults" } (widgets::faults(faults.iter())) }
        @if !failed_tests.is_empty() { h3 { "Failed tests" } (widgets::faults(failed_tests.iter())) }
        h3 { @if report.base == 0 { "Effect" } @else { "Effect against generation " (report.base) } }
        @if report.has_effect {
            (plan(effect))
        } @else if report.differs {
            (widgets::empty("No decision changes", "The rows differ, but every question gets the same answer."))
        } @else {
            (widgets::empty("Nothing differs", "Both have the same rows."))
        }
        @if let Some(losses) = report.sessions.as_ref().filter(|_| report.has_effect) { (sessions(losses)) }
        @if warned > 0 {
            h3 { "Warnings" }
            (widgets::faults(warnings.iter().map(|warning| &warning.fault)))
            (widgets::more(report.warnings_omitted, 0))
        }
    }
}

fn plan(plan: &Plan) -> Markup {
    html! {
        ul.lines.plan {
            @for line in plan.changes.iter().take(SHOWN) { (change(line)) }
            @for line in plan.combinations.iter().take(SHOWN) { (combination(line)) }
        }
        (widgets::more(plan.changes.len().saturating_sub(SHOWN) + plan.combinations.len().saturating_sub(SHOWN), 0))
        @for address in plan.addresses.iter().take(SHOWN) { pre.address { (address) } }
        (widgets::more(plan.addresses.len(), SHOWN))
        @if plan.incomplete {
            (Tone::Warn.notice("There are too many zones to try every combination: a channel in several may see more."))
        }
        p.hint { (Plan::ASSUMES) }
    }
}

fn direction(direction: Direction) -> Markup {
    html! { span class={ "badge " (direction) } { (direction) } }
}

fn change(change: &Change) -> Markup {
    html! {
        li {
            span { code { (change.who) } (as_roles(&change.roles)) }
            div {
                (direction(change.direction)) " " strong { (words(&change.abilities)) } (only(&change.when))
                @for area in change.areas.iter().take(AREAS) { div.area { (area) } }
                (widgets::more(change.areas.len(), AREAS))
                (reasons(&change.because))
            }
        }
    }
}

fn combination(line: &Combination) -> Markup {
    html! {
        li {
            span {
                @match &line.who {
                    Some(who) => { code { (who) } div.dim { "together with other groups" } },
                    None => "someone in several groups",
                }
            }
            div {
                (direction(line.direction)) " " strong { (words(&line.abilities)) }
                div.area { "within " (line.within) }
                div.dim {
                    "for example " (widgets::joined(&line.example, " + ")) " at " (line.example_at) (only(&line.when))
                }
            }
        }
    }
}

fn sessions(losses: &SessionLosses) -> Markup {
    html! {
        h3 { "Open sessions that would lose access" }
        @if let Some(cause) = &losses.stopped {
            (Tone::Warn.notice(format!("Only {} of {} were checked: {cause}.", losses.checked, losses.open)))
        }
        @if losses.losing == 0 { p.hint { "None, of " (widgets::number(losses.checked)) " checked." } }
        ul.lines {
            @for session in &losses.listed {
                li {
                    span { (widgets::user(session.user.as_ref())) div.dim { (session.gateway) " · " (session.id) } }
                    div { @for line in &session.loses { div { (line) } } (widgets::more(session.more, 0)) }
                }
            }
        }
        (widgets::more(usize::try_from(losses.losing).unwrap_or(usize::MAX), losses.listed.len()))
    }
}
