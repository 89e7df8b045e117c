//! Who a session is, by the model's words: its subjects, roles and levels.

use std::collections::BTreeSet;

use tagward_core::{Channel, Document, Identity, Member, Role, SecurityMode, Subject};

use super::tables::{folded, group};

/// A path's segments in the form by which they compare.
pub(super) type Segments = Vec<String>;

/// One grant to one subject.
#[derive(Clone)]
pub(super) struct Row {
    pub(super) to: String,
    pub(super) at: Option<Segments>,
    pub(super) security_group: Option<String>,
    pub(super) allow: u32,
    pub(super) deny: u32,
}

pub(crate) struct Session {
    pub(crate) mode: SecurityMode,
    /// Its user, groups and roles, each as [`subject`] writes it.
    pub(crate) subjects: BTreeSet<String>,
    levels: Vec<Vec<String>>,
    /// The rows that are to one of its subjects.
    rows: Vec<Row>,
}

pub(crate) fn subject(subject: &Subject) -> String {
    match subject {
        Subject::Group(name) => format!("group:{}", group(&name.to_string())),
        Subject::User(name) => format!("user:{}", folded(name.as_str())),
        Subject::Role(name) => role(name.as_str()),
    }
}

pub(crate) fn role(name: &str) -> String {
    format!("role:{}", folded(name))
}

pub(crate) fn level(path: &tagward_core::Path) -> Vec<String> {
    path.segments().map(|segment| folded(segment.as_str())).collect()
}

impl Session {
    pub(super) fn new(document: &Document, rows: &[Row], identity: Option<&Identity>, channel: &Channel) -> Self {
        let words = |words: &[&str]| words.iter().map(|word| folded(word)).collect::<Vec<_>>();
        let signed = channel.security_mode != SecurityMode::None;
        let mut zones: Vec<String> = channel.zones.iter().map(|zone| folded(zone.as_str())).collect();
        if zones.is_empty() {
            zones.push(folded("Default"));
        }

        let mut own = BTreeSet::from([role("Anonymous")]);
        let mut levels = vec![words(&["Public"])];
        levels.extend(zones.iter().map(|zone| words(&["SecurityZones", zone])));
        if let Some(identity) = identity {
            own.extend([role("AuthenticatedUser"), subject(&Subject::User(identity.user.clone()))]);
            let names = identity.groups.iter().flat_map(|group| group.names());
            own.extend(names.map(|name| subject(&Subject::Group(name.clone()))));
            levels.push(words(&["Authenticated"]));
        }
        if signed && channel.trusted_application {
            own.insert(role("TrustedApplication"));
        }

        let application = channel.application.as_ref().filter(|uri| signed && !uri.is_empty());
        let endpoint = channel.endpoint.as_ref().filter(|url| !url.is_empty());
        let matches = |member: &Member| match member {
            Member::Subject(who) => own.contains(&subject(who)),
            Member::Application(uri) => own.contains(&role("TrustedApplication")) && application == Some(uri),
        };
        let listed = |list: &Option<Vec<String>>, value: Option<&String>, wanted: bool| match (list, value) {
            (None, _) => true,
            (Some(_), None) => false,
            (Some(list), Some(value)) => list.contains(value) == wanted,
        };
        let holds = |role: &&Role| {
            role.members.iter().any(matches)
                && listed(&role.applications, application, true)
                && listed(&role.exclude_applications, application, false)
                && listed(&role.endpoints, endpoint, true)
                && listed(&role.exclude_endpoints, endpoint, false)
                && role.zones.as_ref().is_none_or(|any| any.iter().any(|zone| zones.contains(&folded(zone.as_str()))))
        };

        let mut subjects = own.clone();
        for held in document.roles.iter().filter(holds) {
            subjects.insert(role(held.name.as_str()));
            if identity.is_some() {
                levels.push(words(&["Authenticated", "Roles", held.name.as_str()]));
            }
            levels.extend(held.levels.iter().map(level));
        }
        let rows = rows.iter().filter(|row| subjects.contains(&row.to)).cloned().collect();
        Self { mode: channel.security_mode, subjects, levels, rows }
    }

    /// The union of `bits` over those of its rows that are `wanted`.
    pub(super) fn union(&self, bits: fn(&Row) -> u32, wanted: impl Fn(&Row) -> bool) -> u32 {
        self.rows.iter().filter(|row| bits(row) != 0 && wanted(row)).fold(0, |union, row| union | bits(row))
    }

    /// The roles that it holds, folded and sorted.
    pub(crate) fn roles(&self) -> Vec<&str> {
        self.subjects.iter().filter_map(|subject| subject.strip_prefix("role:")).collect()
    }

    pub(crate) fn holds(&self, level: &[String]) -> bool {
        self.levels.iter().any(|held| held.starts_with(level))
    }
}
