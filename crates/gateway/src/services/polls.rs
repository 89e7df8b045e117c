//! Remembers the lists of nodes that a session reads, in their parsed form.
//!
//! A client that polls sends the same list again and again. It then need not be decoded, looked up and encoded each
//! time. No decision is kept: every node is decided again for every request.

use std::{
    collections::{HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use opcua::types::{NodeId, ReadValueId};
use tagward_client::Operation;

use crate::{
    access::reading,
    space::{Index, Space},
    upstream::Service,
    wire::Encoder,
};

/// A shorter list is quick to parse anyway.
const FEWEST_NODES: usize = 8;
/// The most lists of one session, and the most bytes of them.
const KEPT: (usize, usize) = (64, 1 << 20);

pub(super) struct Poll {
    /// As the client encoded it.
    asked: Box<[u8]>,
    /// As the gateway encodes the same nodes. Only this is sent upstream.
    pub(super) encoded: Vec<u8>,
    pub(super) nodes: Vec<(Operation, Index)>,
    /// Checking the paths of these checks those of all.
    pub(super) one_of_each_parent: Vec<NodeId>,
    space: u64,
    /// Set if the upstream does not take the list in one request.
    given_up: AtomicBool,
}

impl Poll {
    /// For a list without attributes such as UserAccessLevel, whose values the gateway changes.
    pub(super) fn new(space: &Space, asked: &[u8], list: &[ReadValueId]) -> Option<Self> {
        if !(FEWEST_NODES..=space.link.batch_size(Service::READ)).contains(&list.len()) || asked.len() > KEPT.1 {
            return None;
        }
        let look_up = |read: &ReadValueId| Some((reading(read.attribute_id), space.graph.find(&read.node_id)?));
        let (nodes, mut places) = (list.iter().map(look_up).collect::<Option<Vec<_>>>()?, HashSet::new());
        // The standard's open nodes are not checked, so they cannot stand for their siblings.
        let place = |node: Index| (space.tree.parent(node), space.tree.is_open(node), space.graph.id(node).namespace);
        let first = nodes.iter().filter(|(_, node)| places.insert(place(*node)));
        Some(Self {
            asked: asked.into(),
            encoded: Encoder::new().array(list).finish().ok()?,
            one_of_each_parent: first.map(|(_, node)| space.graph.id(*node).clone()).collect(),
            nodes,
            space: space.serial,
            given_up: AtomicBool::new(false),
        })
    }

    /// Whether it can be used in this space. Its nodes mean nothing in any other.
    pub(super) fn is_for(&self, space: &Space) -> bool {
        space.serial == self.space && !self.given_up.load(Relaxed)
    }

    pub(super) fn give_up(&self) {
        self.given_up.store(true, Relaxed);
    }
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Polls(VecDeque<Arc<Poll>>);

impl Polls {
    pub(super) fn find(&self, asked: &[u8]) -> Option<Arc<Poll>> {
        self.0.iter().find(|poll| *poll.asked == *asked).cloned()
    }

    pub(super) fn keep(&mut self, poll: Poll) {
        if self.find(&poll.asked).is_some_and(|kept| kept.space == poll.space) {
            return;
        }
        self.0.retain(|kept| kept.asked != poll.asked);
        self.0.push_back(Arc::new(poll));
        while self.0.len() > KEPT.0 || self.0.iter().map(|kept| kept.asked.len()).sum::<usize>() > KEPT.1 {
            self.0.pop_front();
        }
    }
}
