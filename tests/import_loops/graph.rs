//! Resolves each path to the module that defines it, and finds the loops among those dependencies.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::modules::{Modules, Segments};

/// For each unit, the units that it depends on, each with one import as an example.
type Graph = BTreeMap<Segments, BTreeMap<Segments, String>>;

/// The module that defines what `path` names inside the module `at`. `None` for another crate's or a local name.
fn resolve(modules: &Modules, at: &[String], path: &[String], depth: usize) -> Option<Segments> {
    let Some((first, rest)) = path.split_first() else { return Some(at.to_vec()) };
    // `use serde::serde`, or two globs of each other, would be followed for ever.
    let depth = depth.checked_sub(1)?;
    let (module, child) = (&modules[at], [at, std::slice::from_ref(first)].concat());
    let enter = |inner: &[String]| {
        resolve(modules, inner, rest, depth).or_else(|| {
            // An item that a macro defines is not in `defines`, so any name that is not imported counts as the module's own.
            modules[inner].imports.iter().all(|import| Some(&import.name) != rest.first()).then(|| inner.to_vec())
        })
    };
    let imported = module.imports.iter().find(|import| import.name == *first && import.path != [first.clone()]);
    match (first.as_str(), imported) {
        ("crate", _) => enter(&at[..1]),
        ("self", _) => enter(at),
        ("super", _) => enter(at.get(..at.len() - 1).filter(|parent| !parent.is_empty())?),
        // A function may have the name of the module that it is re-exported from.
        _ if modules.contains_key(&child) && (imported.is_none() || !rest.is_empty()) => enter(&child),
        (_, Some(import)) => resolve(modules, at, &[&import.path, rest].concat(), depth),
        _ if module.defines.contains(first) => Some(at.to_vec()),
        _ => module.imports.iter().filter(|import| import.name == "*").find_map(|glob| {
            let source = resolve(modules, at, &glob.path, depth.min(6))?;
            resolve(modules, &source, path, depth.min(6))
        }),
    }
}

/// One graph for each parent module. Its units are the parent's own code, and each child with everything below it.
fn graphs(modules: &Modules) -> BTreeMap<Segments, Graph> {
    let mut graphs = BTreeMap::<_, Graph>::new();
    for (from, module) in modules {
        // A single word that equals a child's name is a variable or a field, and a re-export alone is no dependency.
        let is_child = |path: &Segments| path.len() == 1 && modules.contains_key(&[from.as_slice(), path].concat());
        let is_imported = |path: &Segments| module.imports.iter().any(|import| import.name == path[0]);
        let is_keyword = |path: &Segments| path.len() == 1 && ["crate", "super"].contains(&path[0].as_str());
        let mentions = module.mentions.iter().filter(|it| !is_keyword(it) && (!is_child(it) || is_imported(it)));
        let imports = module.imports.iter().filter(|import| !import.is_reexport).map(|import| &import.path);
        for path in imports.chain(mentions) {
            let Some(to) = resolve(modules, from, path, 32).filter(|to| to != from) else { continue };
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let unit = |module: &[String]| module.iter().take(shared + 1).cloned().collect::<Segments>();
            let example = format!("{} uses {} from {}", from.join("::"), path.last().unwrap(), to.join("::"));
            let graph = graphs.entry(from[..shared].to_vec()).or_default();
            graph.entry(unit(from)).or_default().entry(unit(&to)).or_insert(example);
        }
    }
    graphs
}

/// The shortest loop through `start`, as the list of its units.
fn shortest_loop<'a>(graph: &'a Graph, start: &'a Segments) -> Option<Vec<&'a Segments>> {
    let (mut queue, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = queue.pop_front() {
        for next in graph.get(*route.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(route);
            }
            if seen.insert(next) {
                queue.push_back([route.as_slice(), &[next]].concat());
            }
        }
    }
    None
}

/// Describes the loops of one crate. Every unit that is in a loop is in at least one of them.
pub(crate) fn loops(modules: &Modules) -> Vec<String> {
    let mut found = Vec::new();
    for graph in graphs(modules).values() {
        let mut reported = BTreeSet::new();
        for start in graph.keys() {
            let Some(mut route) = shortest_loop(graph, start).filter(|_| !reported.contains(start)) else { continue };
            reported.extend(route.iter().copied());
            route.push(start);
            let names: Vec<String> = route.iter().map(|unit| unit.join("::")).collect();
            let examples: Vec<&str> = route.windows(2).map(|pair| graph[pair[0]][pair[1]].as_str()).collect();
            found.push(format!("{}\n    {}", names.join(" -> "), examples.join("\n    ")));
        }
    }
    found
}
