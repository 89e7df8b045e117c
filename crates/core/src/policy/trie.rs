//! The trie of a policy's paths: interned segments, and the edges between nodes.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{Path, Segment};

/// A node's number. A parent's is lower than its children's.
pub(super) type NodeId = u32;

/// The node of the cluster. The namespaces have the next numbers, in the document's order.
pub(super) const ROOT: NodeId = 0;

/// Edges are kept in one table for each depth, so that the few near the root stay together in the CPU cache.
const TABLES: usize = 8;

/// A range in the trie's `text`. Equal texts have equal symbols.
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

/// A segment as two integers, which are equal only for equal segments.
///
/// A segment of up to 16 bytes is stored directly, padded with NUL, which no segment contains. A longer one is stored
/// as zero and its symbol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Key(u64, u64);

impl Key {
    /// Reads whole words, which may overlap, because a copy of variable length would cost more than the lookup.
    #[inline(always)]
    fn short(bytes: &[u8]) -> Option<Self> {
        let length = bytes.len() as u32;
        if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            let rest = u64::from_le_bytes(*last).unbounded_shr(8 * 16_u32.checked_sub(length)?);
            return Some(Self(u64::from_le_bytes(*first), rest));
        }
        let word = match bytes.first_chunk().zip(bytes.last_chunk()) {
            Some((first, last)) => {
                u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))
            }
            None => bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        Some(Self(word, 0))
    }

    fn long(symbol: Symbol) -> Self {
        Self(0, symbol.start.into())
    }
}

#[derive(Debug, Clone, Copy)]
struct Edge {
    parent: NodeId,
    key: Key,
    child: NodeId,
}

/// A node reached during a lookup, with the hash of its whole path. That hash is the key of its edge.
///
/// The hash depends only on the path, so the CPU can fetch the edges of all segments in parallel.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cursor {
    pub(super) node: NodeId,
    depth: u32,
    hash: u64,
}

impl Cursor {
    pub(super) const ROOT: Self = Self { node: ROOT, depth: 0, hash: 0 };

    #[inline]
    fn child(self, node: NodeId, hash: u64) -> Self {
        Self { node, depth: self.depth + 1, hash }
    }

    /// Which table holds the edges to its children.
    #[inline]
    fn table(self) -> usize {
        self.depth as usize % TABLES
    }
}

#[derive(Debug)]
pub(super) struct Trie {
    hasher: RandomState,
    text: String,
    symbols: HashTable<Symbol>,
    edges: [HashTable<Edge>; TABLES],
    /// By node.
    cursors: Vec<Cursor>,
    /// Each node's parent and first spelling. Only explanations read them.
    labels: Vec<(NodeId, Symbol)>,
}

impl Trie {
    pub(super) fn new() -> Self {
        Self {
            hasher: RandomState::default(),
            text: String::new(),
            symbols: HashTable::new(),
            edges: Default::default(),
            cursors: vec![Cursor::ROOT],
            labels: vec![(ROOT, Symbol::default())],
        }
    }

    pub(super) fn len(&self) -> usize {
        self.labels.len()
    }

    /// Looks up a child. `key` is a segment's spelling or folded form, so it is not empty and has no NUL. Returns
    /// `None` without a lookup if `skip` is true for the hash of the child's path.
    #[inline(always)]
    pub(super) fn descend(&self, from: Cursor, key: &[u8], skip: impl FnOnce(u64) -> bool) -> Option<Cursor> {
        let key = Key::short(key).or_else(|| self.symbol(key).map(Key::long))?;
        let hash = Some(self.hash_below(from, key)).filter(|hash| !skip(*hash))?;
        let edge = self.edges.get(from.table())?.find(hash, |edge| edge.parent == from.node && edge.key == key)?;
        Some(from.child(edge.child, hash))
    }

    #[inline(always)]
    fn hash_below(&self, parent: Cursor, key: Key) -> u64 {
        self.hasher.hash_one((key.0, key.1 ^ parent.hash))
    }

    pub(super) fn child(&self, node: NodeId, key: &[u8]) -> Option<NodeId> {
        self.descend(*self.cursors.get(node as usize)?, key, |_| false).map(|child| child.node)
    }

    /// The hash of each node's path.
    pub(super) fn hashes(&self) -> impl Iterator<Item = u64> {
        self.cursors.iter().map(|cursor| cursor.hash)
    }

    #[inline(never)]
    fn symbol(&self, text: &[u8]) -> Option<Symbol> {
        self.symbols.find(self.hasher.hash_one(text), |symbol| symbol.bytes(&self.text) == text).copied()
    }

    /// The child of `parent` for this segment, which is added if it is new.
    #[inline]
    pub(super) fn insert(&mut self, parent: Cursor, segment: Segment<'_>, case_sensitive: bool) -> Cursor {
        let key = segment.key_in(case_sensitive);
        self.descend(parent, key.as_bytes(), |_| false).unwrap_or_else(|| self.add(parent, segment, key))
    }

    fn add(&mut self, parent: Cursor, segment: Segment<'_>, key: &str) -> Cursor {
        let spelling = self.intern(segment.as_str());
        let key = Key::short(key.as_bytes()).unwrap_or_else(|| Key::long(self.intern(key)));
        let child = parent.child(self.labels.len() as NodeId, self.hash_below(parent, key));
        let edge = Edge { parent: parent.node, key, child: child.node };
        self.cursors.push(child);
        self.labels.push((parent.node, spelling));
        let hash = |edge: &Edge| self.cursors.get(edge.child as usize).map_or(0, |cursor| cursor.hash);
        self.edges.get_mut(parent.table()).map(|edges| edges.insert_unique(child.hash, edge, hash));
        child
    }

    fn intern(&mut self, segment: &str) -> Symbol {
        if let Some(symbol) = self.symbol(segment.as_bytes()) {
            return symbol;
        }
        let start = self.text.len() as u32;
        self.text.push_str(segment);
        let symbol = Symbol { start, end: self.text.len() as u32 };
        let hash = |symbol: &Symbol| self.hasher.hash_one(symbol.bytes(&self.text));
        self.symbols.insert_unique(hash(&symbol), symbol, hash);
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
    pub(super) fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |node| Some(self.parent(*node))).take_while(|node| *node != ROOT)
    }

    pub(super) fn path(&self, node: NodeId) -> Path {
        let ancestors: smallvec::SmallVec<[NodeId; 8]> = self.ancestors(node).collect();
        Path::trusted(ancestors.iter().rev().map(|node| self.label(*node)))
    }

    /// Renumbers the nodes so that those with children come before the leaves, and returns the new number for each old
    /// one. The root and the namespaces keep their numbers.
    ///
    /// Inner nodes are read by many walks, and each leaf by few. Scattered among a million leaves, each inner node
    /// would occupy its own memory page in every table that is indexed by node.
    pub(super) fn put_branches_first(&mut self) -> Vec<NodeId> {
        let mut early: Vec<bool> = self.labels.iter().map(|(parent, _)| *parent == ROOT).collect();
        for (parent, _) in &self.labels {
            early.get_mut(*parent as usize).into_iter().for_each(|early| *early = true);
        }
        let (mut branches, mut leaves) = (0.., early.iter().filter(|early| **early).count() as NodeId..);
        let numbers: Vec<NodeId> =
            early.iter().filter_map(|early| if *early { branches.next() } else { leaves.next() }).collect();
        let new = |node: NodeId| numbers.get(node as usize).copied().unwrap_or(node);

        for edge in self.edges.iter_mut().flatten() {
            (edge.parent, edge.child) = (new(edge.parent), new(edge.child));
        }
        let (mut cursors, mut labels) = (Vec::with_capacity(self.len()), Vec::with_capacity(self.len()));
        for wanted in [true, false] {
            let nodes = self.cursors.iter().zip(&self.labels).zip(&early).filter(|(_, early)| **early == wanted);
            for ((cursor, (parent, spelling)), _) in nodes {
                cursors.push(Cursor { node: new(cursor.node), ..*cursor });
                labels.push((new(*parent), *spelling));
            }
        }
        (self.cursors, self.labels) = (cursors, labels);
        self.text.shrink_to_fit();
        numbers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_that_differ_in_any_byte_or_in_length_are_different_nodes() {
        let changed =
            |length: usize| (0..=length).map(move |at| (0..length).map(|i| if i == at { 'b' } else { 'a' }).collect());
        let segments: Vec<String> = (1..=40).flat_map(changed).collect();
        let (mut trie, path) = (Trie::new(), Path::from_segments(&segments).unwrap());
        for (node, segment) in (1..).zip(path.segments()) {
            assert_eq!(trie.child(ROOT, segment.key().as_bytes()), None);
            assert_eq!(trie.insert(Cursor::ROOT, segment, false).node, node);
        }
        for (node, segment) in (1..).zip(&segments) {
            assert_eq!((trie.child(ROOT, segment.as_bytes()), trie.label(node)), (Some(node), segment.as_str()));
            assert_eq!(trie.child(node, segment.as_bytes()), None);
        }
    }

    #[test]
    fn branches_come_first_and_every_path_still_leads_to_its_node() {
        let mut trie = Trie::new();
        let paths =
            ["empty", "ns", "ns/leaf", "ns/a", "ns/a/x", "ns/a/b", "ns/a/b/y"].map(|it| it.parse::<Path>().unwrap());
        for path in &paths {
            path.segments().fold(Cursor::ROOT, |parent, segment| trie.insert(parent, segment, false));
        }
        let numbers = trie.put_branches_first();
        assert_eq!(numbers, [0, 1, 2, 5, 3, 6, 4, 7]);
        for (path, node) in paths.iter().zip(&numbers[1..]) {
            assert_eq!(path.keys(false).try_fold(ROOT, |parent, key| trie.child(parent, key)), Some(*node));
            assert_eq!(trie.path(*node), *path);
        }
    }
}
