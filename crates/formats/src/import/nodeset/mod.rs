//! OPC UA NodeSet2: each node with its id, and exactly its own role permissions or else its model's.

mod defaults;
mod file;
mod model;
mod stray;
mod tree;
mod value;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use model::{Access, Id, Key, NodeSets};
use tagward_core::{Grant, ImplicitRole, Name, Node, Permissions, Restriction, Subject};

use super::draft::{CALL, Draft, Own};
use super::report::{File, Flaw, Report, Spot};

const STANDARD_ROLES: [(u32, &str); 12] = [
    (15644, "Anonymous"),
    (15656, "AuthenticatedUser"),
    (18625, "TrustedApplication"),
    (15668, "Observer"),
    (15680, "Operator"),
    (15692, "Supervisor"),
    (15704, "SecurityAdmin"),
    (15716, "ConfigureAdmin"),
    (16036, "Engineer"),
    (25565, "SecurityKeyServerAdmin"),
    (25584, "SecurityKeyServerPush"),
    (25603, "SecurityKeyServerAccess"),
];
const RESTRICTIONS: [(u32, Restriction); 3] =
    [(1, Restriction::Signing), (2, Restriction::Encryption), (8, Restriction::Browse)];
const SESSION_REQUIRED: u32 = 4;

pub(super) fn import(files: &[File<'_>], draft: &mut Draft<'_>, report: &mut Report<'_>) {
    let mut sets = NodeSets::new();
    files.iter().for_each(|file| file::read(file, &mut sets, report));
    let index = tree::index(&mut sets, report);
    defaults::apply(&mut sets, &index, report);
    if report.stopped() {
        return;
    }
    let mut importer = Importer {
        sets: &sets,
        draft,
        report,
        roles: HashMap::default(),
        owns: HashMap::default(),
        spot: Spot::default(),
    };
    if let Err(flaw) = importer.name_roles(&index).and_then(|()| importer.declare(&index)) {
        importer.report.error(importer.spot, flaw);
    }
}

/// A list of roles and masks, if there is one, and a mask of restrictions.
type Effective<'s> = (Option<&'s [(Id, u32)]>, u32);

struct Importer<'s, 'a, 'o, 'r> {
    sets: &'s NodeSets<'a>,
    draft: &'s mut Draft<'o>,
    report: &'s mut Report<'r>,
    roles: HashMap<&'s Id, Subject>,
    /// With whether anyone may write there.
    owns: HashMap<Effective<'s>, Rc<(Own, bool)>>,
    /// What is being worked on.
    spot: Spot,
}

impl<'s> Importer<'s, '_, '_, '_> {
    fn name_roles(&mut self, index: &HashMap<Id, usize>) -> Result<(), Flaw> {
        let sets = self.sets;
        let models = sets.models.values().map(|(spot, access)| (*spot, access));
        let mut first: HashMap<&Id, Spot> = HashMap::default();
        for (spot, access) in sets.nodes.iter().map(|node| (node.spot, &node.access)).chain(models) {
            for (role, _) in access.list.iter().flatten() {
                first.entry(role).and_modify(|known| *known = spot.min(*known)).or_insert(spot);
            }
        }
        let mut taken: BTreeSet<Name> = STANDARD_ROLES.iter().filter_map(|(_, name)| name.parse().ok()).collect();
        // By id, so that the order of the files decides no name.
        for (spelt, (id, spot)) in first.into_iter().map(|role| (sets.spell(role.0), role)).collect::<BTreeMap<_, _>>()
        {
            self.spot = spot;
            let standard =
                STANDARD_ROLES.iter().find(|(number, _)| *id == Id { namespace: 0, key: Key::Number(*number) });
            let name = match (standard, index.get(id).and_then(|index| sets.nodes.get(*index))) {
                (Some((_, name)), _) => (*name).to_owned(),
                (None, node) => {
                    let wanted = node.map_or_else(
                        || format!("Role {}", id.key).replace('=', " "),
                        |node| node.name.trim().to_owned(),
                    );
                    let name = if taken.contains(&wanted.parse()?) {
                        format!("{wanted}~{}", taken.len() - STANDARD_ROLES.len() + 2)
                    } else {
                        wanted
                    };
                    if node.is_none_or(|node| node.name.trim() != name) {
                        let why = if node.is_none() { "is in none of the files" } else { "has the name of another" };
                        self.report.warn(
                            spot,
                            format!("the role {spelt} {why}, so it is called `{name}`: give it members with --role"),
                        );
                    }
                    if !taken.insert(name.parse()?) {
                        return Err(format!("two roles would be called `{name}`: rename one in the source").into());
                    }
                    name
                }
            };
            let subject = match name.parse::<ImplicitRole>() {
                Ok(implicit) => implicit.into(),
                Err(_) => Subject::Role(self.draft.roles.named(&name)?),
            };
            self.roles.insert(id, subject);
        }
        Ok(())
    }

    /// A node's own model's defaults, never another's.
    fn effective(&self, namespace: usize, access: &'s Access) -> Effective<'s> {
        let model = self.sets.models.get(&namespace).map(|(_, model)| model);
        let list = access.list.as_deref().or_else(|| model?.list.as_deref());
        (list, access.restrictions.or_else(|| model?.restrictions).unwrap_or(0))
    }

    fn own(&mut self, effective: Effective<'s>) -> Rc<(Own, bool)> {
        if let Some(own) = self.owns.get(&effective) {
            return Rc::clone(own);
        }
        let (list, restrictions) = effective;
        let mut own = Own::default();
        for (role, mask) in list.into_iter().flatten() {
            let mut allow = Permissions::from_bits_truncate(*mask) & Permissions::STANDARD;
            if allow.bits() != *mask {
                self.report.warn(
                    self.spot,
                    format!("the mask {mask} has undefined bits, which are left out wherever it is used"),
                );
            }
            if allow.contains(Permissions::Call) {
                allow |= CALL;
            }
            self.roles.get(role).into_iter().for_each(|to| own.allow(to.clone(), allow));
        }
        own.grants.sort_by_cached_key(|grant| grant.to.as_ref().map(Subject::to_string));
        if list.is_none() && self.draft.options.default.is_some() {
            own.grants.push(Grant { preset: self.draft.options.default, ..Grant::default() });
        }
        own.restrictions =
            RESTRICTIONS.iter().filter(|(bit, _)| restrictions & bit != 0).map(|(_, word)| *word).collect();
        if restrictions > 15 {
            self.report.warn(
                self.spot,
                format!("AccessRestrictions {restrictions} has undefined bits, which are left out wherever it is used"),
            );
        }
        if restrictions & SESSION_REQUIRED != 0 {
            self.report.note(self.spot, "SessionRequired is left to the gateway: every decision is made for a session");
        }
        let anyone = own.anyone_writes();
        Rc::clone(self.owns.entry(effective).or_insert(Rc::new((own, anyone))))
    }

    /// What holds at the namespace: the models' default, if they all have the same.
    fn top(&mut self) -> Own {
        const SILENT: &Access = &Access { list: None, restrictions: None };
        let namespaces: BTreeSet<_> = self.sets.nodes.iter().map(|node| node.id.namespace).collect();
        let mut defaults = Vec::new();
        for namespace in namespaces {
            self.spot = self.sets.models.get(&namespace).map_or(self.spot, |(spot, _)| *spot);
            defaults.push(self.own(self.effective(namespace, SILENT)));
        }
        defaults.dedup();
        if let [only] = defaults.as_slice() { only.0.clone() } else { Own::default() }
    }

    fn declare(&mut self, index: &HashMap<Id, usize>) -> Result<(), Flaw> {
        let top = self.top();
        self.draft.begin_flat(&top, true)?;
        self.draft.nodes.reserve(self.sets.nodes.len());
        // For each node on the way down: its row, and what holds there.
        let mut above: Vec<(usize, Rc<(Own, bool)>)> = Vec::new();
        let mut unlisted = 0;
        for tree::Placed { node, depth, segment } in tree::arrange(self.sets, index, &self.draft.options.limits) {
            self.spot = node.spot;
            let effective = self.effective(node.id.namespace, &node.access);
            let own = self.own(effective);
            let model = self.sets.models.get(&node.id.namespace).and_then(|(_, model)| model.restrictions);
            if node.access.restrictions == Some(0) && model.is_some_and(|mask| mask != 0) {
                self.report.warn(
                    node.spot,
                    "AccessRestrictions=\"0\" is taken to lift the model's restrictions here; some servers keep them",
                );
            }
            above.truncate(depth);
            let parent = above.last().and_then(|(row, _)| self.draft.nodes.get(*row));
            let path = parent.map_or(&self.draft.root, |parent| &parent.at);
            let row = Node { id: Some(self.sets.spell(&node.id)), ..Node::new(path.join([&*segment])?) };
            let inherited = above.last().map_or(&top, |(_, own)| &own.0);
            self.draft.exactly(row, &own.0, inherited, &top)?;
            unlisted += usize::from(effective.0.is_none());
            self.draft.tags += usize::from(node.variable);
            self.draft.writable_by_anyone += usize::from(node.variable && own.1);
            above.push((self.draft.nodes.len() - 1, own));
        }
        if unlisted > 0 {
            let outcome = match self.draft.options.default {
                Some(preset) => format!("they get the preset {preset}"),
                None => "they get nothing; --default PRESET changes that".to_owned(),
            };
            self.report.note(None, format!("nodes with no role permissions and no default: {unlisted}; {outcome}"));
        }
        Ok(())
    }
}
