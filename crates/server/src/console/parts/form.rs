//! The controls of forms, filled in with what was last sent.

use std::fmt::Display;

use maud::{Markup, html};

use crate::console::{context::PageContext, fields::Fields};

pub(crate) fn hidden(name: &str, value: impl Display) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// Hidden inputs that send the named fields again.
pub(crate) fn carry_over(fields: &Fields, names: &[&str]) -> Markup {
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

/// A drop-down list. `any` is the label of an optional first choice with an empty value.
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

impl PageContext {
    /// The hidden field with the current cluster.
    pub(crate) fn cluster_field(&self) -> Markup {
        html! { @if let Some(cluster) = &self.cluster { (hidden("cluster", cluster)) } }
    }

    /// The hidden fields that every POST form needs: the CSRF token and the cluster.
    pub(crate) fn post_fields(&self) -> Markup {
        html! { (hidden("token", self.secret.token())) (self.cluster_field()) }
    }
}
