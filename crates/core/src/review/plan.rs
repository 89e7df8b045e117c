//! Compares two policies by effect.

use std::{rc::Rc, sync::Arc};

use foldhash::HashMap;

use super::{
    AddressChange, Change, Direction, NEW, OLD, Plan, SIDES, Who,
    ability::list,
    cast::{Cast, SubjectId},
    combination::Search,
    condition::sole_application,
    grid::Grid,
    overlay::{Overlay, SiteId},
    survey::{Finding, at_point, survey},
    viewpoint::{Foil, Viewpoint},
    who::{Person, roles_in},
};
use crate::{Channel, Group, Name, Policy, Scope, fold, policy::Spot};

/// A line's roles are read from this many of its areas.
const EXPLAINED_AREAS: usize = 2;

/// The answers kept for sessions hold at most about this many areas.
const KEPT_AREAS: usize = 100_000;

/// Who gains and who loses what, where, if `new` replaces `old`.
pub fn plan(old: Option<&Policy>, new: &Policy) -> Plan {
    Comparison::new(old, new).plan()
}

/// Two policies side by side. Build it once for a plan and all the sessions that it may touch, on one thread.
#[derive(Debug)]
pub struct Comparison<'p> {
    pub(super) cast: Cast<'p>,
    pub(super) overlay: Overlay<'p>,
    has_old: bool,
    /// The ids that name another node than they did, and their node on each side.
    moved: Vec<(&'p str, [Option<Spot>; 2])>,
    /// By what a session holds on both sides.
    losses: HashMap<Vec<u32>, Arc<Plan>>,
    kept_areas: usize,
}

impl<'p> Comparison<'p> {
    /// Lays `new` over `old`. With no `old`, all that `new` allows is gained.
    pub fn new(old: Option<&'p Policy>, new: &'p Policy) -> Self {
        let cast = Cast::new(old, new);
        let overlay = Overlay::new(&cast);
        let moved = if old.is_some() { moved_ids(&cast, &overlay) } else { Vec::new() };
        Self { cast, overlay, has_old: old.is_some(), moved, losses: HashMap::default(), kept_areas: 0 }
    }

    /// Who gains and who loses what, where.
    pub fn plan(&self) -> Plan {
        let (cast, overlay, mut plan) = (&self.cast, &self.overlay, Plan::default());
        let everyone = Vec::from_iter((0..cast.len()).filter(|id| !cast.entry(*id).is_role()));
        each_person(cast, &everyone, |who, own, person, foil| {
            let held = [own, &cast.common].concat();
            let bounds = if own.is_empty() { vec![0] } else { overlay.sway(cast, own.iter().copied()) };
            let shifted = Vec::from_iter(held.iter().copied().filter(|id| cast.entry(*id).redefined));
            if !overlay.affected(cast, &bounds, &held, &shifted).is_empty() {
                let view = Viewpoint::new(cast, cast.grid(&held), person, foil);
                plan.incomplete |= !view.grid.complete;
                plan.changes.extend(
                    survey(cast, overlay, &view, &bounds).iter().map(|found| self.change(&who, &view, found, None)),
                );
            }
        });
        plan.changes.sort_by_key(|change| change.direction);
        let mut search = Search::new(cast);
        plan.combinations = search.everywhere(overlay);
        plan.addresses = self.renamings();
        for &(id, spots) in &self.moved {
            let (involved, moves) = (cast.involved(spots, true), spots.iter().all(Option::is_some));
            let (mut changes, mut differs) = (Vec::new(), false);
            each_person(cast, &cast.people(&involved), |who, own, person, foil| {
                if moves || !differs {
                    let view = Viewpoint::new(cast, cast.grid(&[own, &cast.common].concat()), person, foil);
                    let found = at_point(view.deltas(cast, spots));
                    differs |= !found.is_empty();
                    changes.extend(
                        found.iter().filter(|_| moves).map(|found| self.change(&who, &view, found, Some((id, spots)))),
                    );
                }
            });
            if differs || search.finds_any(spots) {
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
        SIDES.iter().for_each(|side| self.cast.policy(*side).principal(user, groups, channel).fingerprint(&mut key));
        let lost = self.losses.get(&key).cloned().unwrap_or_else(|| {
            let person = Person { user: user.cloned(), groups: groups.to_vec() };
            let lost = Arc::new(self.lost_by(&person, channel));
            if self.kept_areas > KEPT_AREAS {
                (self.losses, self.kept_areas) = Default::default();
            }
            let areas = lost.changes.iter().flat_map(|change| &change.areas);
            self.kept_areas += areas.map(|area| 1 + area.except.len()).sum::<usize>() + lost.addresses.len();
            self.losses.insert(key, lost.clone());
            lost
        });
        lost.has_effect().then_some(lost)
    }

    fn lost_by(&self, person: &Person, channel: &Channel) -> Plan {
        let who = if person.user.is_some() { Who::SignedIn } else { Who::Anonymous };
        let view = Viewpoint::new(&self.cast, Rc::new(Grid::single(channel)), person, Foil::None);
        let lost = |found: Vec<Finding>, id| {
            Vec::from_iter(
                found.iter().filter(|found| found.side == OLD).map(|found| self.change(&who, &view, found, id)),
            )
        };
        let mut plan = Plan { changes: lost(survey(&self.cast, &self.overlay, &view, &[0]), None), ..Plan::default() };
        for &(id, spots) in self.moved.iter().filter(|(_, spots)| spots[OLD].is_some()) {
            let changes = lost(at_point(view.deltas(&self.cast, spots)), Some((id, spots)));
            plan.addresses.extend((!changes.is_empty()).then(|| self.id_change(id, changes)));
        }
        plan
    }

    fn change(
        &self,
        who: &Who,
        view: &Viewpoint<'_>,
        found: &Finding,
        id: Option<(&str, [Option<Spot>; 2])>,
    ) -> Change {
        let principals = view.example(&found.variants);
        let explain = |side: usize, index: usize| {
            let patch = found.patches.get(index)?;
            let by_path = || (self.overlay.path(patch.site).into(), patch.spots(&self.overlay));
            let (scope, spots) = id.map_or_else(by_path, |(id, spots)| (Scope::by_id(id), spots));
            Some(self.cast.oracles[side].evidence(spots[side], &scope, &principals[side], found.abilities))
        };
        let because = explain(NEW, 0).unwrap_or_default();
        let has_roles = view.held.iter().any(|id| self.cast.entry(*id).views.iter().any(Option::is_some));
        let giving = (0..EXPLAINED_AREAS).filter(|_| has_roles).filter_map(|index| explain(found.side, index));
        let when = view.describe(&found.variants);
        let application = sole_application(&when).filter(|_| *who == Who::Everyone);
        Change {
            who: application.map_or_else(|| who.clone(), |uri| Who::Application(uri.clone())),
            roles: roles_in(giving.flatten().collect::<Vec<_>>().iter().chain(&because)),
            direction: Direction::of(found.side),
            abilities: list(found.abilities),
            areas: found.patches.iter().filter(|_| id.is_none()).map(|patch| patch.area(&self.overlay)).collect(),
            when,
            because,
        }
    }

    fn id_change(&self, id: &str, changes: Vec<Change>) -> AddressChange {
        let [from, to] = SIDES.map(|side| self.cast.policy(side).path_of(id));
        AddressChange::Id { id: id.to_owned(), from, to, changes }
    }

    fn renamings(&self) -> Vec<AddressChange> {
        let [old, new] = SIDES.map(|side| self.cast.policy(side));
        let cluster = (self.has_old && old.cluster() != new.cluster())
            .then(|| AddressChange::Cluster { from: old.cluster().clone(), to: new.cluster().clone() });
        let kinds = new.namespaces().iter().filter_map(|namespace| {
            let from = old.namespace_at(old.child(0, &fold(namespace.name.as_str()))?)?.kind;
            (from != namespace.kind).then(|| AddressChange::Namespace {
                name: namespace.name.clone(),
                from,
                to: namespace.kind,
            })
        });
        cluster.into_iter().chain(kinds).collect()
    }
}

/// Calls `visit` for everyone, the anonymous, the signed-in and each of `people`, with the subjects that are theirs.
pub(super) fn each_person(
    cast: &Cast<'_>,
    people: &[SubjectId],
    mut visit: impl FnMut(Who, &[SubjectId], &Person, Foil<'_>),
) {
    let (anonymous, signed_in) = (Person::default(), cast.person(&[]));
    visit(Who::Everyone, &[], &signed_in, Foil::SharedWith(&anonymous));
    visit(Who::Anonymous, &[], &anonymous, Foil::Unlike(&signed_in));
    visit(Who::SignedIn, &[], &signed_in, Foil::Unlike(&anonymous));
    for (id, who) in people.iter().filter_map(|id| Some((*id, cast.entry(*id).who()?))) {
        visit(who, &cast.with_roles(&[id]), &cast.person(&[id]), Foil::Unlike(&signed_in));
    }
}

fn moved_ids<'p>(cast: &Cast<'p>, overlay: &Overlay<'p>) -> Vec<(&'p str, [Option<Spot>; 2])> {
    let [old, new] = SIDES.map(|side| cast.policy(side));
    // For each new node: a site at which it meets an old one.
    let mut sites: Vec<SiteId> = vec![0; new.node_count() as usize];
    for (id, site) in (0..).zip(&overlay.sites) {
        if let [Some(_), Some(node)] = site.nodes {
            sites[node as usize] = id;
        }
    }
    let kept = new.node_ids().map(|(id, node)| (id, [old.node_of(id), Some(node)]));
    let removed = old.node_ids().filter(|(id, _)| new.node_of(id).is_none()).map(|(id, node)| (id, [Some(node), None]));
    let stays =
        |nodes: &[Option<u32>; 2]| nodes[NEW].is_some_and(|node| overlay.site(sites[node as usize]).nodes == *nodes);
    let spots = |nodes: [Option<u32>; 2]| nodes.map(|node| Some(Spot { node: node?, exact: true }));
    let mut moved: Vec<_> =
        kept.chain(removed).filter(|(_, nodes)| !stays(nodes)).map(|(id, nodes)| (id, spots(nodes))).collect();
    moved.sort_unstable_by_key(|(id, _)| *id);
    moved
}
