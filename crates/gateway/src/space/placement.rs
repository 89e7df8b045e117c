//! Where each node is in one policy: its own scope, and the places from which its other routes bind it.
//!
//! A graph can have far too many routes to list. But a route matters only as far as the policy mentions it: the rest
//! inherits. So routes are followed one by one only within the policy's paths. Where they leave those, one search finds
//! all the nodes that lie further on. That is exact, and takes time in step with the graph unless it is very tangled.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use tagward_core::{Path, Policy, Scope, Segment};

use super::{
    graph::{Graph, Index, PerNode},
    paths::{Layout, Paths},
    tree::Tree,
};

pub(crate) struct Placement {
    scopes: PerNode<Option<Scope>>,
    other_routes: HashMap<Index, Vec<Arc<Scope>>>,
    /// The paths in the upstream's namespace that the policy mentions and no node has.
    pub(crate) missing: Vec<Path>,
}

impl Placement {
    pub(crate) fn new(graph: &Graph, tree: &Tree, layout: &Layout, policy: &Policy) -> Self {
        let paths = Paths::new(graph, tree, layout, Some(policy));
        let (mut own, declared) = paths.own();
        let mut search = Search {
            paths: &paths,
            policy,
            own: &own,
            on_route: PerNode::new(graph),
            own_route_followed: PerNode::new(graph),
            last_flood: PerNode::new(graph),
            floods: 0,
            other_routes: HashMap::new(),
            existing: HashSet::new(),
            with_ids: HashMap::new(),
        };
        let mentioned = || layout.namespace().into_iter().flat_map(|namespace| policy.paths_below(namespace));
        for path in mentioned() {
            if let Some(last) =
                path.segments().last().filter(|last| last.as_str().contains('[') && last.as_str().contains('='))
            {
                let parent = search.key(path.segments().take(path.depth() - 1));
                search.with_ids.entry(parent).or_default().push(last.as_str().to_owned());
            }
        }
        if let Some(&objects) = tree.order.first() {
            search.follow(objects, paths.of_objects(), true);
        }
        declared.into_iter().for_each(|node| search.follow_declared(node));

        let missing = mentioned().filter(|path| !search.existing.contains(&search.key(path.segments()))).collect();
        let (other_routes, mut scopes) = (search.other_routes, PerNode::new(graph));
        graph.indexes().for_each(|node| scopes[node] = own[node].take().map(Scope::from));
        Self { scopes, other_routes, missing }
    }

    pub(crate) fn scope(&self, node: Index) -> Option<&Scope> {
        self.scopes[node].as_ref()
    }

    /// For each other route, the last path on it that the policy mentions.
    pub(crate) fn other_routes(&self, node: Index) -> &[Arc<Scope>] {
        self.other_routes.get(&node).map_or(&[], Vec::as_slice)
    }
}

struct Search<'a> {
    paths: &'a Paths<'a>,
    policy: &'a Policy,
    own: &'a PerNode<Option<Path>>,
    /// The nodes on the route so far, which it must not pass again.
    on_route: PerNode<bool>,
    own_route_followed: PerNode<bool>,
    /// The number of the last flood that reached each node.
    last_flood: PerNode<u32>,
    floods: u32,
    other_routes: HashMap<Index, Vec<Arc<Scope>>>,
    /// The keys of the mentioned paths that lead to a node.
    existing: HashSet<u64>,
    /// By the key of their parent, the mentioned segments that may be a name with an id after it.
    with_ids: HashMap<u64, Vec<String>>,
}

impl Search<'_> {
    fn key<'p>(&self, path: impl Iterator<Item = Segment<'p>>) -> u64 {
        let mut hasher = DefaultHasher::new();
        for segment in path.skip(1) {
            if self.paths.case_sensitive { segment.as_str() } else { segment.key() }.hash(&mut hasher);
        }
        hasher.finish()
    }

    /// How many segments the node's own path has beyond `path`, if it begins with that.
    fn own_beyond(&self, node: Index, path: &Path) -> Option<usize> {
        let own = self.own[node].as_ref()?;
        let same = own.segments().zip(path.segments()).enumerate().all(|(depth, (own, other))| {
            if depth > 0 && self.paths.case_sensitive {
                own.as_str() == other.as_str()
            } else {
                own.key() == other.key()
            }
        });
        own.depth().checked_sub(path.depth()).filter(|_| same)
    }

    /// A node that a declaration places is the start of routes too.
    fn follow_declared(&mut self, node: Index) {
        let (tree, Some(path)) = (self.paths.tree, &self.own[node]) else { return };
        for depth in 1..=path.depth() {
            self.existing.insert(self.key(path.segments().take(depth)));
        }
        if tree.is_governed(node) && !self.own_route_followed[node] {
            tree.lineage(node).for_each(|above| self.on_route[above] = true);
            self.follow(node, path.clone(), true);
            tree.lineage(node).for_each(|above| self.on_route[above] = false);
        }
    }

    /// Goes on from a node that a route reaches by a path that the policy mentions.
    ///
    /// `exists` is false on a path that only used to lead here.
    fn follow(&mut self, node: Index, path: Path, exists: bool) {
        let key = self.key(path.segments());
        self.existing.extend(exists.then_some(key));
        self.on_route[node] = true;
        let (children, mut leaving) = (self.paths.children(node), Vec::new());
        let stale = self.stale_segments(key, &children);
        for (child, segment) in &children {
            if self.on_route[*child] {
                continue;
            }
            match self.mentioned(&path, segment) {
                Some(below) => self.follow(*child, below, exists),
                None => leaving.push(*child),
            }
            // A deny at `Lamp` must not lapse when a second Lamp appears and the first becomes `Lamp [i=4]`.
            let name = &*self.paths.graph[*child].name;
            if let Some(below) = Some(name).filter(|name| name != segment).and_then(|name| self.mentioned(&path, name))
            {
                self.follow(*child, below, exists);
            }
            // Nor one at `Lamp [i=4]` when the other Lamp goes, or their ids change. It then binds every Lamp.
            for former in stale.get(&*self.paths.key(name)).into_iter().flatten() {
                self.mentioned(&path, former).into_iter().for_each(|below| self.follow(*child, below, false));
            }
        }

        let mut scope = None;
        let mut bind = |search: &mut Self, bound: Index| {
            let scope = scope.get_or_insert_with(|| Arc::new(Scope::from(path.clone())));
            search.other_routes.entry(bound).or_default().push(Arc::clone(scope));
        };
        match self.own_beyond(node, &path) {
            Some(0) => self.own_route_followed[node] = true,
            _ => bind(self, node),
        }
        self.floods += 1;
        while let Some(further) = leaving.pop() {
            if !self.on_route[further] && std::mem::replace(&mut self.last_flood[further], self.floods) != self.floods {
                if !self.is_last_mentioned_of_own(further, &path) {
                    bind(self, further);
                }
                leaving.extend(self.paths.tree.routes_from(self.paths.graph, further));
            }
        }
        self.on_route[node] = false;
    }

    /// The mentioned segments such as `Lamp [i=4]` that none of these children has, by the key of the name in them.
    fn stale_segments(&self, parent: u64, children: &[(Index, Cow<'_, str>)]) -> HashMap<String, Vec<String>> {
        let mut stale = HashMap::<String, Vec<String>>::new();
        let Some(mentioned) = self.with_ids.get(&parent) else { return stale };
        let taken: HashSet<_> = children.iter().map(|(_, segment)| self.paths.key(segment)).collect();
        for segment in mentioned.iter().filter(|segment| !taken.contains(&self.paths.key(segment))) {
            let key = self.paths.key(segment);
            for (end, _) in [" [i=", " [s=", " [g=", " [b="].into_iter().flat_map(|start| key.match_indices(start)) {
                stale.entry(key.get(..end).unwrap_or_default().to_owned()).or_default().push(segment.clone());
            }
        }
        stale
    }

    fn mentioned(&self, parent: &Path, segment: &str) -> Option<Path> {
        self.paths.join(parent, segment).filter(|path| path.depth() > parent.depth() && self.policy.mentions(path))
    }

    /// Whether the node's own path leaves the policy's paths at `path` too, so that the route adds nothing.
    fn is_last_mentioned_of_own(&self, node: Index, path: &Path) -> bool {
        let next = self.own[node].as_ref().and_then(|own| own.segments().nth(path.depth()));
        self.own_beyond(node, path).is_some() && next.is_none_or(|next| self.mentioned(path, next.as_str()).is_none())
    }
}
