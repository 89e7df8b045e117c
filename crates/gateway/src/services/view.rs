//! Browse, BrowseNext and TranslateBrowsePathsToNodeIds. A reference is shown only if both its ends are visible.

use std::collections::{HashSet, VecDeque};

use indexmap::IndexSet;
use opcua::types::{
    BrowseDescription, BrowsePath, BrowsePathResult, BrowsePathTarget, BrowseResult, ByteString, ExpandedNodeId,
    NodeId, ReferenceDescription, RelativePath, RelativePathElement, StatusCode, ViewDescription,
};
use tagward_client::Operation;

use super::{Caller, Services, caller::BrowseRest};
use crate::{
    access::Access,
    space::Space,
    upstream::{Failure, Service},
    wire::{Encoder, Result},
};

/// The most references in one page.
const PAGE_SIZE: usize = 10_000;
/// The most elements of a browse path. Each takes a request to the upstream.
const PATH_LENGTH: usize = 64;
/// The `remainingPathIndex` of a path that was followed to its end.
const COMPLETE: u32 = u32::MAX;

/// A hidden node looks like one that does not exist. A fault that passes is told as it is.
fn hide(status: StatusCode, as_if: StatusCode) -> StatusCode {
    if status == StatusCode::BadResourceUnavailable { status } else { as_if }
}

fn shows(access: &Access, target: &ExpandedNodeId) -> bool {
    access.space.graph.local(target).is_some_and(|id| access.is_visible(&id))
}

/// Whether a reference says what the map does not: its target is new, or has another name.
fn contradicts(space: &Space, reference: &ReferenceDescription) -> bool {
    let name = reference.browse_name.name.as_ref();
    space
        .graph
        .local(&reference.node_id)
        .is_some_and(|id| space.graph.find(&id).is_none_or(|node| !name.is_empty() && name != &*space.graph[node].name))
}

fn failed(status_code: StatusCode) -> BrowseResult {
    BrowseResult { status_code, ..Default::default() }
}

/// Cuts off the next page, and keeps the rest for BrowseNext.
fn page(caller: &Caller, mut rest: BrowseRest, fresh: &mut usize) -> Result<BrowseResult> {
    let references = Some(rest.references.drain(..rest.page_size.min(rest.references.len())).collect());
    let continuation_point = match rest.references.len().div_ceil(100) {
        0 => ByteString::null(),
        weight => caller.browses.lock().insert(rest, weight, fresh)?,
    };
    Ok(BrowseResult { status_code: StatusCode::Good, continuation_point, references })
}

impl Services {
    pub(super) async fn browse(
        &self,
        caller: &Caller,
        view: &ViewDescription,
        max_references: u32,
        nodes: Vec<BrowseDescription>,
    ) -> Result<Vec<BrowseResult>> {
        let ids: Vec<&NodeId> = nodes.iter().map(|node| &node.node_id).chain([&view.view_id]).collect();
        let access = match self.access_to_read(caller, &ids).await {
            Ok(access) => access,
            Err(status) => return Ok(nodes.iter().map(|_| failed(status)).collect()),
        };
        if !view.view_id.is_null() && !access.is_visible(&view.view_id) {
            return Err(StatusCode::BadViewIdUnknown);
        }
        let page_size = Some(max_references as usize).filter(|size| (1..PAGE_SIZE).contains(size)).unwrap_or(PAGE_SIZE);
        let (mut results, mut fresh, mut references) = (Vec::with_capacity(nodes.len()), 0, 0);
        for batch in nodes.chunks(access.space.link.batch_size(Service::BROWSE)) {
            for (node, visible) in batch.iter().zip(self.visible_references(caller, &access, view, batch).await) {
                let route_hash = access.space.route_hash(&node.node_id);
                let rest = |references| BrowseRest { node: node.node_id.clone(), route_hash, references, page_size };
                let result =
                    visible.and_then(|references| page(caller, rest(references), &mut fresh)).unwrap_or_else(failed);
                references += result.references.as_ref().map_or(0, Vec::len);
                results.push(result);
            }
            // No reference is encoded in fewer bytes, so the response would be refused anyway.
            if references * 16 > self.limits.message_bytes {
                return Err(StatusCode::BadResponseTooLarge);
            }
        }
        Ok(results)
    }

    async fn visible_references(
        &self,
        caller: &Caller,
        access: &Access,
        view: &ViewDescription,
        nodes: &[BrowseDescription],
    ) -> Vec<Result<VecDeque<ReferenceDescription>>> {
        let space = &access.space;
        let decisions: Vec<Result<()>> =
            nodes.iter().map(|node| access.check(Operation::Browse, &node.node_id)).collect();
        let allowed: Vec<_> =
            nodes.iter().zip(&decisions).filter(|(_, it)| it.is_ok()).map(|(node, _)| node.clone()).collect();
        let answers = space.link.browse(view, &allowed).await;

        let differs = |references: &Result<Vec<_>>| references.iter().flatten().any(|it| contradicts(space, it));
        let changed = allowed.iter().zip(&answers).filter(|(_, references)| differs(references));
        let changed: Vec<_> = changed.filter_map(|(node, _)| space.graph.find(&node.node_id)).collect();
        let targets = answers.iter().flatten().flatten().filter_map(|reference| space.graph.local(&reference.node_id));
        let targets: Vec<NodeId> = targets.collect();
        let after = match self.upstream.compare(space, &changed).await {
            Ok(()) => self.access_to_targets(caller, space, &targets).await,
            Err(status) => Err(status),
        };

        let mut answers = answers.into_iter();
        let filter = |(node, decision): (&BrowseDescription, Result<()>)| {
            decision.map_err(|status| hide(status, StatusCode::BadNodeIdUnknown))?;
            let (references, after) =
                (answers.next().ok_or(StatusCode::BadUnknownResponse)??, after.as_ref().map_err(|it| *it)?);
            after
                .status(Operation::Browse, &node.node_id)
                .map_err(|status| hide(status, StatusCode::BadNodeIdUnknown))?;
            Ok(references.into_iter().filter(|reference| shows(after, &reference.node_id)).collect())
        };
        nodes.iter().zip(decisions).map(filter).collect()
    }

    /// The caller's rights to the nodes in an answer that came on the link of `asked`.
    pub(super) async fn access_to_targets(&self, caller: &Caller, asked: &Space, targets: &[NodeId]) -> Result<Access> {
        let access = self.access_to_read(caller, &targets.iter().collect::<Vec<_>>()).await?;
        let same_link = std::sync::Arc::ptr_eq(&access.space.link, &asked.link);
        if same_link { Ok(access) } else { Err(StatusCode::BadNoCommunication) }
    }

    /// What is left was visible when it was browsed. Each page is decided again.
    pub(super) fn browse_next(&self, caller: &Caller, release: bool, points: &[ByteString]) -> Vec<BrowseResult> {
        let (access, mut fresh) = (self.upstream.space().map(|space| Access::new(&caller.session, space)), 0);
        let mut next = |point: &ByteString| {
            let mut rest = caller.browses.lock().take(point)?;
            if release {
                return Ok(BrowseResult::default());
            }
            let access = access.as_ref().map_err(|status| *status)?;
            if access.space.route_hash(&rest.node) != rest.route_hash {
                return Err(StatusCode::BadContinuationPointInvalid);
            }
            access.check(Operation::Browse, &rest.node).map_err(|status| hide(status, StatusCode::BadNodeIdUnknown))?;
            let mut shown = Vec::new();
            while shown.len() < rest.page_size
                && let Some(reference) = rest.references.pop_front()
            {
                shown.extend(Some(reference).filter(|reference| shows(access, &reference.node_id)));
            }
            shown.into_iter().rev().for_each(|reference| rest.references.push_front(reference));
            page(caller, rest, &mut fresh)
        };
        points.iter().map(|point| next(point).unwrap_or_else(failed)).collect()
    }

    /// Follows the paths one element at a time. A whole path could lead through a hidden node, and so confirm its name.
    pub(super) async fn translate(&self, caller: &Caller, paths: &[BrowsePath]) -> Vec<BrowsePathResult> {
        let reached = self.follow_paths(caller, paths).await.unwrap_or_else(|status| vec![Err(status); paths.len()]);
        let target = |id: NodeId| BrowsePathTarget { target_id: id.into(), remaining_path_index: COMPLETE };
        let result = |reached: Result<Vec<NodeId>>| match reached {
            Ok(nodes) => BrowsePathResult {
                status_code: StatusCode::Good,
                targets: Some(nodes.into_iter().map(target).collect()),
            },
            Err(status_code) => BrowsePathResult { status_code, targets: None },
        };
        reached.into_iter().map(result).collect()
    }

    async fn follow_paths(&self, caller: &Caller, paths: &[BrowsePath]) -> Result<Vec<Result<Vec<NodeId>>>> {
        let access =
            self.access_to_read(caller, &paths.iter().map(|path| &path.starting_node).collect::<Vec<_>>()).await?;
        let start = |path: &BrowsePath| match elements(path) {
            [] => Err(StatusCode::BadNothingToDo),
            long if long.len() > PATH_LENGTH => Err(StatusCode::BadQueryTooComplex),
            [before @ .., _] if before.iter().any(|it| it.target_name.name.is_empty()) => {
                Err(StatusCode::BadBrowseNameInvalid)
            }
            _ => match access.check(Operation::Browse, &path.starting_node) {
                Ok(()) => Ok(vec![path.starting_node.clone()]),
                Err(StatusCode::BadNodeIdUnknown) => Err(StatusCode::BadNodeIdUnknown),
                Err(status) => Err(hide(status, StatusCode::BadNoMatch)),
            },
        };
        let mut reached: Vec<Result<Vec<NodeId>>> = paths.iter().map(start).collect();

        for depth in 0..PATH_LENGTH {
            // Paths often begin alike, and each step is asked for once.
            let mut steps = IndexSet::new();
            let mut step_numbers = |(path, nodes): (&BrowsePath, &Result<Vec<NodeId>>)| {
                let (element, nodes) = (elements(path).get(depth)?, nodes.as_ref().ok()?);
                let how = (element.reference_type_id.clone(), element.is_inverse, element.include_subtypes);
                let number =
                    |from: &NodeId| steps.insert_full((from.clone(), how.clone(), element.target_name.clone())).0;
                Some(nodes.iter().map(number).collect::<Vec<usize>>())
            };
            let numbers: Vec<Option<Vec<usize>>> = paths.iter().zip(&reached).map(&mut step_numbers).collect();
            if steps.is_empty() {
                break;
            }
            let step = |(starting_node, (reference_type_id, is_inverse, include_subtypes), target_name)| {
                let element = RelativePathElement { reference_type_id, is_inverse, include_subtypes, target_name };
                BrowsePath { starting_node, relative_path: RelativePath { elements: Some(vec![element]) } }
            };
            let targets =
                self.visible_targets(caller, &access.space, &steps.into_iter().map(step).collect::<Vec<_>>()).await?;
            for (nodes, numbers) in reached.iter_mut().zip(numbers) {
                let Some(numbers) = numbers else { continue };
                let results = || numbers.iter().filter_map(|number| targets.get(*number));
                let mut seen = HashSet::new();
                let found: Vec<NodeId> = results().flatten().flatten().filter(|id| seen.insert(*id)).cloned().collect();
                let fault = results().find_map(|result| result.as_ref().err().copied());
                *nodes = if found.is_empty() { Err(fault.unwrap_or(StatusCode::BadNoMatch)) } else { Ok(found) };
            }
        }
        Ok(reached)
    }

    async fn visible_targets(
        &self,
        caller: &Caller,
        space: &Space,
        steps: &[BrowsePath],
    ) -> Result<Vec<Result<Vec<NodeId>>>> {
        let targets = |answer: Result<BrowsePathResult, Failure>| match answer.map_err(Failure::status)? {
            bad if bad.status_code.is_bad() => Err(bad.status_code),
            found => {
                let complete = found.targets.iter().flatten().filter(|target| target.remaining_path_index == COMPLETE);
                Ok(complete.filter_map(|target| space.graph.local(&target.target_id)).collect::<Vec<NodeId>>())
            }
        };
        let answers = space.link.operations(Service::TRANSLATE, Encoder::new(), steps).await;
        let mut answers: Vec<Result<Vec<NodeId>>> = answers.into_iter().map(targets).collect();
        let access = self
            .access_to_targets(caller, space, &answers.iter().flatten().flatten().cloned().collect::<Vec<_>>())
            .await?;
        answers.iter_mut().flatten().for_each(|targets| targets.retain(|id| access.is_visible(id)));
        Ok(answers)
    }
}

fn elements(path: &BrowsePath) -> &[RelativePathElement] {
    path.relative_path.elements.as_deref().unwrap_or_default()
}
