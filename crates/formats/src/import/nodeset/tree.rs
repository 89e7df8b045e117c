//! Gives each node one path, though it may have several parents or none, and siblings of its name.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};
use tagward_core::Limits;

use super::model::{Id, NodeSets, UaNode};
use crate::import::report::Report;

pub(super) struct Placed<'s, 'a> {
    pub(super) node: &'s UaNode<'a>,
    /// 0 directly below the namespace.
    pub(super) depth: usize,
    pub(super) segment: Cow<'s, str>,
}

/// Finds nodes by id. One that is given twice is kept once, if both say the same.
pub(super) fn index(sets: &mut NodeSets<'_>, report: &mut Report<'_>) -> HashMap<Id, usize> {
    let mut index = HashMap::with_capacity_and_hasher(sets.nodes.len(), Default::default());
    let all = std::mem::replace(&mut sets.nodes, Vec::with_capacity(index.capacity()));
    for node in all {
        let first = *index.entry(node.id.clone()).or_insert(sets.nodes.len());
        match sets.nodes.get(first) {
            None => sets.nodes.push(node),
            Some(first) if first.access == node.access && first.name == node.name => {}
            Some(_) => report.error(
                node.spot,
                format!("the node {} is given twice, with another name or other permissions", sets.spell(&node.id)),
            ),
        }
    }
    index
}

/// Every node, each after its parent and siblings by name. The order of the files decides nothing.
pub(super) fn arrange<'s, 'a>(
    sets: &'s NodeSets<'a>,
    index: &HashMap<Id, usize>,
    limits: &Limits,
) -> Vec<Placed<'s, 'a>> {
    let order =
        |node: usize| sets.nodes.get(node).map(|node| (&node.name, sets.uris.get(node.id.namespace), &node.id.key));
    let mut parents: Vec<Option<(u8, usize)>> = vec![None; sets.nodes.len()];
    for link in &sets.links {
        if let (Some(&parent), Some(&child)) = (index.get(&link.parent), index.get(&link.child))
            && let Some(best) = parents.get_mut(child)
            && best.is_none_or(|(rank, known)| link.rank < rank || (link.rank == rank && order(parent) < order(known)))
        {
            *best = Some((link.rank, parent));
        }
    }
    let parents = bounded(
        parents.iter().map(|best| best.map(|(_, parent)| parent)).collect(),
        limits.path_depth.saturating_sub(1),
    );
    let mut sorted: Vec<(Option<usize>, usize)> = parents.into_iter().zip(0..).collect();
    sorted.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| order(a.1).cmp(&order(b.1))));
    let mut placed = Vec::with_capacity(sorted.len());
    let mut pending = Vec::new();
    let mut parent = (None, 0);
    loop {
        let from = sorted.partition_point(|(known, _)| *known < parent.0);
        let children = sorted.iter().skip(from).take_while(|(known, _)| *known == parent.0);
        let children: Vec<_> = children.filter_map(|(_, child)| Some((*child, sets.nodes.get(*child)?))).collect();
        let named = children.iter().zip(segments(&children, limits.segment_bytes)).rev();
        pending.extend(named.map(|(&(index, node), segment)| (index, Placed { node, depth: parent.1, segment })));
        let Some((index, next)) = pending.pop() else { return placed };
        parent = (Some(index), next.depth + 1);
        placed.push(next);
    }
}

/// Moves to the top each node that is in a cycle or too deep. Nothing is inherited, so no decision changes.
fn bounded(mut parents: Vec<Option<usize>>, most: usize) -> Vec<Option<usize>> {
    const UNKNOWN: usize = 0;
    const VISITING: usize = usize::MAX;
    let mut depths = vec![UNKNOWN; parents.len()];
    let mut chain = Vec::new();
    for start in 0..parents.len() {
        let mut next = Some(start);
        while let Some((node, depth @ &mut UNKNOWN)) = next.and_then(|node| Some((node, depths.get_mut(node)?))) {
            *depth = VISITING;
            chain.push(node);
            next = parents.get(node).copied().flatten();
        }
        let mut depth = next.and_then(|node| depths.get(node).copied()).unwrap_or(0);
        while let Some(node) = chain.pop() {
            if let (Some(parent), Some(own)) = (parents.get_mut(node), depths.get_mut(node)) {
                let in_cycle = depth == VISITING;
                if depth >= most || in_cycle {
                    *parent = None;
                }
                *own = if parent.is_none() { 1 } else { depth + 1 };
                depth = if in_cycle && next != Some(node) { VISITING } else { *own };
            }
        }
    }
    parents
}

/// A name that is shared, or that is no segment, gets the node's id after it. `siblings` are sorted by name.
fn segments<'s>(siblings: &[(usize, &'s UaNode<'_>)], most: usize) -> Vec<Cow<'s, str>> {
    let fit = |name: &str| !matches!(name, "" | "." | "..") && name.len() <= most && !name.contains(char::is_control);
    let mut made: HashSet<String> = HashSet::default();
    let mut segments = Vec::with_capacity(siblings.len());
    for namesakes in siblings.chunk_by(|a, b| a.1.name == b.1.name) {
        for (_, node) in namesakes {
            if namesakes.len() == 1 && fit(&node.name) {
                segments.push(Cow::Borrowed(&*node.name));
                continue;
            }
            let wanted = format!("{} [{}]", node.name, node.id.key).replace(char::is_control, " ");
            let wanted = wanted.get(..wanted.floor_char_boundary(most.saturating_sub(24))).unwrap_or_default();
            let (mut segment, mut count) = (wanted.trim_start().to_owned(), made.len());
            while made.contains(&segment) || siblings.binary_search_by(|(_, other)| (*other.name).cmp(&segment)).is_ok()
            {
                count += 1;
                segment = format!("{wanted}~{count}");
            }
            made.insert(segment.clone());
            segments.push(Cow::Owned(segment));
        }
    }
    segments
}
