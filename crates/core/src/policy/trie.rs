//! The shape of the plant: interned segments, and the edges between nodes.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{Path, Segment};

/// A node's number. A parent's is lower than its children's.
pub(super) type NodeId = u32;

/// The cluster. The namespaces follow it, in order.
pub(super) const ROOT: NodeId = 0;

/// A place in the interner's text. Equal texts have equal symbols.
#[derive(Debug, Clone, Copy, Default)]
struct Symbol {
    start: u32,
    end: u32,
}

impl Symbol {
    #[inline]
    fn bytes(self, text: &str) -> &[u8] {
        text.as_bytes().get(self.start as usize..self.end as usize).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy)]
struct Edge {
    parent: NodeId,
    /// The start of the segment's symbol, which is unique since no segment is empty.
    segment: u32,
    child: NodeId,
}

#[derive(Debug)]
pub(super) struct Trie {
    hasher: RandomState,
    text: String,
    symbols: HashTable<Symbol>,
    edges: HashTable<Edge>,
    /// Each node's parent and first spelling. Only explanations read them.
    labels: Vec<(NodeId, Symbol)>,
}

impl Trie {
    pub(super) fn new() -> Self {
        Self {
            hasher: RandomState::default(),
            text: String::new(),
            symbols: HashTable::new(),
            edges: HashTable::new(),
            labels: vec![(ROOT, Symbol::default())],
        }
    }

    pub(super) fn len(&self) -> usize {
        self.labels.len()
    }

    #[inline]
    pub(super) fn child(&self, parent: NodeId, key: &str) -> Option<NodeId> {
        let key = key.as_bytes();
        let segment = self.symbols.find(self.hasher.hash_one(key), |symbol| symbol.bytes(&self.text) == key)?.start;
        let hash = self.hasher.hash_one((parent, segment));
        self.edges.find(hash, |edge| edge.parent == parent && edge.segment == segment).map(|edge| edge.child)
    }

    /// The child of `parent` for this segment, which is added if it is new.
    pub(super) fn insert(&mut self, parent: NodeId, segment: Segment<'_>, case_sensitive: bool) -> NodeId {
        let key = segment.key_in(case_sensitive);
        if let Some(child) = self.child(parent, key) {
            return child;
        }
        let symbol = self.intern(key);
        let spelling = if key == segment.as_str() { symbol } else { self.intern(segment.as_str()) };
        let edge = Edge { parent, segment: symbol.start, child: self.labels.len() as NodeId };
        let hash = |edge: &Edge| self.hasher.hash_one((edge.parent, edge.segment));
        self.edges.insert_unique(hash(&edge), edge, hash);
        self.labels.push((parent, spelling));
        edge.child
    }

    fn intern(&mut self, segment: &str) -> Symbol {
        let hash = self.hasher.hash_one(segment.as_bytes());
        if let Some(symbol) = self.symbols.find(hash, |symbol| symbol.bytes(&self.text) == segment.as_bytes()) {
            return *symbol;
        }
        let start = self.text.len() as u32;
        self.text.push_str(segment);
        let symbol = Symbol { start, end: self.text.len() as u32 };
        self.symbols.insert_unique(hash, symbol, |symbol| self.hasher.hash_one(symbol.bytes(&self.text)));
        symbol
    }

    pub(super) fn parent(&self, node: NodeId) -> NodeId {
        self.labels.get(node as usize).map_or(ROOT, |(parent, _)| *parent)
    }

    /// The first spelling of the node's own segment.
    pub(super) fn label(&self, node: NodeId) -> &str {
        let symbol = self.labels.get(node as usize).map(|(_, symbol)| *symbol).unwrap_or_default();
        self.text.get(symbol.start as usize..symbol.end as usize).unwrap_or_default()
    }

    /// `node` and its ancestors, up to its namespace.
    pub(super) fn lineage(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |node| Some(self.parent(*node))).take_while(|node| *node != ROOT)
    }

    pub(super) fn path(&self, node: NodeId) -> Path {
        let lineage: smallvec::SmallVec<[NodeId; 8]> = self.lineage(node).collect();
        let mut path = Path::root();
        for (_, symbol) in lineage.iter().rev().filter_map(|node| self.labels.get(*node as usize)) {
            path.push_trusted(self.text.get(symbol.start as usize..symbol.end as usize).unwrap_or_default());
        }
        path
    }

    pub(super) fn shrink(&mut self) {
        self.text.shrink_to_fit();
        self.labels.shrink_to_fit();
    }
}
