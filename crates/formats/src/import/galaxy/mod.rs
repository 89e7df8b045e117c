//! Galaxy (AVEVA System Platform): objects in security groups, classified attributes, and rights for each group.

mod dump;
mod tables;

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use dump::Object;
use foldhash::{HashMap, HashSet};
use tables::{Attributes, Tables};
use tagward_core::{Classification, Grant, ImplicitRole, Name, Node, Path, Permissions, Subject, fold};

use super::caseless::Caseless;
use super::draft::{Draft, VIEW};
use super::report::{File, Flaw, Report, Spot, did_you_mean};
use super::table::{ColumnRules, classification};

/// The role that every user has, and the security group that an object is in unless it says otherwise.
const DEFAULT: &str = "Default";

/// Objects by tagname.
type Index<'o, 'a> = HashMap<Caseless<'o>, &'o Object<'a>>;

pub(super) fn holds_table(file: &File<'_>, rules: &ColumnRules<'_>) -> bool {
    dump::is_dump(file) || tables::is_table(file, rules)
}

pub(super) fn import(files: &[File<'_>], rules: &ColumnRules<'_>, draft: &mut Draft<'_>, report: &mut Report<'_>) {
    tables::check_rules(rules, report);
    let (mut objects, mut tables) = (Vec::new(), Tables::default());
    for file in files {
        if dump::is_dump(file) {
            let result = dump::read(file, &mut objects, report);
            report.parsed(file, result);
        } else {
            tables.read(file, rules, report);
        }
    }
    if objects.is_empty() && !report.stopped() {
        report.error(None, "none of the files is an object dump");
    }
    let (index, unique) = index(&objects, report);
    if report.stopped() {
        return;
    }
    let mut importer =
        Importer { draft, report, index, tables: &tables, groups: BTreeSet::new(), spot: Spot::default() };
    if let Err(flaw) = importer.nodes(unique).and_then(|()| importer.grants()) {
        importer.report.error(importer.spot, flaw);
    }
}

fn index<'o, 'a>(objects: &'o [Object<'a>], report: &mut Report<'_>) -> (Index<'o, 'a>, Vec<&'o Object<'a>>) {
    let (mut index, mut unique) = (Index::with_capacity_and_hasher(objects.len(), Default::default()), Vec::new());
    for object in objects {
        let first = *index.entry(Caseless(&object.name)).or_insert(object);
        let same = |of: for<'x> fn(&'x Object<'a>) -> &'x str| Caseless(of(first)) == Caseless(of(object));
        if std::ptr::eq(first, object) {
            unique.push(object);
        } else if !(same(|it| &it.area)
            && same(|it| &it.container)
            && same(|it| &it.group)
            && first.attributes == object.attributes)
        {
            report.error(
                object.spot,
                format!(
                    "`{}` is given twice, with another area, container, security group or classification",
                    object.name
                ),
            );
        }
    }
    (index, unique)
}

struct Importer<'i, 'a, 'o, 'r> {
    draft: &'i mut Draft<'o>,
    report: &'i mut Report<'r>,
    index: Index<'i, 'a>,
    tables: &'i Tables,
    groups: BTreeSet<Name>,
    /// What is being worked on.
    spot: Spot,
}

impl<'i, 'a> Importer<'i, 'a, '_, '_> {
    /// The area, the containers and the tagname.
    fn segments(&mut self, object: &'i Object<'a>, missing: &mut HashSet<&'i str>) -> Result<Vec<&'i str>, Flaw> {
        let (mut segments, mut outer, mut area) = (Vec::with_capacity(8), object, &*object.area);
        segments.push(&*object.name);
        // An area that is contained in another names it twice.
        while !outer.container.is_empty() && !outer.container.eq_ignore_ascii_case(&outer.area) {
            if segments.len() > self.draft.options.limits.path_depth.min(self.index.len() + 1) {
                return Err(format!("the containers of `{}` contain each other, or nest too deep", object.name).into());
            }
            let Some(container) = self.index.get(&Caseless(&outer.container)) else {
                if missing.insert(&outer.container) {
                    let message = format!(
                        "the container `{}` is in none of the files: it is taken to be directly in its area",
                        outer.container
                    );
                    self.report.warn(outer.spot, message);
                }
                segments.push(&outer.container);
                break;
            };
            outer = container;
            segments.push(&outer.name);
            area = if outer.area.is_empty() { area } else { &outer.area };
        }
        segments.extend(Some(area).filter(|area| !area.is_empty()));
        segments.reverse();
        Ok(segments)
    }

    fn nodes(&mut self, objects: Vec<&'i Object<'a>>) -> Result<(), Flaw> {
        let (mut placed, mut keys, mut missing) = (Vec::with_capacity(objects.len()), Vec::new(), HashSet::default());
        for object in objects {
            self.spot = object.spot;
            let segments = self.segments(object, &mut missing)?;
            let path = self.draft.root.join(segments.iter().copied())?;
            self.draft.admit(Some(&path))?;
            keys.push((key(&path), placed.len()));
            placed.push((path, object));
        }

        self.draft.nodes.reserve(placed.len());
        keys.sort_unstable();
        let mut above: Vec<(&str, Name)> = Vec::new();
        let (mut unclassified, mut names) = (Vec::new(), HashMap::default());
        for (index, (key, place)) in keys.iter().enumerate() {
            let Some((at, object)) = placed.get_mut(*place).map(|(at, object)| (std::mem::take(at), *object)) else {
                continue;
            };
            self.spot = object.spot;
            while above.pop_if(|(known, _)| !key.starts_with(*known)).is_some() {}
            if object.group.is_empty() {
                self.report
                    .warn(object.spot, format!("`{}` has no SecurityGroup, and is put in {DEFAULT}", object.name));
            }
            let group = match names.entry(if object.group.is_empty() { DEFAULT } else { &*object.group }) {
                Entry::Occupied(known) => Name::clone(known.get()),
                Entry::Vacant(new) => {
                    let name = self.draft.security_group(new.key())?;
                    new.insert(name).clone()
                }
            };
            let declared =
                Some(group.clone()).filter(|group| above.last().is_none_or(|(_, inherited)| inherited != group));

            above.push((key, group));
            let attributes = self.attributes(object);
            let parent = (!attributes.is_empty()).then(|| at.clone());
            self.draft.admitted_node(Node { security_group: declared, ..Node::new(at) })?;
            match parent {
                Some(parent) => self.classify(&parent, attributes, keys.get(index + 1..).unwrap_or_default())?,
                None => unclassified.push(object),
            }
        }
        self.groups.extend(names.into_iter().collect::<BTreeMap<_, _>>().into_values());
        self.draft.tags += unclassified.len();
        if let (Some(first), false) = (unclassified.first(), self.tables.rights.is_empty()) {
            let (name, others) = (&first.name, unclassified.len() - 1);
            let message = format!(
                "no attribute is classified in `{name}` or in {others} other objects: whoever may Operate there may write them all"
            );
            self.report.warn(first.spot, message);
        } else if !self.tables.rights.is_empty() {
            self.report.note(None, "an attribute that is not classified here is written with Operate");
        }
        self.name_unused_classifications();
        Ok(())
    }

    /// The table's rows for the object win over the dump's, and those over the table's for its template.
    fn attributes(&mut self, object: &Object<'_>) -> Attributes {
        let listed =
            |name: &str| Some(&self.tables.classifications).filter(|table| !table.is_empty())?.get(&*fold(name));
        let mut attributes = listed(object.template).cloned().unwrap_or_default();
        for (name, cell) in &object.attributes {
            match classification(cell).and_then(|given| Ok((name.parse()?, given))) {
                Ok((name, given)) => drop(attributes.insert(name, (object.spot, given))),
                Err(Flaw(why)) => self.report.error(object.spot, format!("in the UDAs of `{}`: {why}", object.name)),
            }
        }
        attributes.extend(listed(&object.name).into_iter().flatten().map(|(name, given)| (name.clone(), *given)));
        attributes
    }

    /// `later` are the sorted keys of the objects that follow.
    fn classify(&mut self, object: &Path, attributes: Attributes, later: &[(String, usize)]) -> Result<(), Flaw> {
        let holds_others = later.first().is_some_and(|(next, _)| next.starts_with(&key(object)));
        for (name, (spot, classification)) in attributes {
            self.spot = spot;
            let at = object.join([name.as_str()])?;
            if holds_others {
                let key = key(&at);
                if later
                    .get(later.partition_point(|(other, _)| *other < key))
                    .is_some_and(|(other, _)| other.starts_with(&key))
                {
                    return Err(format!("`{at}` would be both an attribute and an object").into());
                }
            }
            self.draft.tags += 1;
            self.draft.writable_by_anyone += usize::from(classification == Some(Classification::FreeAccess));
            if classification.is_some() {
                self.draft.node(Node { classification, ..Node::new(at) })?;
            }
        }
        Ok(())
    }

    fn name_unused_classifications(&mut self) {
        if self.tables.classifications.is_empty() {
            return;
        }
        let templates: HashSet<_> = self.index.values().map(|object| fold(object.template)).collect();
        for (owner, attributes) in &self.tables.classifications {
            if !self.index.contains_key(&Caseless(owner)) && !templates.contains(&**owner) {
                let first = attributes.values().map(|(spot, _)| *spot).min();
                self.report.warn(
                    first,
                    format!(
                        "`{owner}` is no object or template of the dumps, so its classifications are not carried over"
                    ),
                );
            }
        }
    }

    fn grants(&mut self) -> Result<(), Flaw> {
        let users = Subject::from(ImplicitRole::AuthenticatedUser);
        self.draft.grant(Grant::allow(users.clone(), self.draft.root.clone(), VIEW))?;
        if self.tables.rights.is_empty() {
            self.report
                .note(None, "a dump holds no roles, so nobody is given the right to write: add a table of rights");
        }
        let mut configure = false;
        for ((group, role), (spot, allow)) in &self.tables.rights {
            self.spot = *spot;
            let to = if role.key() == fold(DEFAULT) {
                users.clone()
            } else {
                Subject::Role(self.draft.roles.named_in_any_case(role.as_str())?)
            };
            let group = self.draft.security_group(group.as_str())?;
            if !self.groups.contains(&group) {
                let near = did_you_mean(group.as_str(), self.groups.iter().take(1000).map(Name::as_str));
                self.report.warn(
                    *spot,
                    format!("this row is left out, as no object is in the security group `{group}`{near}"),
                );
            } else if !allow.is_empty() {
                if allow.contains(Permissions::WriteConfigure) && !std::mem::replace(&mut configure, true) {
                    self.report.warn(*spot, "Galaxy allows a Configure write only off scan, which the policy cannot know: the gateway must check it");
                }
                self.draft.grant(Grant {
                    to: Some(to),
                    security_group: Some(group),
                    allow: Some(*allow),
                    ..Grant::default()
                })?;
            }
        }
        Ok(())
    }
}

/// Sorts a path directly before those below it, whose keys it begins.
fn key(path: &Path) -> String {
    let mut key = String::with_capacity(path.segments().map(|segment| segment.key().len() + 1).sum());
    for segment in path.segments().skip(1) {
        key.push_str(segment.key());
        key.push('\0');
    }
    key
}
