//! The controls of forms, filled in with what was last sent.

use std::fmt::Display;

use maud::{Markup, html};

use crate::console::{fields::Fields, visit::Visit};

pub(crate) fn hidden(name: &str, value: impl Display) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// Carries these fields over, unseen.
pub(crate) fn kept(fields: &Fields, names: &[&str]) -> Markup {
    html! { @for name in names { @if let Some(value) = fields.get(name) { (hidden(name, value)) } } }
}

pub(crate) fn text(fields: &Fields, name: &str, label: &str, placeholder: &str) -> Markup {
    html! {
        label data-field=(name) {
            (label)
            input name=(name) value=(fields.text(name)) placeholder=(placeholder) spellcheck="false" autocomplete="off";
        }
    }
}

pub(crate) fn check(fields: &Fields, name: &str, label: &str) -> Markup {
    html! { label.check { input type="checkbox" name=(name) value="1" checked[fields.get(name).is_some()]; (label) } }
}

/// `any` names a first choice that sends nothing.
pub(crate) fn select(
    (name, label): (&str, &str),
    chosen: &str,
    any: Option<&str>,
    choices: impl IntoIterator<Item = impl Display>,
) -> Markup {
    html! {
        label {
            (label)
            select name=(name) {
                @if let Some(any) = any { option value="" { (any) } }
                @for choice in choices {
                    @let choice = choice.to_string();
                    option value=(choice) selected[choice.eq_ignore_ascii_case(chosen)] { (choice) }
                }
            }
        }
    }
}

impl Visit {
    /// What keeps a form in the cluster.
    pub(crate) fn in_cluster(&self) -> Markup {
        html! { @if let Some(cluster) = &self.cluster { (hidden("cluster", cluster)) } }
    }

    /// What every form that is posted must hold.
    pub(crate) fn signed(&self) -> Markup {
        html! { (hidden("token", self.secret.token())) (self.in_cluster()) }
    }
}
