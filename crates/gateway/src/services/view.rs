//! Browse and TranslateBrowsePathsToNodeIds. Both walk one filtered list of references, so neither shows more.

use opcua::{
    nodes::{ReferenceDirection, TypeTree},
    server::node_manager::{
        AddReferenceResult, BrowseNode, BrowsePathItem, NodeMetadata, RequestContext, get_node_metadata,
    },
    types::{BrowseDirection, NodeId, ReferenceDescription, ReferenceTypeId, RelativePathElement, StatusCode},
};
use tagward_client::Operation;

use super::Gateway;
use crate::{plant::INDEX, visit::Visit};

/// Where a browse goes on. The references themselves are not kept: BrowseNext decides afresh.
struct Resume(usize);

impl Gateway {
    /// What a reference says about a node, if the visitor may see that node.
    pub(super) fn describe(&self, context: &RequestContext, visit: &Visit, id: &NodeId) -> Option<NodeMetadata> {
        let node = self.plant.space.find(id).filter(|_| self.is_visible(visit, id))?.as_node();
        let (types, typed) = (context.type_tree.read(), Some((ReferenceTypeId::HasTypeDefinition, false)));
        let definition = self.plant.space.find_references(id, typed, &*types, BrowseDirection::Forward).next();
        Some(NodeMetadata {
            node_id: id.into(),
            type_definition: definition.map(|to| to.target_node.into()).unwrap_or_default(),
            browse_name: node.browse_name().clone(),
            display_name: node.display_name().clone(),
            node_class: node.node_class(),
        })
    }

    pub(super) async fn browse_node(&self, context: &RequestContext, visit: &Visit, node: &mut BrowseNode) {
        let id = node.node_id().clone();
        if id.namespace == INDEX {
            let visible = self.is_visible(visit, &id);
            node.set_status(if visible { StatusCode::Good } else { StatusCode::BadNodeIdUnknown });
        }
        let done = node.take_continuation_point::<Resume>().map_or(0, |resume| resume.0);
        let references = self.references(context, visit, &id, node.browse_direction()).await;
        let types = context.type_tree.read();
        for (position, reference) in references.into_iter().enumerate().skip(done) {
            if let Some(AddReferenceResult::Full(_)) = reference.map(|reference| node.add(&*types, reference)) {
                node.set_next_continuation_point(Box::new(Resume(position)));
                break;
            }
        }
    }

    pub(super) async fn translate(&self, context: &RequestContext, visit: &Visit, item: &mut BrowsePathItem<'_>) {
        if item.unmatched_browse_name().is_some() {
            return;
        }
        let mut reached = vec![item.node_id().clone()];
        for (depth, step) in (1..).zip(item.path()) {
            let direction = if step.is_inverse { BrowseDirection::Inverse } else { BrowseDirection::Forward };
            for from in std::mem::take(&mut reached) {
                let references = self.references(context, visit, &from, direction).await;
                let types = context.type_tree.read();
                let taken = references.into_iter().flatten().filter(|reference| follows(step, reference, &*types));
                reached.extend(taken.map(|reference| reference.node_id.node_id));
            }
            // The stack wants the end of the path, and the places where it enters another node manager.
            let at_end = depth == item.path().len();
            for node in reached.iter().filter(|node| at_end || node.namespace != INDEX) {
                item.add_element(node.clone(), depth, None);
            }
        }
    }

    fn is_visible(&self, visit: &Visit, node: &NodeId) -> bool {
        self.plant.scope(node).is_ok_and(|scope| visit.rights(scope).allows(Operation::Browse))
    }

    /// The plant's references at a node, which may be a standard one, with `None` in the place of each hidden one.
    async fn references(
        &self,
        context: &RequestContext,
        visit: &Visit,
        from: &NodeId,
        direction: BrowseDirection,
    ) -> Vec<Option<ReferenceDescription>> {
        if from.namespace == INDEX && !self.is_visible(visit, from) {
            return Vec::new();
        }
        let found: Vec<_> = {
            let types = context.type_tree.read();
            self.plant.space.find_references(from, None::<(NodeId, bool)>, &*types, direction).collect()
        };
        let targets: Vec<_> = found.iter().map(|reference| reference.target_node.clone()).collect();
        // For the plant's own nodes, this comes back to `describe`.
        let described = get_node_metadata(context, &self.managers, &targets).await;
        let references = found.into_iter().zip(described).map(|(reference, target)| {
            let forward = matches!(reference.direction, ReferenceDirection::Forward);
            Some(target?.into_ref_desc(forward, reference.reference_type.clone()))
        });
        references.collect()
    }
}

fn follows(step: &RelativePathElement, reference: &ReferenceDescription, types: &dyn TypeTree) -> bool {
    let (wanted, found) = (&step.reference_type_id, &reference.reference_type_id);
    reference.browse_name == step.target_name
        && (wanted.is_null() || wanted == found || step.include_subtypes && types.is_subtype_of(found, wanted))
}
