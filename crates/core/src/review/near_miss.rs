//! Finds restrictions whose path is probably misspelt. Such a row restricts nothing, and no decision shows that.

use std::hash::BuildHasher;

use foldhash::{HashMap, HashSet};

use super::spelling::{Spelling, numbers, without_stray_spaces};
use crate::{Document, Fault, Path, Place, Quoted, Segment, pattern::Patterns};

/// Bounds the time spent on a folder with very many names that differ only in their letters.
const MAX_COMPARISONS: usize = 20_000_000;
const MAX_FOUND: usize = 10_000;

/// The denies and node declarations in `document` that probably miss the path that was meant. Each has a suggestion
/// where one is known. [`super::warnings`] includes them; this is much quicker, and needs no compiled policy.
///
/// ```
/// let document: tagward_core::Document = serde_json::from_str(
///     r#"{
///         "cluster": "dairy",
///         "namespaces": [{"name": "uns", "kind": "equipment"}],
///         "grants": [{"to": "group:temps", "at": "uns/cheese/line-1/knfie", "deny": ["Write"]}],
///         "nodes": [{"at": "uns/cheese/line-1/knife/speed"}]
///     }"#,
/// )?;
/// let found = tagward_core::review::near_misses(&document);
/// assert_eq!(found[0].suggestion.as_deref(), Some("uns/cheese/line-1/knife"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn near_misses(document: &Document) -> Vec<Fault> {
    let denies = document.grants.iter().enumerate().filter(|(_, grant)| grant.restricts());
    let denies = denies.filter_map(|(row, grant)| Some(("grants", row, grant.at.as_ref()?)));
    let nodes = document.nodes.iter().enumerate().filter(|(_, node)| node.is_in_doubt());
    // Of two lone spellings the later one is reported, so nodes come first: they are more often copied from the plant.
    let rows: Vec<_> = nodes.map(|(row, node)| ("nodes", row, &node.at)).chain(denies).collect();
    if rows.is_empty() {
        return Vec::new();
    }
    let mut tree = Mentions::of(document, rows.iter().map(|(.., path)| *path));
    let (patterns, mut found) = (Patterns::of(document), Vec::new());
    // From the end, so that the denies are checked before the limit on comparisons can be reached.
    for (section, row, path) in rows.into_iter().rev() {
        let place = || Place::row(section, row).key("at");
        // Only a generation that was stored before patterns were refused, or published by SQL, has one.
        found.extend(patterns.fault(path, place).or_else(|| tree.check(path, place)));
        if found.len() >= MAX_FOUND {
            break;
        }
    }
    found.sort_by(|a, b| a.place.cmp(&b.place));
    found
}

/// A path, or the beginning of one, that the document mentions.
struct Mention<'d> {
    parent: usize,
    segment: &'d str,
    /// How many rows have it.
    rows: usize,
    /// Whether a row that is being checked has it.
    checked: bool,
}

/// The paths of the rows to check, and the siblings of each of their segments, as a tree.
struct Mentions<'d> {
    case_sensitive: HashSet<&'d str>,
    /// The first is the root.
    all: Vec<Mention<'d>>,
    children: HashMap<(usize, &'d str), usize>,
    /// Siblings whose names have the same numbers, as a sorted list. Only those can be misspellings of each other.
    families: Vec<(u64, usize)>,
    comparisons: usize,
}

fn family(parent: usize, segment: &str) -> u64 {
    let hasher = foldhash::quality::FixedState::default();
    numbers(segment).fold(hasher.hash_one(parent), |hash, number| hasher.hash_one((hash, number)))
}

impl<'d> Mentions<'d> {
    fn of(document: &'d Document, checked: impl Iterator<Item = &'d Path>) -> Self {
        let mut tree = Self {
            case_sensitive: document.namespaces.iter().filter(|it| it.case_sensitive).map(|it| it.name.key()).collect(),
            all: vec![Mention { parent: 0, segment: "", rows: 0, checked: true }],
            children: HashMap::default(),
            families: Vec::new(),
            comparisons: 0,
        };
        checked.for_each(|path| tree.add(path, true));
        let grants = document.grants.iter().filter(|grant| !grant.restricts()).filter_map(|grant| grant.at.as_ref());
        let nodes = document.nodes.iter().filter(|node| !node.is_in_doubt()).map(|node| &node.at);
        let tests = document.tests.iter().flat_map(|test| test.with.iter().chain([&test.scope]));
        grants.chain(nodes).chain(tests.filter_map(|scope| scope.path())).for_each(|path| tree.add(path, false));
        tree.families = tree.all.iter().map(|it| family(it.parent, it.segment)).zip(0..).skip(1).collect();
        tree.families.sort_unstable();
        tree
    }

    /// Each segment, with the form by which it compares.
    fn keyed(&self, path: &'d Path) -> impl Iterator<Item = (Segment<'d>, &'d str)> + use<'d> {
        let exact = !self.case_sensitive.is_empty()
            && path.namespace().is_some_and(|it| self.case_sensitive.contains(it.key()));
        path.segments().enumerate().map(move |(depth, segment)| (segment, segment.key_in(exact && depth > 0)))
    }

    fn add(&mut self, path: &'d Path, checked: bool) {
        let mut parent = 0;
        for (segment, key) in self.keyed(path) {
            let index = *self.children.entry((parent, key)).or_insert(self.all.len());
            if index == self.all.len() {
                self.all.push(Mention { parent, segment: segment.as_str(), rows: 0, checked });
            }
            let Some(mention) = self.all.get_mut(index) else { return };
            mention.rows += 1;
            if !mention.checked {
                return;
            }
            parent = index;
        }
    }

    fn check(&mut self, path: &'d Path, place: impl Fn() -> Place) -> Option<Fault> {
        let mut index = 0;
        let (depth, _) = self.keyed(path).enumerate().find(|(depth, (_, key))| {
            index = self.children.get(&(index, *key)).copied().unwrap_or_default();
            *depth > 0 && self.all.get(index).is_some_and(|mention| mention.rows == 1)
        })?;
        // No other row has the segments from `depth` on.
        let own = || path.segments().skip(depth).map(Segment::as_str);
        let sibling = self.misspelt_sibling(index);
        let has_stray_space = own().any(|segment| without_stray_spaces(segment).is_some());
        let why = match sibling {
            _ if has_stray_space => "has a stray space or an invisible character",
            Some(_) => "is very like another path",
            None if own().any(|segment| segment.contains('*')) => "has a `*`, which is no wildcard",
            None => return None,
        };
        let mut meant: Vec<_> = own().map(|it| without_stray_spaces(it).unwrap_or_else(|| it.to_owned())).collect();
        if let (Some(first), Some(sibling)) = (meant.first_mut(), sibling) {
            sibling.clone_into(first);
        }
        let meant = path.prefix(depth).join(meant.iter().map(String::as_str)).ok().filter(|meant| meant != path);
        let message = format!(
            "this row may restrict nothing, since no other row mentions {} and it {why}",
            Quoted(&path.to_string())
        );
        Some(Fault::new(place(), message).suggesting(meant.map(|meant| meant.to_string())))
    }

    /// The sibling that this lone segment is most likely a misspelling of.
    fn misspelt_sibling(&mut self, index: usize) -> Option<&'d str> {
        let own = self.all.get(index)?;
        let family = family(own.parent, own.segment);
        let from = self.families.partition_point(|(known, _)| *known < family);
        let members = self.families.iter().skip(from).take_while(|(known, _)| *known == family);
        let (mut spelling, mut best) = (None, None);
        for (_, other) in members.take(MAX_COMPARISONS.saturating_sub(self.comparisons)) {
            self.comparisons += 1;
            let sibling = self.all.get(*other)?;
            let better_known = sibling.rows > 1 || !sibling.checked || *other < index;
            if better_known
                && sibling.parent == own.parent
                && spelling.get_or_insert_with(|| Spelling::of(own.segment)).is_misspelling_of(sibling.segment)
            {
                best = best.max(Some((sibling.rows, sibling.segment)));
            }
        }
        best.map(|(_, segment)| segment)
    }
}
