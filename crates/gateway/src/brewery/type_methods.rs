//! Brings calls that name the standard type's Acknowledge to the brewery.
//!
//! The stack gives a call to the first node manager that owns the method, which would be that of the standard nodes.
//! This one stands before it, and owns that one node.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::{
    nodes::DefaultTypeTree,
    server::{
        diagnostics::NamespaceMetadata,
        node_manager::{
            BrowseNode, BrowsePathItem, MethodCall, NodeManager, NodeManagersRef, ReadNode, RequestContext,
            ServerContext, memory::CoreNodeManager,
        },
    },
    types::{NodeId, StatusCode, TimestampsToReturn},
};

use super::{nodes::Brewery, process::TYPES_ACKNOWLEDGE};

pub(super) struct TypeMethods(pub(super) NodeManagersRef);

impl TypeMethods {
    fn manager<T: NodeManager + Send + Sync>(&self) -> Result<Arc<T>, StatusCode> {
        self.0.get_of_type().ok_or(StatusCode::BadShutdown)
    }
}

#[async_trait]
impl NodeManager for TypeMethods {
    fn owns_node(&self, id: &NodeId) -> bool {
        *id == NodeId::from(TYPES_ACKNOWLEDGE)
    }

    fn name(&self) -> &str {
        "type-methods"
    }

    fn namespaces_for_user(&self, _: &RequestContext) -> Vec<NamespaceMetadata> {
        Vec::new()
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn call(&self, context: &RequestContext, calls: &mut [&mut MethodCall]) -> Result<(), StatusCode> {
        self.manager::<Brewery>()?.call(context, calls).await
    }

    async fn read(
        &self,
        context: &RequestContext,
        max_age: f64,
        timestamps: TimestampsToReturn,
        nodes: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        self.manager::<CoreNodeManager>()?.read(context, max_age, timestamps, nodes).await
    }

    // These two go to every node manager, so the standard one answers by itself.
    async fn browse(&self, _: &RequestContext, _: &mut [BrowseNode]) -> Result<(), StatusCode> {
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        _: &RequestContext,
        _: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        Ok(())
    }
}
