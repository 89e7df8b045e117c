//! The properties of an Ignition tag that bear on access.

use std::rc::Rc;

use crate::syntax::{Json, Node, Tokens, Value};

/// Security levels nest two JSON levels for each of their own.
const MAX_DEPTH: usize = 64;

/// A property that is set: to a value, or to something that cannot be read, such as a binding.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Set<T> {
    To(T),
    Unreadable,
}

/// `readPermissions` or `writePermissions`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Levels {
    pub(super) all: bool,
    /// Only the leaves of the tree are required. Sorted.
    pub(super) leaves: Vec<Vec<String>>,
}

/// A row of the legacy `permissionModel`. An empty role or zone is any.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Legacy {
    pub(super) role: String,
    pub(super) zone: String,
    pub(super) write: bool,
}

/// What one tag sets. `None` leaves a property to the tag's type.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Security {
    pub(super) read_only: Option<Set<bool>>,
    pub(super) read: Option<Set<Rc<Levels>>>,
    pub(super) write: Option<Set<Rc<Levels>>>,
    /// Whether the legacy `accessRights` is `Custom`.
    pub(super) custom: Option<Set<bool>>,
    pub(super) model: Option<Set<Rc<[Legacy]>>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Property {
    ReadOnly,
    Read,
    Write,
    AccessRights,
    Model,
}

impl Property {
    pub(super) fn named(name: &str) -> Option<Self> {
        let names = [
            ("readOnly", Self::ReadOnly),
            ("readPermissions", Self::Read),
            ("writePermissions", Self::Write),
            ("accessRights", Self::AccessRights),
            ("permissionModel", Self::Model),
        ];
        names.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|(_, property)| property)
    }
}

impl Security {
    /// What one property sets. `value` is `None` where it is bound to something that the file does not hold.
    pub(super) fn of(property: Property, value: Option<&Node<'_>>) -> Self {
        fn set<T>(value: Option<T>) -> Option<Set<T>> {
            Some(value.map_or(Set::Unreadable, Set::To))
        }
        let mut security = Self::default();
        match property {
            Property::ReadOnly => security.read_only = set(value.and_then(boolean)),
            Property::Read => security.read = set(value.and_then(levels).map(Rc::new)),
            Property::Write => security.write = set(value.and_then(levels).map(Rc::new)),
            Property::Model => security.model = set(value.and_then(legacy).map(Rc::from)),
            Property::AccessRights => {
                let word = value.and_then(Node::text).map(crate::import::table::plain);
                let word = word.filter(|word| matches!(&**word, "readonly" | "readwrite" | "custom"));
                security.read_only = Some(Set::To(word.as_deref() == Some("readonly")));
                security.custom = set(word.map(|word| word == "custom"));
            }
        }
        security
    }

    /// The same, from JSON text.
    pub(super) fn parse(property: Property, text: &str) -> Self {
        let mut json = Json::new(text, MAX_DEPTH);
        let value = json.next().and_then(|first| Node::read(&mut json, first)).ok().filter(|_| json.finish().is_ok());
        Self::of(property, value.as_ref())
    }

    /// Adds another property of the same tag. Where the tag says a thing twice, as with `readOnly` and
    /// `accessRights`, the stricter holds. Where neither is plainly stricter, the property is unreadable.
    pub(super) fn add(&mut self, other: &Self) {
        fn stricter<T: Clone + PartialEq>(own: &mut Option<Set<T>>, other: &Option<Set<T>>, is_open: fn(&T) -> bool) {
            let open = |set: &Set<T>| matches!(set, Set::To(value) if is_open(value));
            *own = match (own.take(), other.clone()) {
                (Some(own), Some(other)) if own == other || open(&other) => Some(own),
                (Some(own), Some(_)) if !open(&own) => Some(Set::Unreadable),
                (own, other) => other.or(own),
            };
        }
        stricter(&mut self.read_only, &other.read_only, |read_only| !read_only);
        stricter(&mut self.read, &other.read, |levels| levels.leaves.is_empty());
        stricter(&mut self.write, &other.write, |levels| levels.leaves.is_empty());
        stricter(&mut self.custom, &other.custom, |custom| !custom);
        stricter(&mut self.model, &other.model, |_| false);
    }

    /// An override replaces a whole property, and leaves the others.
    pub(super) fn over(&self, base: &Self) -> Self {
        Self {
            read_only: self.read_only.as_ref().or(base.read_only.as_ref()).cloned(),
            read: self.read.as_ref().or(base.read.as_ref()).cloned(),
            write: self.write.as_ref().or(base.write.as_ref()).cloned(),
            custom: self.custom.as_ref().or(base.custom.as_ref()).cloned(),
            model: self.model.as_ref().or(base.model.as_ref()).cloned(),
        }
    }
}

fn boolean(node: &Node<'_>) -> Option<bool> {
    node.text()?.trim().to_ascii_lowercase().parse().ok()
}

/// The values of `names` in a map that has no other key, and none twice: a stray key may be a misspelt one.
fn fields<'n, 'a, const N: usize>(node: &'n Node<'a>, names: [&str; N]) -> Option<[Option<&'n Node<'a>>; N]> {
    let Value::Map(entries) = &node.value else { return None };
    let mut values = [None; N];
    for (key, value) in entries {
        let index = names.iter().position(|name| key.text() == Some(name))?;
        if values.get_mut(index)?.replace(value).is_some() {
            return None;
        }
    }
    Some(values.map(|value| value.filter(|value| !matches!(value.value, Value::Null))))
}

fn list<'n, 'a>(node: Option<&'n Node<'a>>) -> Option<&'n [Node<'a>]> {
    match node.map(|node| &node.value) {
        None => Some(&[]),
        Some(Value::List(items)) => Some(items),
        Some(_) => None,
    }
}

fn levels(node: &Node<'_>) -> Option<Levels> {
    fn walk(nodes: &[Node<'_>], path: &mut Vec<String>, leaves: &mut Vec<Vec<String>>) -> Option<()> {
        for node in nodes {
            let [name, children, _] = fields(node, ["name", "children", "description"])?;
            // Each leaf copies its ancestors' names.
            path.push(name?.text().filter(|name| name.len() <= 256 && leaves.len() < 10_000)?.to_owned());
            match list(children)? {
                [] => leaves.push(path.clone()),
                children => walk(children, path, leaves)?,
            }
            path.pop();
        }
        Some(())
    }
    let [kind, tree] = fields(node, ["type", "securityLevels"])?;
    let all = match &*kind?.text()?.to_ascii_lowercase() {
        "allof" => true,
        "anyof" => false,
        _ => return None,
    };
    let mut leaves = Vec::new();
    walk(list(tree)?, &mut Vec::new(), &mut leaves)?;
    leaves.sort();
    leaves.dedup();
    Some(Levels { all, leaves })
}

fn legacy(node: &Node<'_>) -> Option<Vec<Legacy>> {
    let text = |node: Option<&Node<'_>>| node.map_or(Some(""), Node::text).map(str::to_owned);
    let row = |node| {
        let [role, zone, write] = fields(node, ["role", "zone", "writeAccess"])?;
        let row = Legacy { role: text(role)?, zone: text(zone)?, write: write.map_or(Some(false), boolean)? };
        Some(row).filter(|row| !row.role.is_empty() || !row.zone.is_empty())
    };
    list(Some(node))?.iter().map(row).collect()
}
