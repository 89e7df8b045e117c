//! The kinds of channel on which a line of a review applies.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::listed;
use crate::{Channel, Name, SecurityMode, text::is_default};

/// A kind of channel. Every part that is given must hold; the default fits every channel.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Condition {
    /// One of these security modes.
    #[serde(skip_serializing_if = "is_default")]
    pub security_modes: Option<Vec<SecurityMode>>,
    /// Whether the gateway trusts the application.
    #[serde(skip_serializing_if = "is_default")]
    pub trusted_application: Option<bool>,
    /// The application URI.
    #[serde(skip_serializing_if = "is_default")]
    pub application: Option<Values>,
    /// The endpoint URL.
    #[serde(skip_serializing_if = "is_default")]
    pub endpoint: Option<Values>,
    /// In every one of these zones.
    #[serde(skip_serializing_if = "is_default")]
    pub in_zones: Vec<Name>,
    /// In none of these zones.
    #[serde(skip_serializing_if = "is_default")]
    pub outside_zones: Vec<Name>,
}

/// A set of application URIs or endpoint URLs.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Values {
    /// The values in the set or, if `others` is true, the values that are not in it.
    pub listed: Vec<String>,
    /// Whether the set is every known value except those listed.
    pub others: bool,
    /// Whether the set also includes a channel that gives no value.
    pub unknown: bool,
}

impl Values {
    fn contain(&self, value: Option<&String>) -> bool {
        value.filter(|value| !value.is_empty()).map_or(self.unknown, |value| self.listed.contains(value) != self.others)
    }

    fn words(&self, noun: &str) -> String {
        let names = listed(&self.listed, " or ", usize::MAX);
        match (self.others, self.listed.is_empty(), self.unknown) {
            (true, true, _) => format!("a known {noun}"),
            (true, false, true) => format!("any {noun} but {names}"),
            (true, false, false) => format!("a known {noun} other than {names}"),
            (false, true, _) => format!("an unknown {noun}"),
            (false, false, true) => format!("an unknown {noun} or {names}"),
            (false, false, false) => format!("the {noun} {names}"),
        }
    }
}

impl Condition {
    /// Whether `channel` is of this kind.
    pub fn fits(&self, channel: &Channel) -> bool {
        let within = |zone: &Name| channel.zones.contains(zone) || channel.zones.is_empty() && zone.key() == "default";
        self.security_modes.as_ref().is_none_or(|modes| modes.contains(&channel.security_mode))
            && self.trusted_application.is_none_or(|trusted| trusted == channel.trusted_application)
            && self.application.as_ref().is_none_or(|values| values.contain(channel.application.as_ref()))
            && self.endpoint.as_ref().is_none_or(|values| values.contain(channel.endpoint.as_ref()))
            && self.in_zones.iter().all(within)
            && !self.outside_zones.iter().any(within)
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let modes = self.security_modes.as_deref().map(|modes| match modes {
            [SecurityMode::Sign, SecurityMode::SignAndEncrypt] => "on a signed channel".to_owned(),
            _ => format!("with the security mode {}", listed(modes, " or ", usize::MAX)),
        });
        let trust = |trusted| format!("where the application is {}trusted", if trusted { "" } else { "not " });
        let parts = (modes.into_iter())
            .chain(self.application.iter().map(|values| format!("from {}", values.words("application"))))
            .chain(self.trusted_application.map(trust))
            .chain(self.endpoint.iter().map(|values| format!("on {}", values.words("endpoint"))))
            .chain(self.in_zones.iter().map(|zone| format!("in the zone {zone}")))
            .chain(self.outside_zones.iter().map(|zone| format!("outside the zone {zone}")));
        f.write_str(&parts.collect::<Vec<_>>().join(" and "))
    }
}

/// The text `, only …` for a list of alternatives. It is empty for an empty list.
pub(super) fn only(when: &[Condition]) -> String {
    match (when, as_exception(when)) {
        ([], _) => String::new(),
        ([_, _, ..], Some(exception)) => format!(", except {exception}"),
        _ => format!(", only {}", listed(when, ", or ", usize::MAX)),
    }
}

/// The opposite of the alternatives, if each has only one part. `except X` is then shorter and clearer.
fn as_exception(when: &[Condition]) -> Option<Condition> {
    let rest = |values: Values| Values { others: !values.others, unknown: !values.unknown, ..values };
    let mut exception = Condition::default();
    for condition in when {
        let Condition { security_modes, trusted_application, application, endpoint, in_zones, outside_zones } =
            condition.clone();
        let was_unsaid =
            match (security_modes, trusted_application, application, endpoint, in_zones.len() + outside_zones.len()) {
                (Some(modes), None, None, None, 0) => {
                    let others = SecurityMode::ALL.iter().copied().filter(|mode| !modes.contains(mode));
                    exception.security_modes.replace(others.collect()).is_none()
                }
                (None, Some(trusted), None, None, 0) => exception.trusted_application.replace(!trusted).is_none(),
                (None, None, Some(values), None, 0) => exception.application.replace(rest(values)).is_none(),
                (None, None, None, Some(values), 0) => exception.endpoint.replace(rest(values)).is_none(),
                _ => false,
            };
        if !was_unsaid {
            return None;
        }
    }
    Some(exception)
}

/// The trusted application that every alternative is limited to, if there is exactly one.
pub(super) fn sole_application(when: &[Condition]) -> Option<&String> {
    let mut uris = when.iter().map(|condition| match (&condition.application, condition.trusted_application) {
        (Some(Values { listed, others: false, unknown: false }), Some(true)) if listed.len() == 1 => listed.first(),
        _ => None,
    });
    let first = uris.next()??;
    uris.all(|uri| uri == Some(first)).then_some(first)
}
