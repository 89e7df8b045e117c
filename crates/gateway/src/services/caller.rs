//! Who sends a request, and the continuation points that only they can use.

use std::{collections::VecDeque, sync::Arc};

use opcua::{
    crypto::random,
    sync::Mutex,
    types::{
        ByteString, ExtensionObject, HistoryReadResult, HistoryReadValueId, NodeId, ReferenceDescription, StatusCode,
        TimestampsToReturn,
    },
};
use tagward_client::Session;

use super::polls::Polls;
use crate::{
    access::SharedFilter,
    upstream::{Link, Service},
    wire::{Encoder, Result},
};

/// One user's time on one OPC UA session, from an activation to the next.
pub(crate) struct Caller {
    /// The number of the OPC UA session.
    pub(crate) id: u32,
    pub(crate) session: Session,
    pub(super) polls: Mutex<Polls>,
    pub(super) browses: Mutex<Points<BrowseRest>>,
    pub(super) histories: Mutex<Points<HistoryRest>>,
}

impl Caller {
    pub(crate) fn new(id: u32, session: Session) -> Self {
        // A point of a browse weighs one for each 100 references that it holds.
        Self {
            id,
            session,
            polls: Mutex::default(),
            browses: Mutex::new(Points::new(2000)),
            histories: Mutex::new(Points::new(100)),
        }
    }
}

/// What is left of a browse. The upstream's part is done.
pub(super) struct BrowseRest {
    pub(super) node: NodeId,
    pub(super) route_hash: u64,
    pub(super) references: VecDeque<ReferenceDescription>,
    pub(super) page_size: usize,
}

/// A continuation point of the upstream's. It is released there when this is dropped unused.
pub(super) struct HistoryRest {
    pub(super) link: Arc<Link>,
    /// With the upstream's continuation point, until that is taken.
    pub(super) node: HistoryReadValueId,
    pub(super) route_hash: u64,
    pub(super) details: ExtensionObject,
    pub(super) filter: Option<Arc<SharedFilter>>,
}

impl Drop for HistoryRest {
    fn drop(&mut self) {
        if !self.node.continuation_point.is_null_or_empty() {
            let (link, node) = (Arc::clone(&self.link), std::mem::take(&mut self.node));
            let release = Encoder::new().put(&self.details).put(&TimestampsToReturn::Source).put(&true);
            tokio::spawn(
                async move { link.operations::<HistoryReadResult>(Service::READ_HISTORY, release, &[node]).await },
            );
        }
    }
}

/// Continuation points up to a total weight. Each is random, and can be used once.
pub(super) struct Points<T> {
    /// The oldest first, with the weight of each.
    held: VecDeque<(ByteString, usize, T)>,
    most: usize,
}

impl<T> Points<T> {
    fn new(most: usize) -> Self {
        Self { held: VecDeque::new(), most }
    }

    /// The oldest points make room, but not the `fresh` ones that the same request has added.
    pub(super) fn insert(&mut self, rest: T, weight: usize, fresh: &mut usize) -> Result<ByteString> {
        while !self.held.is_empty() && self.held.iter().map(|(_, weight, _)| weight).sum::<usize>() + weight > self.most
        {
            if self.held.len() <= *fresh {
                return Err(StatusCode::BadNoContinuationPoints);
            }
            self.held.pop_front();
        }
        let point = random::byte_string(16);
        self.held.push_back((point.clone(), weight, rest));
        *fresh += 1;
        Ok(point)
    }

    pub(super) fn take(&mut self, point: &ByteString) -> Result<T> {
        let found =
            self.held.iter().position(|(held, ..)| held == point).and_then(|position| self.held.remove(position));
        found.map(|(.., rest)| rest).ok_or(StatusCode::BadContinuationPointInvalid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_is_used_once_and_only_those_of_earlier_requests_make_room() {
        let (mut points, mut fresh) = (Points::new(2), 0);
        let old = points.insert("old", 1, &mut 0).unwrap();
        let [first, _second] = ["first", "second"].map(|rest| points.insert(rest, 1, &mut fresh).unwrap());
        assert_eq!(points.insert("third", 1, &mut fresh), Err(StatusCode::BadNoContinuationPoints));
        let invalid = Err(StatusCode::BadContinuationPointInvalid);
        assert_eq!([points.take(&old), points.take(&first), points.take(&first)], [invalid, Ok("first"), invalid]);
    }
}
