//! What is valid in a document, but is probably not what its author meant.

use std::{collections::BTreeMap, fmt, rc::Rc};

use foldhash::{HashMap, HashSet};

use super::{
    Comparison, NEW, Part,
    ability::{matching, words},
    channel_matrix::ChannelMatrix,
    condition::only,
    near_miss::near_misses,
    who::Person,
};
use crate::{
    Class, Classification, Document, Effect, Fault, Grant, GroupName, ImplicitRole, Inherit, Member, Name, Path,
    Permissions, Place, Policy, Principal, Quoted, Segment, Subject,
    policy::{Position, Rule},
    text::keywords,
};

/// How many warnings of one code are listed.
const PER_CODE: usize = 100;

keywords! {
    /// The kind of a warning. The words are stable.
    #[non_exhaustive]
    pub enum WarningCode as "warning" {
        /// A session without a user can write.
        AnonymousWrite = "anonymous_write",
        /// Other grants already have the whole effect of this one.
        RedundantGrant = "redundant_grant",
        /// A grant allows and denies nothing.
        EmptyGrant = "empty_grant",
        /// All that a grant allows is denied.
        AlwaysDenied = "always_denied",
        /// A grant is at a path that a `declared_only` namespace does not have, or a restriction is at a path that
        /// looks misspelt.
        UnknownPath = "unknown_path",
        /// A grant is to a role that has no members.
        EmptyRole = "empty_role",
        /// A grant is made in a security group that no node declares.
        UnusedSecurityGroup = "unused_security_group",
        /// A node declares a security group that has no grants.
        UngrantedSecurityGroup = "ungranted_security_group",
        /// Nobody can verify a write to a VerifiedWrite node.
        NoVerifier = "no_verifier",
        /// Nobody can hold a required level.
        UnreachableLevel = "unreachable_level",
        /// The directory does not know a group. The caller of [`named_groups`] reports this.
        UnknownGroup = "unknown_group",
        /// The directory was not asked about every group. The caller of [`named_groups`] reports this.
        GroupsUnchecked = "groups_unchecked",
        /// No account has a user's name as its own. Only the service, which can ask the directory, reports this.
        UnknownUser = "unknown_user",
    }
}

/// One thing that looks like a mistake. Its place is written as text, such as `grants[3].at`.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Warning {
    /// Its kind.
    pub code: WarningCode,
    /// Where it is.
    #[serde(serialize_with = "place_as_text")]
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub place: Place,
    /// What is wrong.
    pub message: String,
}

fn place_as_text<S: serde::Serializer>(place: &Place, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(place)
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} [{}]", self.place, self.message, self.code)
    }
}

/// A document's warnings.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Warnings {
    /// The first hundred of each code, by place.
    pub listed: Vec<Warning>,
    /// How many more there are.
    pub omitted: usize,
}

/// Every group that a role or a grant names, once, with the first place that does.
pub fn named_groups(document: &Document) -> Vec<(&GroupName, Place)> {
    let members = document.roles.iter().enumerate().flat_map(|(row, role)| {
        role.members.iter().enumerate().filter_map(move |(index, member)| match member {
            Member::Subject(subject) => Some((subject, row, Some(index))),
            Member::Application(_) => None,
        })
    });
    let grants = document.grants.iter().enumerate().filter_map(|(row, grant)| Some((grant.to.as_ref()?, row, None)));
    let mut seen = HashSet::default();
    let groups = members.chain(grants).filter_map(|(subject, row, member)| match (subject, member) {
        (Subject::Group(name), _) if !seen.insert(name) => None,
        (Subject::Group(name), Some(index)) => Some((name, Place::row("roles", row).key("members").index(index))),
        (Subject::Group(name), None) => Some((name, Place::row("grants", row).key("to"))),
        _ => None,
    });
    groups.collect()
}

/// What looks like a mistake in `document`, from which `policy` was compiled.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// let document = Document { grants: [document.grants.clone(), document.grants].concat(), ..document };
/// let warnings = review::warnings(&document, &Policy::compile(&document)?);
/// assert_eq!(warnings.listed[0].code, review::WarningCode::RedundantGrant);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn warnings(document: &Document, policy: &Policy) -> Warnings {
    let holdable_roles = document.roles.iter().filter(|role| !role.members.is_empty()).map(|role| role.name.clone());
    let mut check = Check {
        document,
        policy,
        comparison: &Comparison::new(None, policy),
        holdable_roles: holdable_roles.chain(ImplicitRole::ALL.iter().map(|role| role.name())).collect(),
        counts: HashMap::default(),
        found: Warnings::default(),
    };
    // A grant that is known never to apply gets that warning instead, with the same suggestion.
    let mut near_misses: BTreeMap<_, _> = near_misses(document).into_iter().map(|it| (it.place.clone(), it)).collect();
    check.grants(&mut near_misses);
    for (place, fault) in near_misses {
        check.warn(WarningCode::UnknownPath, place, suggesting(fault.message, fault.suggestion));
    }
    check.nodes();
    check.anonymous_writes();
    check.found.listed.sort_by(|a, b| (&a.place, a.code).cmp(&(&b.place, b.code)));
    check.found
}

fn suggesting(message: String, suggestion: Option<String>) -> String {
    Fault::new(Place::default(), message).suggesting(suggestion).to_string()
}

struct Check<'a> {
    document: &'a Document,
    policy: &'a Policy,
    comparison: &'a Comparison<'a>,
    /// The roles that somebody can hold.
    holdable_roles: HashSet<Name>,
    counts: HashMap<WarningCode, usize>,
    found: Warnings,
}

impl Check<'_> {
    fn warn(&mut self, code: WarningCode, place: Place, message: String) {
        let count = self.counts.entry(code).or_default();
        *count += 1;
        if *count > PER_CODE {
            self.found.omitted += 1;
        } else {
            self.found.listed.push(Warning { code, place, message });
        }
    }

    fn grants(&mut self, near_misses: &mut BTreeMap<Place, Fault>) {
        let (document, policy) = (self.document, self.policy);
        let declared: HashSet<&Name> = document.nodes.iter().filter_map(|node| node.security_group.as_ref()).collect();
        let [anyone, any_user] =
            [ImplicitRole::Anonymous, ImplicitRole::AuthenticatedUser].map(|role| policy.subject_number(&role.into()));
        let mut earlier: HashMap<_, [Permissions; 2]> = HashMap::default();
        for (row, grant) in document.grants.iter().enumerate() {
            let here = || Place::row("grants", row);
            let node = grant.at.as_ref().and_then(|at| policy.node_at(at));
            if let Some(at) =
                grant.at.as_ref().filter(|at| !at.is_root() && policy.locate(&(*at).clone().into()).is_none())
            {
                let message =
                    format!("this grant never applies: {at} is not declared, and its namespace is declared_only");
                let suggestion = near_misses.remove(&here().key("at")).and_then(|fault| fault.suggestion);
                self.warn(WarningCode::UnknownPath, here().key("at"), suggesting(message, suggestion));
                continue;
            }
            if let Some(group) = grant.security_group.as_ref().filter(|group| !declared.contains(group)) {
                let message =
                    format!("this grant never applies: no node declares the security group {}", Quoted(group.as_str()));
                self.warn(WarningCode::UnusedSecurityGroup, here().key("security_group"), message);
                continue;
            }
            let Some((to, own)) = grant.to.as_ref().and_then(|to| Some((to, policy.subject_number(to)?))) else {
                continue;
            };
            let (allow, deny) = (grant.allow.unwrap_or_default(), grant.deny.unwrap_or_default().with_refinements());
            let before = earlier.entry((node, &grant.security_group, own)).or_default();
            let before = std::mem::replace(before, [before[0] | allow, before[1] | deny]);
            let wider = [anyone, any_user.filter(|_| !matches!(to, Subject::Role(_)))]
                .map(|wider| wider.filter(|wider| *wider != own));
            let [allowed, denied] = self.covered_elsewhere(grant, node, own, wider);
            let denied_here = Rule::find(self.rules_beside(grant, node), own).deny;
            if matches!(to, Subject::Role(name) if !self.holdable_roles.contains(name)) {
                self.warn(
                    WarningCode::EmptyRole,
                    here().key("to"),
                    format!("this grant never applies: {to} has no members"),
                );
            } else if (allow | deny).is_empty() {
                self.warn(WarningCode::EmptyGrant, here(), "this grant allows and denies nothing".into());
            } else if !allow.is_empty() && (denied | denied_here).contains(allow) {
                let message =
                    format!("{to} is denied there all that this grant allows ({allow}), and a deny always wins");
                self.warn(WarningCode::AlwaysDenied, here().key("allow"), message);
            } else if (allowed | before[0]).contains(allow) && (denied | before[1]).contains(deny) {
                let message = format!("this grant is redundant: others at or above it already say the same for {to}");
                self.warn(WarningCode::RedundantGrant, here(), message);
            }
        }
    }

    fn rules_beside(&self, grant: &Grant, node: Option<u32>) -> &[Rule] {
        let in_group = || grant.security_group.as_ref().map(|group| self.policy.rules_in(group));
        node.map(|node| self.policy.rules_at(node)).or_else(in_group).unwrap_or_default()
    }

    /// The allows and denies that already apply wherever `grant` does: inherited by its subject, or made to `wider`.
    fn covered_elsewhere(
        &self,
        grant: &Grant,
        node: Option<u32>,
        own: u32,
        wider: [Option<u32>; 2],
    ) -> [Permissions; 2] {
        let mut said = [Permissions::empty(); 2];
        let mut add = |rules: &[Rule], own: Option<u32>, allows: bool| {
            for rule in wider.into_iter().chain([own]).flatten().map(|subject| Rule::find(rules, subject)) {
                said[0] |= if allows { rule.allow } else { Permissions::empty() };
                said[1] |= rule.deny;
            }
        };
        add(self.rules_beside(grant, node), None, true);
        let Some(node) = node else {
            add(self.policy.rules_at(0), Some(own), false);
            return said;
        };
        let mut reaches = true;
        for at in self.policy.ancestry(node) {
            if at != node {
                add(self.policy.rules_at(at), Some(own), reaches);
            }
            let declared = self.policy.declared_at(at);
            declared.security_group.into_iter().for_each(|group| add(self.policy.rules_in(group), Some(own), false));
            reaches &= declared.inherit == Inherit::Parent;
        }
        said
    }

    fn nodes(&mut self) {
        let (document, policy) = (self.document, self.policy);
        let keys = |level: &Path| Vec::from_iter(level.segments().map(Segment::key).map(str::to_owned));
        let mut holdable: HashSet<Vec<String>> =
            ["public", "authenticated"].iter().map(|key| vec![key.to_string()]).collect();
        for role in document.roles.iter().filter(|role| !role.members.is_empty()) {
            let own = ["authenticated", "roles", role.name.key()].map(str::to_owned).to_vec();
            for level in role.levels.iter().map(keys).chain([own]) {
                holdable.extend((1..=level.len()).map(|depth| level[..depth].to_vec()));
            }
        }
        let (mut groups, mut verifiers) = (HashSet::default(), HashMap::default());
        for (row, node) in document.nodes.iter().enumerate() {
            let here = |key: &'static str| Place::row("nodes", row).key(key);
            if let Some(group) =
                node.security_group.as_ref().filter(|group| policy.rules_in(group).is_empty() && groups.insert(*group))
            {
                let message = format!("the security group {} has no grants", Quoted(group.as_str()));
                self.warn(WarningCode::UngrantedSecurityGroup, here("security_group"), message);
            }
            if node.classification == Some(Classification::VerifiedWrite)
                && !self.is_verifiable(&node.at, &mut verifiers)
            {
                let message = format!("nobody can verify a write to {}: allow someone VerifyWrite there", node.at);
                self.warn(WarningCode::NoVerifier, here("classification"), message);
            }
            let requirements =
                node.require.iter().flat_map(|require| [("read", &require.read), ("write", &require.write)]);
            for (class, requirement) in
                requirements.filter_map(|(class, requirement)| Some((class, requirement.as_ref()?)))
            {
                for (index, level) in requirement.levels().iter().enumerate() {
                    let keys = keys(level);
                    if !(holdable.contains(&keys)
                        || keys.len() <= 2 && keys.first().is_some_and(|key| key == "securityzones"))
                    {
                        let message = format!("nobody can hold the level {level}: no role with members gives it");
                        let place = here("require").key(class).key(requirement.word()).index(index);
                        self.warn(WarningCode::UnreachableLevel, place, message);
                    }
                }
            }
        }
    }

    /// Whether anyone can verify a write at `at`. `known` caches each subject's holders on every kind of channel.
    fn is_verifiable(&self, at: &Path, known: &mut HashMap<u32, Vec<Principal>>) -> bool {
        let (subjects, policy) = (&self.comparison.subjects, self.policy);
        let Some(node) = policy.node_at(at) else { return true };
        let (position, verify) =
            (Some(Position { node, exact: true }), matching(|ability| ability.part == Part::Verify));
        let holders = |subject: &u32| {
            let people = subjects.people(&[subjects.id(NEW, *subject)]).into_iter().map(|id| vec![id]).chain([vec![]]);
            let on_every_channel = |ids: Vec<u32>| {
                let (matrix, person) = (subjects.matrix_for(&ids), subjects.person(&ids));
                Vec::from_iter(matrix.channels.iter().rev().map(|channel| person.principal(policy, channel)))
            };
            people.flat_map(on_every_channel).collect()
        };
        let rules = policy.ancestry(node).flat_map(|node| policy.all_rules_at(node));
        rules.filter(|rule| rule.allow.contains(Permissions::VerifyWrite)).any(|rule| {
            let holders = known.entry(rule.subject).or_insert_with_key(holders);
            holders.iter().any(|who| subjects.evaluators[NEW].abilities(position, who, true) & verify != 0)
        })
    }

    /// Warns of writes that need no sign-in. Trusted applications are authenticated, so their channels are left out.
    fn anonymous_writes(&mut self) {
        let (document, policy, subjects) = (self.document, self.policy, &self.comparison.subjects);
        let writes = matching(|ability| ability.part == Part::Perform && ability.operation.class() == Class::Write);
        let matrix: Rc<ChannelMatrix> = Rc::new(subjects.matrix(&subjects.common).untrusted());
        let lines = self.comparison.access(&Person::default(), matrix, writes);
        let mut rows = HashMap::default();
        for (row, grant) in document.grants.iter().enumerate().filter(|_| !lines.is_empty()) {
            let preset = grant.preset.iter().flat_map(|preset| preset.grants());
            for (to, allow) in
                preset.chain(grant.to.clone().zip(grant.allow)).filter(|(to, _)| matches!(to, Subject::Role(_)))
            {
                let key = (Some(to), grant.at.as_ref().and_then(|at| policy.node_at(at)), grant.security_group.clone());
                rows.entry(key).or_insert_with(Vec::new).push((Place::row("grants", row), allow));
            }
        }
        for (row, node) in document
            .nodes
            .iter()
            .enumerate()
            .filter(|(_, node)| node.classification == Some(Classification::FreeAccess))
        {
            let place = Place::row("nodes", row).key("classification");
            rows.insert((None, policy.node_at(&node.at), None), vec![(place, Permissions::all())]);
        }
        let mut warned = HashSet::default();
        for line in &lines {
            for evidence in
                line.because.iter().filter(|evidence| matches!(evidence.effect, Effect::Allow | Effect::Classification))
            {
                let node = evidence
                    .at
                    .as_ref()
                    .filter(|_| evidence.security_group.is_none())
                    .and_then(|at| policy.node_at(at));
                let found =
                    rows.get(&(evidence.to.clone(), node, evidence.security_group.clone())).into_iter().flatten();
                for (place, allow) in found {
                    if evidence.permissions.is_none_or(|bits| bits.intersects(*allow)) && warned.insert(place) {
                        let (what, when) = (words(&line.abilities), only(&line.when));
                        let message = format!("anyone can write without signing in: {what} {}{when}", line.area);
                        self.warn(WarningCode::AnonymousWrite, place.clone(), message);
                    }
                }
            }
        }
    }
}
