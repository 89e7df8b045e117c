//! Badges, notices, tables, times and counts. Colour is never used alone: it always comes with a symbol and a word.

use std::fmt::Display;

use jiff::Timestamp;
use maud::{Markup, Render, html};
use tagward_api::ProblemFault;
use tagward_core::{Channel, ImplicitRole, Name, Quoted, Verdict};

use crate::{console::context::PageContext, error::Error};

/// The kind of a badge or notice. The stylesheet gives each its colour and symbol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tone {
    Good,
    Info,
    Warn,
    Bad,
    Plain,
}

impl Tone {
    pub(crate) const fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Info => "info",
            Self::Warn => "warn",
            Self::Bad => "bad",
            Self::Plain => "plain",
        }
    }

    pub(crate) fn of(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Allow => Self::Good,
            Verdict::NotGranted => Self::Warn,
            Verdict::Denied => Self::Bad,
        }
    }

    pub(crate) fn badge(self, word: impl Display) -> Markup {
        html! { span class={ "badge " (self.class()) } { (word) } }
    }

    pub(crate) fn notice(self, body: impl Render) -> Markup {
        let role = if self == Self::Bad { "alert" } else { "status" };
        html! { div class={ "notice " (self.class()) } role=(role) { div { (body) } } }
    }
}

pub(crate) fn verdict(verdict: Verdict) -> Markup {
    Tone::of(verdict).badge(verdict)
}

/// Makes a sentence of a service message, which starts in lower case and has no full stop.
pub(crate) fn sentence(text: &str) -> String {
    let mut chars = text.trim_end_matches('.').chars();
    let stop = (!text.ends_with('?')).then_some('.');
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).chain(stop).collect()
}

/// Shows a service message, with the parts in backticks formatted as code.
pub(crate) fn quoting(text: &str) -> Markup {
    let paired = text.matches('`').count().is_multiple_of(2);
    html! {
        @if paired {
            @for (index, piece) in text.split('`').enumerate() {
                @if index % 2 == 1 { code { (piece) } } @else { (piece) }
            }
        } @else { (text) }
    }
}

pub(crate) fn error(error: &Error) -> Markup {
    Tone::Bad.notice(quoting(&sentence(&error.to_string())))
}

/// Lists faults or warnings. In the editor, the script turns each line number into a link to that line.
pub(crate) fn faults<'a>(all: impl ExactSizeIterator<Item = &'a ProblemFault>) -> Markup {
    const SHOWN: usize = 200;
    let total = all.len();
    html! {
        ul.faults {
            @for fault in all.take(SHOWN) {
                li {
                    @if let Some(line) = fault.line { a href="#document" data-line=(line) { "Line " (line) } " " }
                    @if !fault.place.is_empty() { code.dim { (fault.place) } " " }
                    span { (quoting(&fault.message)) }
                    @if let Some(word) = &fault.suggestion { (quoting(&format!(": did you mean {}?", Quoted(word)))) }
                }
            }
        }
        (more(total, SHOWN))
    }
}

pub(crate) fn more(total: usize, shown: usize) -> Markup {
    html! { @if total > shown { p.hint { "And " (number(total - shown)) " more." } } }
}

pub(crate) fn empty(title: &str, advice: impl Render) -> Markup {
    html! { div.empty { strong { (title) } p { (advice) } } }
}

pub(crate) fn no_policy(context: &PageContext) -> Markup {
    let advice = html! {
        "Until one is installed, every request is refused. "
        a href=(context.link("/changes")) { "Write or upload a policy" } ", or run " code { "tagward apply FILE" } "."
    };
    empty("There is no policy yet", advice)
}

/// A table. A heading that begins with `>` marks a column of numbers.
pub(crate) fn table(headings: &[&str], rows: Markup) -> Markup {
    html! {
        div.scroll {
            table {
                thead { tr {
                    @for heading in headings {
                        th.number[heading.starts_with('>')] scope="col" { (heading.trim_start_matches('>')) }
                    }
                } }
                tbody { (rows) }
            }
        }
    }
}

/// In UTC, as in the audit trail and the logs.
pub(crate) fn time(time: Timestamp) -> Markup {
    html! { time datetime=(time) { (time.strftime("%Y-%m-%d %H:%M:%S")) } }
}

/// With commas between the thousands.
pub(crate) fn number(number: impl Display) -> String {
    let mut digits = number.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

pub(crate) fn counted(count: impl Display, noun: &str) -> String {
    let count = number(count);
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

pub(crate) fn joined(items: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// The first few names, and how many more there are.
pub(crate) fn first_few(names: &[impl Display]) -> String {
    const SHOWN: usize = 8;
    let rest = (names.len() > SHOWN).then(|| format!(" and {} more", number(names.len() - SHOWN)));
    joined(names.iter().take(SHOWN), ", ") + &rest.unwrap_or_default()
}

/// Lists roles, except `Anonymous` and `AuthenticatedUser`: `Anonymous` next to a user's name would be confusing.
pub(crate) fn roles(all: &[Name]) -> String {
    let is_obvious =
        |role: &Name| matches!(role.as_str().parse(), Ok(ImplicitRole::Anonymous | ImplicitRole::AuthenticatedUser));
    first_few(&Vec::from_iter(all.iter().filter(|role| !is_obvious(role))))
}

pub(crate) fn user(user: Option<impl Display>) -> Markup {
    html! { @if let Some(user) = user { bdi { (user) } } @else { em.dim { "anonymous" } } }
}

pub(crate) fn channel(channel: &Channel) -> String {
    let Channel { security_mode, application, trusted_application, endpoint, zones } = channel;
    let trusted = if *trusted_application { "trusted " } else { "" };
    let parts = [
        Some(format!("mode {security_mode}")),
        (!zones.is_empty()).then(|| format!("zone {}", joined(zones, " + "))),
        application.as_ref().map(|uri| format!("{trusted}application {uri}")),
        (*trusted_application && application.is_none()).then(|| "a trusted application".to_owned()),
        endpoint.as_ref().map(|url| format!("endpoint {url}")),
    ];
    joined(parts.into_iter().flatten(), ", ")
}
