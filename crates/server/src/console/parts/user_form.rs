//! The form fields for a user and a channel, which the Why page and "view as" share.

use maud::{Markup, html};
use tagward_core::{Channel, GroupName, Policy, Principal, SecurityMode};

use super::{form, widgets};
use crate::{
    console::{
        context::PageContext,
        fields::{Fields, Link},
    },
    decisions::SimulatedUser,
    error::Result,
};

pub(crate) const FIELDS: &[&str] =
    &["user", "groups", "anonymous", "mode", "zones", "application", "trusted", "endpoint"];
/// The user name for a question that gives only groups. A member of a group is signed in, so needs some name.
const ANY_MEMBER: &str = "(any member)";

/// The user and channel that the fields describe.
pub(crate) struct FormUser {
    pub(crate) simulated: SimulatedUser,
    pub(crate) channel: Channel,
}

impl FormUser {
    pub(crate) fn is_given(fields: &Fields) -> bool {
        ["user", "groups", "anonymous"].iter().any(|name| fields.get(name).is_some())
    }

    /// Reads the fields. The user's groups are looked up in the directory only if none are given.
    pub(crate) async fn read(context: &PageContext) -> Result<Self> {
        let fields = &context.fields;
        let groups = Some(fields.list::<GroupName>("groups")?).filter(|groups| !groups.is_empty());
        let user = fields.get("user").or(groups.as_ref().map(|_| ANY_MEMBER));
        let channel = Channel {
            security_mode: fields.parse("mode")?.unwrap_or_default(),
            application: fields.get("application").map(str::to_owned),
            trusted_application: fields.get("trusted").is_some(),
            endpoint: fields.get("endpoint").map(str::to_owned),
            zones: fields.list("zones")?,
        };
        Ok(Self { simulated: context.state.simulator.user(user, groups).await?, channel })
    }

    pub(crate) fn principal(&self, policy: &Policy) -> Principal {
        policy.principal(self.simulated.user.as_ref(), &self.simulated.groups, &self.channel)
    }

    /// Shows the user with their groups, roles and channel.
    pub(crate) fn describe(&self, principal: &Principal) -> Markup {
        let SimulatedUser { user, groups, disabled } = &self.simulated;
        let roles = widgets::roles(principal.roles());
        html! {
            dl.facts.asker {
                div {
                    dt { "User" }
                    dd { (widgets::user(user.as_ref())) @if *disabled { " " (widgets::Tone::Bad.badge("disabled")) } }
                }
                div { dt { "Groups" } dd { @if groups.is_empty() { "none" } @else { (widgets::first_few(groups)) } } }
                @if !roles.is_empty() { div { dt { "Roles" } dd { (roles) } } }
                div { dt { "Channel" } dd { (widgets::channel(&self.channel)) } }
            }
        }
    }
}

pub(crate) fn with_channel(link: Link, channel: &Channel) -> Link {
    link.with("mode", channel.security_mode)
        .with("zones", widgets::joined(&channel.zones, "; "))
        .with_optional("application", channel.application.as_ref())
        .with_optional("trusted", channel.trusted_application.then_some(1))
        .with_optional("endpoint", channel.endpoint.as_ref())
}

/// The fields that most questions need.
pub(crate) fn basic_fields(fields: &Fields, no_user: &str) -> Markup {
    html! {
        (form::text(fields, "user", "User", no_user))
        (form::text(fields, "groups", "Groups (a; b)", "the user's own"))
        (form::select(("mode", "Security mode"), fields.text("mode"), None, SecurityMode::ALL))
        (form::text(fields, "zones", "Zones", "Default"))
    }
}

/// The other fields, collapsed unless one of them is filled in. `also` names the fields in `extra`.
pub(crate) fn advanced_fields(fields: &Fields, also: &[&str], extra: &Markup) -> Markup {
    let used = ["application", "trusted", "endpoint"].iter().chain(also).any(|name| fields.get(name).is_some());
    html! {
        details.further open[used] {
            summary { "More" }
            div.row {
                (form::text(fields, "application", "Application", "urn:…"))
                (form::check(fields, "trusted", "Trusted"))
                (form::text(fields, "endpoint", "Endpoint", "opc.tcp://…"))
                (extra)
            }
        }
    }
}
