//! One numbering for the subjects of two policies, with their roles and members.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, sync::LazyLock};

use foldhash::HashMap;

use super::{
    NEW, OLD, Positions, SIDES, Who,
    ability::Evaluator,
    channel_matrix::{Axes, ChannelMatrix},
    who::Person,
};
use crate::{Channel, Document, ImplicitRole, Name, Path, Policy, Principal, Role, Subject, policy::CompiledRole};

/// A subject of either policy. Groups and users are in the order of their names.
pub(super) type SubjectId = u32;

/// One session's principal on each side.
pub(super) type Pair = Rc<[Principal; 2]>;

/// The size of `cache`: the most channels, and the most subjects for each channel.
const CACHE_LIMITS: (usize, usize) = (32, 4096);

/// Used in place of a missing old policy. Every scope is unknown to it.
#[expect(clippy::expect_used, reason = "a document without rows has no faults")]
static EMPTY_POLICY: LazyLock<Policy> =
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
    pub(super) views: [Option<&'p CompiledRole>; 2],
    /// For a role: whether its members, conditions or levels differ.
    pub(super) redefined: bool,
    /// For a role: whether holding it may help to meet a requirement.
    pub(super) gives_levels: bool,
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
pub(super) struct SubjectIndex<'p> {
    pub(super) evaluators: [Evaluator<'p>; 2],
    entries: Vec<Entry<'p>>,
    ids: [Vec<SubjectId>; 2],
    /// The roles that need no user or group: the implicit ones, and those held through them or through an application.
    pub(super) common: Vec<SubjectId>,
    /// The roles for which `gives_levels` is true.
    pub(super) level_roles: Vec<SubjectId>,
    axes: Axes<'p>,
    matrices: RefCell<HashMap<Vec<SubjectId>, Rc<ChannelMatrix>>>,
    /// By channel and subject: the principals of a user with only that subject, or with none.
    cache: RefCell<HashMap<Channel, HashMap<Option<SubjectId>, Pair>>>,
}

impl<'p> SubjectIndex<'p> {
    pub(super) fn new(old: Option<&'p Policy>, new: &'p Policy) -> Self {
        let policies = [old.unwrap_or(&EMPTY_POLICY), new];
        let only_old = policies[OLD].subject_list().iter().filter(|subject| new.subject_number(subject).is_none());
        let mut subjects: Vec<&Subject> = new.subject_list().iter().chain(only_old).collect();
        subjects.sort_by_cached_key(|subject| subject.to_string().to_lowercase());
        let mut ids = policies.map(|policy| vec![0; policy.subject_list().len()]);
        let mut entries = Vec::new();
        for (id, subject) in (0..).zip(subjects) {
            let numbers = policies.map(|policy| policy.subject_number(subject));
            SIDES.into_iter().for_each(|side| numbers[side].into_iter().for_each(|at| ids[side][at as usize] = id));
            let (roles, members, views) = Default::default();
            entries.push(Entry { subject, numbers, roles, members, views, redefined: false, gives_levels: false });
        }
        for side in SIDES {
            for role in policies[side].compiled_roles() {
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
                    |role: &CompiledRole| BTreeSet::from_iter(role.members.iter().map(|at| ids[side][*at as usize]));
                entry.views[side].map(|role| (members(role), &role.applications, &role.source))
            });
            entry.redefined = before != after;
            let named = |role: &Role| required_roles.contains(&None) || required_roles.contains(&Some(role.name.key()));
            let views = || entry.views.iter().flatten();
            entry.gives_levels =
                has_levels && views().any(|role| !role.source.levels.is_empty() || named(&role.source));
            if entry.is_implicit() || views().any(|role| !role.applications.is_empty()) {
                common.push(id);
                common.extend(&entry.roles);
            }
        }
        let level_roles = (0..).zip(&entries).filter(|(_, entry)| entry.gives_levels).map(|(id, _)| id).collect();
        let evaluators = policies.map(|policy| Evaluator::new(policy, has_levels));
        Self {
            evaluators,
            entries,
            ids,
            common: sorted(common),
            level_roles,
            axes,
            matrices: RefCell::default(),
            cache: RefCell::default(),
        }
    }

    pub(super) fn policy(&self, side: usize) -> &'p Policy {
        self.evaluators[side].policy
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
        Person::with_subjects(ids.iter().map(|id| self.entry(*id).subject))
    }

    pub(super) fn principals(&self, person: &Person, channel: &Channel) -> [Principal; 2] {
        SIDES.map(|side| person.principal(self.policy(side), channel))
    }

    /// The principals of a user with exactly these subjects. Those of a single subject are needed often, so are cached.
    pub(super) fn principals_of(&self, ids: &[SubjectId], channel: &Channel) -> Pair {
        let (derive, mut cache) = (|| Rc::new(self.principals(&self.person(ids), channel)), self.cache.borrow_mut());
        if cache.len() < CACHE_LIMITS.0 && !cache.contains_key(channel) {
            cache.insert(channel.clone(), HashMap::default());
        }
        match cache.get_mut(channel).filter(|kept| ids.len() <= 1 && kept.len() < CACHE_LIMITS.1) {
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

    /// These subjects, and the roles that list them as members.
    pub(super) fn with_roles(&self, ids: &[SubjectId]) -> Vec<SubjectId> {
        sorted(ids.iter().flat_map(|id| self.entry(*id).roles.iter().chain([id])).copied().collect())
    }

    /// The groups and users among these subjects and among their members.
    pub(super) fn people(&self, ids: &[SubjectId]) -> Vec<SubjectId> {
        let all = ids.iter().flat_map(|id| self.entry(*id).members.iter().chain([id]));
        sorted(all.copied().filter(|id| !self.entry(*id).is_role()).collect())
    }

    /// Every subject that can affect a decision at these positions.
    pub(super) fn involved(&self, positions: Positions, browsing: bool) -> Vec<SubjectId> {
        let mut ids = Vec::new();
        for (side, position) in SIDES.into_iter().filter_map(|side| Some((side, positions[side]?))) {
            let policy = self.policy(side);
            let rules = policy.ancestry(position.node).flat_map(|node| policy.all_rules_at(node));
            ids.extend(rules.map(|rule| self.id(side, rule.subject)));
            if browsing && position.exact {
                ids.extend(policy.ancestor_browsers(position.node).map(|number| self.id(side, number)));
            }
            if policy.ancestry(position.node).any(|node| policy.declared_at(node).require != [None; 2]) {
                ids.extend(&self.level_roles);
            }
        }
        sorted(ids)
    }

    /// One channel of each kind that the roles among these subjects distinguish.
    pub(super) fn matrix(&self, ids: &[SubjectId]) -> Rc<ChannelMatrix> {
        let views = |id: &SubjectId| self.entry(*id).views.into_iter().flatten();
        let conditional = |role: &CompiledRole| {
            let Role { applications, exclude_applications, endpoints, exclude_endpoints, zones, .. } = &role.source;
            let lists = [applications, exclude_applications, endpoints, exclude_endpoints];
            !role.applications.is_empty() || zones.is_some() || lists.iter().any(|list| list.is_some())
        };
        let roles = sorted(ids.iter().copied().filter(|id| views(id).any(conditional)).collect());
        let build =
            |roles: &Vec<_>| Rc::new(ChannelMatrix::new(&self.axes, &Vec::from_iter(roles.iter().flat_map(views))));
        self.matrices.borrow_mut().entry(roles).or_insert_with_key(build).clone()
    }

    /// One channel of each kind that matters for a person with these groups and this user.
    pub(super) fn matrix_for(&self, people: &[SubjectId]) -> Rc<ChannelMatrix> {
        self.matrix(&[self.with_roles(people), self.common.clone()].concat())
    }

    /// Whether a role gives different levels in the two policies.
    pub(super) fn levels_differ(&self, role: SubjectId) -> bool {
        let levels: [Option<&Vec<Path>>; 2] = self.entry(role).views.map(|role| Some(&role?.source.levels));
        levels[OLD] != levels[NEW]
    }
}

pub(super) fn sorted(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}
