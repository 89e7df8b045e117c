//! Gives each namespace the defaults that its NamespaceMetadata object holds as values.

use foldhash::HashMap;

use super::model::{Access, Id, Metadata, NodeSets};
use crate::import::report::Report;

pub(super) fn apply(sets: &mut NodeSets<'_>, index: &HashMap<Id, usize>, report: &mut Report<'_>) {
    let Metadata { objects, uris, defaults } = std::mem::take(&mut sets.metadata);
    if defaults.is_empty() {
        return;
    }
    let mut parents: HashMap<Id, (u8, Id)> = HashMap::default();
    for link in &sets.links {
        if parents.get(&link.child).is_none_or(|(rank, _)| link.rank < *rank) {
            parents.insert(link.child.clone(), (link.rank, link.parent.clone()));
        }
    }
    let parent = |id: &Id| parents.get(id).map(|(_, parent)| parent);
    let described: HashMap<_, _> = uris.iter().filter_map(|(property, uri)| Some((parent(property)?, uri))).collect();
    for (spot, property, access) in defaults {
        let object = parent(&property).and_then(|id| sets.nodes.get(*index.get(id)?));
        if object.is_some_and(|object| object.is_type) {
            report.warn(spot, "this default is declared on a type, so it is for no namespace and is left out");
            continue;
        }
        // The standard asks for both a `NamespaceUri` and a browse name that is the URI. Files often have only one.
        let namespace = object.and_then(|object| match described.get(&object.id) {
            Some(uri) => sets.find_namespace(uri),
            None => sets.find_namespace(&object.name).or(objects.contains(&object.id).then_some(object.id.namespace)),
        });
        let Some(namespace) = namespace else {
            report.error(spot, "this default is for no namespace of the files: its parent must be a NamespaceMetadata object whose NamespaceUri is listed");
            continue;
        };
        let (_, known) = sets.models.entry(namespace).or_insert((spot, Access::default()));
        if !merge(known, access) {
            let uri = sets.uris.get(namespace).map_or("", String::as_str);
            report.error(
                spot,
                format!("`{uri}` has another default on its <Model>, or in another value: make them agree"),
            );
        }
    }
}

/// Returns whether the two agree. A mask of 0 is what tools write for "not set".
fn merge(known: &mut Access, Access { list, restrictions }: Access) -> bool {
    let same_list = |a: &[(Id, u32)], b: &[(Id, u32)]| {
        let [a, b] = [a, b].map(|list| list.iter().collect::<foldhash::HashSet<_>>());
        a == b
    };
    let lists_agree = list.is_none_or(|list| same_list(known.list.get_or_insert_with(|| list.clone()), &list));
    known.restrictions = known.restrictions.filter(|mask| *mask != 0).or(restrictions);
    lists_agree && restrictions.is_none_or(|mask| mask == 0 || known.restrictions == Some(mask))
}
