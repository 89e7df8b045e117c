//! Compares two policies by the decisions that they give.

use std::{rc::Rc, sync::Arc};

use foldhash::HashMap;

use super::{
    AddressChange, Change, Direction, NEW, OLD, Plan, Positions, SIDES, Who,
    ability::list,
    channel_matrix::ChannelMatrix,
    combination::Search,
    condition::sole_application,
    diff::{Finding, at_point, diff},
    merged_tree::{MergedId, MergedTree},
    person_view::{Baseline, PersonView},
    subject_index::{SubjectId, SubjectIndex},
    who::{Person, roles_in},
};
use crate::{Channel, Group, Name, Policy, Scope, fold, policy::Position};

/// A line lists the roles that matter in its first areas, up to this many.
const EXPLAINED_AREAS: usize = 2;

/// The cache of sessions' losses is cleared when it holds more areas than this.
const MAX_CACHED_AREAS: usize = 100_000;

/// Who gains and who loses what, where, if `new` replaces `old`.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let without_grants = Policy::compile(&Document { grants: vec![], ..document })?;
/// let change = &review::plan(Some(&policy), &without_grants).changes[0];
/// assert_eq!((&change.who, change.direction), (&review::Who::Everyone, review::Direction::Loses));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn plan(old: Option<&Policy>, new: &Policy) -> Plan {
    Comparison::new(old, new).plan()
}

/// Two policies prepared for comparison. Build it once, and use it on one thread for a plan and for all sessions.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let without_grants = Policy::compile(&Document { grants: vec![], ..document })?;
/// let mut comparison = review::Comparison::new(Some(&policy), &without_grants);
/// let lost = comparison.losses(None, &[], &Channel::default()).unwrap();
/// assert_eq!(lost.changes[0].areas[0].to_string(), "at uns/kettle and below");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Comparison<'p> {
    pub(super) subjects: SubjectIndex<'p>,
    pub(super) tree: MergedTree<'p>,
    has_old: bool,
    /// The ids that refer to a different node than before, with their position on each side.
    moved: Vec<(&'p str, Positions)>,
    /// A cache of losses, keyed by a session's principals on both sides.
    losses: HashMap<Vec<u32>, Arc<Plan>>,
    cached_areas: usize,
}

impl<'p> Comparison<'p> {
    /// Prepares to compare `old` with `new`. Without `old`, everything that `new` allows counts as gained.
    pub fn new(old: Option<&'p Policy>, new: &'p Policy) -> Self {
        let subjects = SubjectIndex::new(old, new);
        let tree = MergedTree::new(&subjects);
        let moved = if old.is_some() { moved_ids(&subjects, &tree) } else { Vec::new() };
        Self { subjects, tree, has_old: old.is_some(), moved, losses: HashMap::default(), cached_areas: 0 }
    }

    /// Who gains and who loses what, where.
    pub fn plan(&self) -> Plan {
        let (subjects, tree, mut plan) = (&self.subjects, &self.tree, Plan::default());
        let everyone = Vec::from_iter((0..subjects.len()).filter(|id| !subjects.entry(*id).is_role()));
        each_person(subjects, &everyone, |who, own, person, baseline| {
            let held = [own, &subjects.common].concat();
            let bounds = if own.is_empty() { vec![0] } else { tree.relevant_subtrees(subjects, own.iter().copied()) };
            let changed_roles = Vec::from_iter(held.iter().copied().filter(|id| subjects.entry(*id).redefined));
            if !tree.affected(subjects, &bounds, &held, &changed_roles).is_empty() {
                let view = PersonView::new(subjects, subjects.matrix(&held), person, baseline);
                plan.incomplete |= !view.matrix.complete;
                plan.changes.extend(
                    diff(subjects, tree, &view, &bounds).iter().map(|found| self.change(&who, &view, found, None)),
                );
            }
        });
        plan.changes.sort_by_key(|change| change.direction);
        let mut search = Search::new(subjects);
        plan.combinations = search.find_all(tree);
        plan.addresses = self.cluster_and_kind_changes();
        for &(id, positions) in &self.moved {
            let (involved, moves) = (subjects.involved(positions, true), positions.iter().all(Option::is_some));
            let (mut changes, mut differs) = (Vec::new(), false);
            each_person(subjects, &subjects.people(&involved), |who, own, person, baseline| {
                if moves || !differs {
                    let view =
                        PersonView::new(subjects, subjects.matrix(&[own, &subjects.common].concat()), person, baseline);
                    let found = at_point(view.deltas(subjects, positions));
                    differs |= !found.is_empty();
                    changes.extend(
                        found
                            .iter()
                            .filter(|_| moves)
                            .map(|found| self.change(&who, &view, found, Some((id, positions)))),
                    );
                }
            });
            if differs || search.finds_any(positions) {
                plan.addresses.push(self.id_change(id, changes));
            }
        }
        plan.incomplete |= search.incomplete;
        plan
    }

    /// Exactly what one session would lose, or `None`. Sessions that hold the same subjects share one answer.
    ///
    /// Its lines are about [`Who::SignedIn`] or [`Who::Anonymous`], which here mean this session.
    pub fn losses(&mut self, user: Option<&Name>, groups: &[Group], channel: &Channel) -> Option<Arc<Plan>> {
        let mut key = vec![u32::from(user.is_some())];
        SIDES
            .iter()
            .for_each(|side| self.subjects.policy(*side).principal(user, groups, channel).fingerprint(&mut key));
        let lost = self.losses.get(&key).cloned().unwrap_or_else(|| {
            let person = Person { user: user.cloned(), groups: groups.to_vec() };
            let lost = Arc::new(self.lost_by(&person, channel));
            if self.cached_areas > MAX_CACHED_AREAS {
                (self.losses, self.cached_areas) = Default::default();
            }
            let areas = lost.changes.iter().flat_map(|change| &change.areas);
            self.cached_areas += areas.map(|area| 1 + area.except.len()).sum::<usize>() + lost.addresses.len();
            self.losses.insert(key, lost.clone());
            lost
        });
        lost.has_effect().then_some(lost)
    }

    fn lost_by(&self, person: &Person, channel: &Channel) -> Plan {
        let who = if person.user.is_some() { Who::SignedIn } else { Who::Anonymous };
        let view = PersonView::new(&self.subjects, Rc::new(ChannelMatrix::single(channel)), person, Baseline::None);
        let lost = |found: Vec<Finding>, id| {
            Vec::from_iter(
                found.iter().filter(|found| found.side == OLD).map(|found| self.change(&who, &view, found, id)),
            )
        };
        let mut plan = Plan { changes: lost(diff(&self.subjects, &self.tree, &view, &[0]), None), ..Plan::default() };
        for &(id, positions) in self.moved.iter().filter(|(_, positions)| positions[OLD].is_some()) {
            let changes = lost(at_point(view.deltas(&self.subjects, positions)), Some((id, positions)));
            plan.addresses.extend((!changes.is_empty()).then(|| self.id_change(id, changes)));
        }
        plan
    }

    fn change(&self, who: &Who, view: &PersonView<'_>, found: &Finding, id: Option<(&str, Positions)>) -> Change {
        let principals = view.example(&found.variants);
        let explain = |side: usize, index: usize| {
            let region = found.regions.get(index)?;
            let by_path = || (self.tree.path(region.merged).into(), region.positions(&self.tree));
            let (scope, positions) = id.map_or_else(by_path, |(id, positions)| (Scope::by_id(id), positions));
            Some(self.subjects.evaluators[side].evidence(positions[side], &scope, &principals[side], found.abilities))
        };
        let because = explain(NEW, 0).unwrap_or_default();
        let has_roles = view.held.iter().any(|id| self.subjects.entry(*id).views.iter().any(Option::is_some));
        let giving = (0..EXPLAINED_AREAS).filter(|_| has_roles).filter_map(|index| explain(found.side, index));
        let when = view.describe(&found.variants);
        let application = sole_application(&when).filter(|_| *who == Who::Everyone);
        Change {
            who: application.map_or_else(|| who.clone(), |uri| Who::Application(uri.clone())),
            roles: roles_in(giving.flatten().collect::<Vec<_>>().iter().chain(&because)),
            direction: Direction::of(found.side),
            abilities: list(found.abilities),
            areas: found.regions.iter().filter(|_| id.is_none()).map(|region| region.area(&self.tree)).collect(),
            when,
            because,
        }
    }

    fn id_change(&self, id: &str, changes: Vec<Change>) -> AddressChange {
        let [from, to] = SIDES.map(|side| self.subjects.policy(side).path_of(id));
        AddressChange::Id { id: id.to_owned(), from, to, changes }
    }

    fn cluster_and_kind_changes(&self) -> Vec<AddressChange> {
        let [old, new] = SIDES.map(|side| self.subjects.policy(side));
        let cluster = (self.has_old && old.cluster() != new.cluster())
            .then(|| AddressChange::Cluster { from: old.cluster().clone(), to: new.cluster().clone() });
        let kinds = new.namespaces().iter().filter_map(|namespace| {
            let from = old.namespace(old.child(0, &fold(namespace.name.as_str()))?)?.kind;
            (from != namespace.kind).then(|| AddressChange::Namespace {
                name: namespace.name.clone(),
                from,
                to: namespace.kind,
            })
        });
        cluster.into_iter().chain(kinds).collect()
    }
}

/// Calls `visit` for everyone, anonymous sessions, signed-in users and each of `people`, with their own subjects.
pub(super) fn each_person(
    subjects: &SubjectIndex<'_>,
    people: &[SubjectId],
    mut visit: impl FnMut(Who, &[SubjectId], &Person, Baseline<'_>),
) {
    let (anonymous, signed_in) = (Person::default(), subjects.person(&[]));
    visit(Who::Everyone, &[], &signed_in, Baseline::SharedWith(&anonymous));
    visit(Who::Anonymous, &[], &anonymous, Baseline::Unlike(&signed_in));
    visit(Who::SignedIn, &[], &signed_in, Baseline::Unlike(&anonymous));
    for (id, who) in people.iter().filter_map(|id| Some((*id, subjects.entry(*id).who()?))) {
        visit(who, &subjects.with_roles(&[id]), &subjects.person(&[id]), Baseline::Unlike(&signed_in));
    }
}

fn moved_ids<'p>(subjects: &SubjectIndex<'p>, tree: &MergedTree<'p>) -> Vec<(&'p str, Positions)> {
    let [old, new] = SIDES.map(|side| subjects.policy(side));
    // For each node of the new policy: a merged node that pairs it with a node of the old one.
    let mut paired: Vec<MergedId> = vec![0; new.node_count() as usize];
    for (id, merged) in (0..).zip(&tree.nodes) {
        if let [Some(_), Some(node)] = merged.nodes {
            paired[node as usize] = id;
        }
    }
    let kept = new.node_ids().map(|(id, node)| (id, [old.node_of(id), Some(node)]));
    let removed = old.node_ids().filter(|(id, _)| new.node_of(id).is_none()).map(|(id, node)| (id, [Some(node), None]));
    let stays =
        |nodes: &[Option<u32>; 2]| nodes[NEW].is_some_and(|node| tree.node(paired[node as usize]).nodes == *nodes);
    let positions = |nodes: [Option<u32>; 2]| nodes.map(|node| Some(Position { node: node?, exact: true }));
    let mut moved: Vec<_> =
        kept.chain(removed).filter(|(_, nodes)| !stays(nodes)).map(|(id, nodes)| (id, positions(nodes))).collect();
    moved.sort_unstable_by_key(|(id, _)| *id);
    moved
}
