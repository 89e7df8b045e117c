//! The plant's node manager. It finds out who asks, and hands each item to the file of its service.

mod attributes;
mod history;
mod methods;
mod subscriptions;
mod type_methods;
mod view;

use std::sync::Arc;

use async_trait::async_trait;
use opcua::{
    nodes::DefaultTypeTree,
    server::{
        CreateMonitoredItem,
        diagnostics::NamespaceMetadata,
        node_manager::{
            BrowseNode, BrowsePathItem, ExternalReferenceRequest, HistoryNode, HistoryUpdateNode, MethodCall,
            NodeManager, NodeManagersRef, ReadNode, RequestContext, ServerContext, WriteNode,
        },
    },
    sync::Mutex,
    types::{NodeId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn},
};
use tagward_client::Scope;

pub(crate) use self::type_methods::TypeMethods;
use crate::{
    plant::{INDEX, NAMESPACE, Plant},
    process::Process,
    visitors::Visitors,
};

pub(crate) struct Gateway {
    plant: Plant,
    event_type: Scope,
    process: Mutex<Process>,
    visitors: Arc<Visitors>,
    managers: NodeManagersRef,
}

impl Gateway {
    pub(crate) fn new(plant: Plant, event_type: Scope, visitors: Arc<Visitors>, server: ServerContext) -> Self {
        server.type_tree.write().namespaces_mut().add_namespace(NAMESPACE);
        Self { plant, event_type, process: Mutex::default(), visitors, managers: server.node_managers }
    }
}

fn status(result: Result<(), StatusCode>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}

// A service that is left out here is answered with BadServiceUnsupported.
#[async_trait]
impl NodeManager for Gateway {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace == INDEX
    }

    fn name(&self) -> &str {
        "brewery"
    }

    fn namespaces_for_user(&self, context: &RequestContext) -> Vec<NamespaceMetadata> {
        // The stack has no hook for a session's activation, but it always asks this as the last step of one.
        self.visitors.arrive(context);
        vec![NamespaceMetadata { namespace_uri: NAMESPACE.into(), namespace_index: INDEX, ..Default::default() }]
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn resolve_external_references(&self, context: &RequestContext, items: &mut [&mut ExternalReferenceRequest]) {
        let Ok(visit) = self.visitors.of(context).await else { return };
        for item in items {
            if let Some(described) = self.describe(context, &visit, item.node_id()) {
                item.set(described);
            }
        }
    }

    async fn browse(&self, context: &RequestContext, nodes: &mut [BrowseNode]) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for node in nodes {
            self.browse_node(context, &visit, node).await;
        }
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        items: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for item in items {
            self.translate(context, &visit, item).await;
        }
        Ok(())
    }

    async fn read(
        &self,
        context: &RequestContext,
        _max_age: f64,
        timestamps: TimestampsToReturn,
        nodes: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for node in nodes {
            match self.read_attribute(&visit, node.node()) {
                Ok(value) => node.set_result(attributes::stamped(value, timestamps)),
                Err(status) => node.set_error(status),
            }
        }
        Ok(())
    }

    async fn write(&self, context: &RequestContext, nodes: &mut [&mut WriteNode]) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for node in nodes {
            node.set_status(status(self.write_attribute(&visit, node.value())));
        }
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        context: &RequestContext,
        details: &ReadRawModifiedDetails,
        nodes: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for node in nodes {
            let result = self.read_history(&visit, details, timestamps, node);
            node.set_status(status(result));
        }
        Ok(())
    }

    async fn history_update(
        &self,
        context: &RequestContext,
        nodes: &mut [&mut HistoryUpdateNode],
    ) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for node in nodes {
            let result = self.update_history(&visit, node);
            node.set_status(status(result));
        }
        Ok(())
    }

    async fn call(&self, context: &RequestContext, calls: &mut [&mut MethodCall]) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for call in calls {
            let result = self.call_method(&visit, call).await;
            call.set_status(status(result));
        }
        Ok(())
    }

    async fn create_monitored_items(
        &self,
        context: &RequestContext,
        items: &mut [&mut CreateMonitoredItem],
    ) -> Result<(), StatusCode> {
        let visit = self.visitors.of(context).await?;
        for item in items {
            let result = self.monitor(&visit, item);
            item.set_status(status(result));
        }
        Ok(())
    }
}
