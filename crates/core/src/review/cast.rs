//! The subjects and roles of two policies under one numbering.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, sync::LazyLock};

use foldhash::HashMap;

use super::{
    NEW, OLD, SIDES, Who,
    ability::Oracle,
    grid::{Axes, Grid},
    who::Person,
};
use crate::{
    Channel, Document, ImplicitRole, Name, Path, Policy, Principal, Role, Subject,
    policy::{RoleView, Spot},
};

/// A subject of either policy. Groups and users are in the order of their names.
pub(super) type SubjectId = u32;

/// What one session holds on each side.
pub(super) type Pair = Rc<[Principal; 2]>;

/// Bounds the memory of `loners`: so many channels, with so many subjects each.
const LONERS: (usize, usize) = (32, 4096);

/// What stands for an absent policy: it knows no scope.
#[expect(clippy::expect_used, reason = "a document without rows has no faults")]
static NOTHING: LazyLock<Policy> =
    LazyLock::new(|| Policy::compile(&Document::new(Name::trusted("none"))).expect("an empty document compiles"));

#[derive(Debug)]
pub(super) struct Entry<'p> {
    pub(super) subject: &'p Subject,
    /// Its number in each policy.
    pub(super) numbers: [Option<u32>; 2],
    /// The roles that list it as a member on either side.
    pub(super) roles: Vec<SubjectId>,
    /// For a role: its members on either side.
    pub(super) members: Vec<SubjectId>,
    pub(super) views: [Option<RoleView<'p>>; 2],
    /// For a role: whether its members, conditions or levels differ.
    pub(super) redefined: bool,
    /// For a role: whether holding it may help to meet a requirement.
    pub(super) ranked: bool,
}

impl Entry<'_> {
    pub(super) fn who(&self) -> Option<Who> {
        match self.subject {
            Subject::Group(name) => Some(Who::Group(name.clone())),
            Subject::User(name) => Some(Who::User(name.clone())),
            Subject::Role(_) => None,
        }
    }

    pub(super) fn is_role(&self) -> bool {
        matches!(self.subject, Subject::Role(_))
    }

    pub(super) fn is_implicit(&self) -> bool {
        matches!(self.subject, Subject::Role(name) if ImplicitRole::from_word(name.key()).is_some())
    }

    pub(super) fn is_user(&self) -> bool {
        matches!(self.subject, Subject::User(_))
    }
}

#[derive(Debug)]
pub(super) struct Cast<'p> {
    pub(super) oracles: [Oracle<'p>; 2],
    entries: Vec<Entry<'p>>,
    ids: [Vec<SubjectId>; 2],
    /// The subjects that a session can hold without any group or name.
    pub(super) common: Vec<SubjectId>,
    pub(super) ranked: Vec<SubjectId>,
    axes: Axes<'p>,
    grids: RefCell<HashMap<Vec<SubjectId>, Rc<Grid>>>,
    /// By channel and subject: what a user holds who is that one subject, or none.
    loners: RefCell<HashMap<Channel, HashMap<Option<SubjectId>, Pair>>>,
}

impl<'p> Cast<'p> {
    pub(super) fn new(old: Option<&'p Policy>, new: &'p Policy) -> Self {
        let policies = [old.unwrap_or(&NOTHING), new];
        let only_old = policies[OLD].subject_list().iter().filter(|subject| new.subject_number(subject).is_none());
        let mut subjects: Vec<&Subject> = new.subject_list().iter().chain(only_old).collect();
        subjects.sort_by_cached_key(|subject| subject.to_string().to_lowercase());
        let mut ids = policies.map(|policy| vec![0; policy.subject_list().len()]);
        let mut entries = Vec::new();
        for (id, subject) in (0..).zip(subjects) {
            let numbers = policies.map(|policy| policy.subject_number(subject));
            SIDES.into_iter().for_each(|side| numbers[side].into_iter().for_each(|at| ids[side][at as usize] = id));
            let (roles, members, views) = Default::default();
            entries.push(Entry { subject, numbers, roles, members, views, redefined: false, ranked: false });
        }
        for side in SIDES {
            for role in policies[side].role_views() {
                let id = ids[side][role.subject as usize];
                entries[id as usize].views[side] = Some(role);
                for member in role.members.iter().map(|member| ids[side][*member as usize]) {
                    entries[id as usize].members.push(member);
                    entries[member as usize].roles.push(id);
                }
            }
        }

        let mut axes = Axes::default();
        // The role that each required level names; `None` where any role will do.
        let (mut has_levels, mut required_roles) = (false, BTreeSet::new());
        for declared in policies.iter().flat_map(|policy| (0..policy.node_count()).map(|at| policy.declared_at(at))) {
            axes.modes |= declared.restrictions.is_some();
            for level in declared.require.into_iter().flatten().flat_map(|requirement| requirement.levels()) {
                has_levels = true;
                let mut segments = level.segments();
                let [first, second, third] = [(); 3].map(|()| segments.next());
                match [first, second].map(|segment| segment.map(|segment| segment.key())) {
                    [Some("securityzones"), _] => axes.zones.extend(second.map(|zone| zone.as_str())),
                    [Some("authenticated"), Some("roles")] => _ = required_roles.insert(third.map(|role| role.key())),
                    _ => {}
                }
            }
        }
        let trusted = Subject::from(ImplicitRole::TrustedApplication);
        axes.trust = policies.iter().any(|policy| policy.subject_number(&trusted).is_some());

        let mut common = Vec::new();
        for (id, entry) in (0..).zip(&mut entries).filter(|(_, entry)| entry.is_role()) {
            let [before, after] = SIDES.map(|side| {
                let members =
                    |role: RoleView<'_>| BTreeSet::from_iter(role.members.iter().map(|at| ids[side][*at as usize]));
                entry.views[side].map(|role| (members(role), role.applications, role.terms))
            });
            entry.redefined = before != after;
            let named = |role: &Role| required_roles.contains(&None) || required_roles.contains(&Some(role.name.key()));
            let views = || entry.views.iter().flatten();
            entry.ranked = has_levels && views().any(|role| !role.terms.levels.is_empty() || named(role.terms));
            if entry.is_implicit() || views().any(|role| !role.applications.is_empty()) {
                common.push(id);
                common.extend(&entry.roles);
            }
        }
        let ranked = (0..).zip(&entries).filter(|(_, entry)| entry.ranked).map(|(id, _)| id).collect();
        let oracles = policies.map(|policy| Oracle::new(policy, has_levels));
        Self {
            oracles,
            entries,
            ids,
            common: sorted(common),
            ranked,
            axes,
            grids: RefCell::default(),
            loners: RefCell::default(),
        }
    }

    pub(super) fn policy(&self, side: usize) -> &'p Policy {
        self.oracles[side].policy
    }

    pub(super) fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    pub(super) fn entry(&self, id: SubjectId) -> &Entry<'p> {
        &self.entries[id as usize]
    }

    pub(super) fn id(&self, side: usize, number: u32) -> SubjectId {
        self.ids[side][number as usize]
    }

    pub(super) fn person(&self, ids: &[SubjectId]) -> Person {
        Person::being(ids.iter().map(|id| self.entry(*id).subject))
    }

    pub(super) fn principals(&self, person: &Person, channel: &Channel) -> [Principal; 2] {
        SIDES.map(|side| person.under(self.policy(side), channel))
    }

    /// What a user holds who is all of these. One subject alone is asked about at many sites, so that is kept.
    pub(super) fn principals_of(&self, ids: &[SubjectId], channel: &Channel) -> Pair {
        let (derive, mut loners) = (|| Rc::new(self.principals(&self.person(ids), channel)), self.loners.borrow_mut());
        if loners.len() < LONERS.0 && !loners.contains_key(channel) {
            loners.insert(channel.clone(), HashMap::default());
        }
        match loners.get_mut(channel).filter(|kept| ids.len() <= 1 && kept.len() < LONERS.1) {
            Some(kept) => kept.entry(ids.first().copied()).or_insert_with(derive).clone(),
            None => derive(),
        }
    }

    /// The user and groups of `person` that a policy names.
    pub(super) fn named(&self, person: &Person) -> Vec<SubjectId> {
        let groups = person.groups.iter().flat_map(|group| group.names()).cloned().map(Subject::Group);
        let find = |subject: Subject| {
            SIDES.into_iter().find_map(|side| Some(self.id(side, self.policy(side).subject_number(&subject)?)))
        };
        groups.chain(person.user.clone().map(Subject::User)).filter_map(find).collect()
    }

    /// These subjects, and the roles that they may lead to.
    pub(super) fn with_roles(&self, ids: &[SubjectId]) -> Vec<SubjectId> {
        sorted(ids.iter().flat_map(|id| self.entry(*id).roles.iter().chain([id])).copied().collect())
    }

    /// The groups and users among these subjects, or members of them.
    pub(super) fn people(&self, ids: &[SubjectId]) -> Vec<SubjectId> {
        let all = ids.iter().flat_map(|id| self.entry(*id).members.iter().chain([id]));
        sorted(all.copied().filter(|id| !self.entry(*id).is_role()).collect())
    }

    /// Every subject that has a bearing on a decision at these spots.
    pub(super) fn involved(&self, spots: [Option<Spot>; 2], browsing: bool) -> Vec<SubjectId> {
        let mut ids = Vec::new();
        for (side, spot) in SIDES.into_iter().filter_map(|side| Some((side, spots[side]?))) {
            let policy = self.policy(side);
            let rules = policy.ancestry(spot.node).flat_map(|node| policy.all_rules_at(node));
            ids.extend(rules.map(|rule| self.id(side, rule.subject)));
            if browsing && spot.exact {
                ids.extend(policy.guided_through(spot.node).map(|number| self.id(side, number)));
            }
            if policy.ancestry(spot.node).any(|node| policy.declared_at(node).require != [None; 2]) {
                ids.extend(&self.ranked);
            }
        }
        sorted(ids)
    }

    /// The channels that these subjects can tell apart.
    pub(super) fn grid(&self, ids: &[SubjectId]) -> Rc<Grid> {
        let views = |id: &SubjectId| self.entry(*id).views.into_iter().flatten();
        let conditional = |role: RoleView<'_>| {
            let Role { applications, exclude_applications, endpoints, exclude_endpoints, zones, .. } = role.terms;
            let lists = [applications, exclude_applications, endpoints, exclude_endpoints];
            !role.applications.is_empty() || zones.is_some() || lists.iter().any(|list| list.is_some())
        };
        let roles = sorted(ids.iter().copied().filter(|id| views(id).any(conditional)).collect());
        let build = |roles: &Vec<_>| Rc::new(Grid::new(&self.axes, &Vec::from_iter(roles.iter().flat_map(views))));
        self.grids.borrow_mut().entry(roles).or_insert_with_key(build).clone()
    }

    /// The channels that a person who is these groups and users can tell apart.
    pub(super) fn grid_for(&self, people: &[SubjectId]) -> Rc<Grid> {
        self.grid(&[self.with_roles(people), self.common.clone()].concat())
    }

    /// Whether a role gives other levels than it did.
    pub(super) fn levels_differ(&self, role: SubjectId) -> bool {
        let levels: [Option<&Vec<Path>>; 2] = self.entry(role).views.map(|role| Some(&role?.terms.levels));
        levels[OLD] != levels[NEW]
    }
}

pub(super) fn sorted(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}
