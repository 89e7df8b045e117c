//! Whom a question is about, and on what channel: the fields that Why and "view as" share.

use maud::{Markup, html};
use tagward_core::{Channel, GroupName, Policy, Principal, SecurityMode};

use super::{form, marks};
use crate::{
    console::{
        fields::{Fields, Link},
        visit::Visit,
    },
    decisions::SimulatedUser,
    error::Result,
};

pub(crate) const FIELDS: &[&str] =
    &["user", "groups", "anonymous", "mode", "zones", "application", "trusted", "endpoint"];
/// The user of a question about groups alone. A member of a group is signed in, so they need a name.
const ANY_MEMBER: &str = "(any member)";

pub(crate) struct Asker {
    pub(crate) persona: SimulatedUser,
    pub(crate) channel: Channel,
}

impl Asker {
    pub(crate) fn is_given(fields: &Fields) -> bool {
        ["user", "groups", "anonymous"].iter().any(|name| fields.get(name).is_some())
    }

    /// With groups given, the directory is not asked.
    pub(crate) async fn read(visit: &Visit) -> Result<Self> {
        let fields = &visit.fields;
        let groups = Some(fields.list::<GroupName>("groups")?).filter(|groups| !groups.is_empty());
        let user = fields.get("user").or(groups.as_ref().map(|_| ANY_MEMBER));
        let channel = Channel {
            security_mode: fields.parse("mode")?.unwrap_or_default(),
            application: fields.get("application").map(str::to_owned),
            trusted_application: fields.get("trusted").is_some(),
            endpoint: fields.get("endpoint").map(str::to_owned),
            zones: fields.list("zones")?,
        };
        Ok(Self { persona: visit.state.simulator.user(user, groups).await?, channel })
    }

    pub(crate) fn under(&self, policy: &Policy) -> Principal {
        policy.principal(self.persona.user.as_ref(), &self.persona.groups, &self.channel)
    }

    /// Who they turned out to be.
    pub(crate) fn describe(&self, principal: &Principal) -> Markup {
        let SimulatedUser { user, groups, disabled } = &self.persona;
        let roles = marks::roles(principal.roles());
        html! {
            dl.facts.asker {
                div {
                    dt { "User" }
                    dd { (marks::user(user.as_ref())) @if *disabled { " " (marks::Tone::Bad.badge("disabled")) } }
                }
                div { dt { "Groups" } dd { @if groups.is_empty() { "none" } @else { (marks::some(groups)) } } }
                @if !roles.is_empty() { div { dt { "Roles" } dd { (roles) } } }
                div { dt { "Channel" } dd { (marks::channel(&self.channel)) } }
            }
        }
    }
}

pub(crate) fn with_channel(link: Link, channel: &Channel) -> Link {
    link.with("mode", channel.security_mode)
        .with("zones", marks::joined(&channel.zones, "; "))
        .with_any("application", channel.application.as_ref())
        .with_any("trusted", channel.trusted_application.then_some(1))
        .with_any("endpoint", channel.endpoint.as_ref())
}

/// The fields that most questions need.
pub(crate) fn usual_fields(fields: &Fields, no_user: &str) -> Markup {
    html! {
        (form::text(fields, "user", "User", no_user))
        (form::text(fields, "groups", "Groups (a; b)", "the user's own"))
        (form::select(("mode", "Security mode"), fields.text("mode"), None, SecurityMode::ALL))
        (form::text(fields, "zones", "Zones", "Default"))
    }
}

/// The rest, folded away until one of them is used. `also` names the fields in `extra`.
pub(crate) fn further_fields(fields: &Fields, also: &[&str], extra: &Markup) -> Markup {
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
