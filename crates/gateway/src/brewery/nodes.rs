//! The brewery's node manager: it serves the plant's nodes from the process.

use std::time::Duration;

use async_trait::async_trait;
use opcua::{
    nodes::{DefaultTypeTree, ReferenceDirection, TypeTree},
    server::{
        CreateMonitoredItem, Subscription,
        diagnostics::NamespaceMetadata,
        node_manager::{
            AddReferenceResult, BrowseNode, BrowsePathItem, ExternalReferenceRequest, HistoryNode, HistoryUpdateNode,
            MethodCall, NodeManager, NodeManagersRef, NodeMetadata, ParsedReadValueId, ReadNode, RequestContext,
            ServerContext, WriteNode, get_node_metadata,
        },
    },
    sync::Mutex,
    types::{
        AttributeId, BrowseDirection, DataValue, DateTime, NodeId, ReadRawModifiedDetails, ReferenceDescription,
        ReferenceTypeId, StatusCode, TimestampsToReturn,
    },
};
use tokio::time::{MissedTickBehavior, interval};

use super::{
    alarm::AlarmEvent,
    history,
    plant::{INDEX, NAMESPACE, Plant},
    process::{Process, stamped},
};

/// The stack's shortest sampling interval.
const TICK: Duration = Duration::from_millis(100);

/// Where a browse goes on.
struct Resume(usize);

pub(super) struct Brewery {
    process: Mutex<Process>,
    managers: NodeManagersRef,
    /// The gateway's session, which is the only one.
    subscriber: Mutex<Option<RequestContext>>,
}

fn status(result: Result<(), StatusCode>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}

impl Brewery {
    pub(super) fn new(plant: Plant, server: ServerContext) -> Self {
        server.type_tree.write().namespaces_mut().add_namespace(NAMESPACE);
        Self { process: Mutex::new(Process::new(plant)), managers: server.node_managers, subscriber: Mutex::default() }
    }

    /// Runs the process and feeds every subscription, for ever.
    pub(super) async fn run(&self) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let events = self.process.lock().step();
            let Some(context) = self.subscriber.lock().clone() else { continue };
            if let Some(all) = context.subscriptions.get_session_subscriptions(context.session_id) {
                let mut all = all.lock();
                for id in all.subscription_ids() {
                    all.get_mut(id).into_iter().for_each(|subscription| self.feed(&context, subscription, &events));
                }
            }
        }
    }

    fn feed(&self, context: &RequestContext, subscription: &mut Subscription, events: &[AlarmEvent]) {
        let items = subscription.items().filter(|item| item.is_sampling());
        for (item, target) in items.map(|item| (item.id(), item.item_to_monitor().clone())).collect::<Vec<_>>() {
            if target.attribute_id == AttributeId::EventNotifier {
                for event in events.iter().filter(|event| event.reaches(&target.node_id)) {
                    subscription.notify_event(&item, event, &*context.type_tree.read());
                }
            } else if target.node_id.namespace == INDEX {
                // The stack drops a sample that is no change.
                subscription.notify_data_value(&item, self.value(&target), &DateTime::now());
            }
        }
    }

    fn value(&self, asked: &ParsedReadValueId) -> DataValue {
        let read = self.process.lock().read(&asked.node_id, asked.attribute_id, &asked.index_range);
        read.unwrap_or_else(|status| DataValue { status: Some(status), ..DataValue::default() })
    }

    fn describe(&self, context: &RequestContext, id: &NodeId) -> Option<NodeMetadata> {
        let process = self.process.lock();
        let node = process.plant.space.find(id)?.as_node();
        let (types, typed) = (context.type_tree.read(), Some((ReferenceTypeId::HasTypeDefinition, false)));
        let definition = process.plant.space.find_references(id, typed, &*types, BrowseDirection::Forward).next();
        Some(NodeMetadata {
            node_id: id.into(),
            type_definition: definition.map(|to| to.target_node.into()).unwrap_or_default(),
            browse_name: node.browse_name().clone(),
            display_name: node.display_name().clone(),
            node_class: node.node_class(),
        })
    }

    /// The plant's references at a node, which may be a standard one.
    async fn references(
        &self,
        context: &RequestContext,
        from: &NodeId,
        direction: BrowseDirection,
    ) -> Vec<ReferenceDescription> {
        let (targets, kinds): (Vec<NodeId>, Vec<(bool, NodeId)>) = {
            let (process, types) = (self.process.lock(), context.type_tree.read());
            let found = process.plant.space.find_references(from, None::<(NodeId, bool)>, &*types, direction);
            let forward = |direction| matches!(direction, ReferenceDirection::Forward);
            found.map(|it| (it.target_node.clone(), (forward(it.direction), it.reference_type.clone()))).unzip()
        };
        // For the plant's own nodes, this comes back to `describe`.
        let described = get_node_metadata(context, &self.managers, &targets).await;
        kinds
            .into_iter()
            .zip(described)
            .filter_map(|((forward, kind), target)| Some(target?.into_ref_desc(forward, kind)))
            .collect()
    }
}

// A service that is left out here is answered with BadServiceUnsupported.
#[async_trait]
impl NodeManager for Brewery {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace == INDEX
    }

    fn name(&self) -> &str {
        "brewery"
    }

    fn namespaces_for_user(&self, context: &RequestContext) -> Vec<NamespaceMetadata> {
        // The stack asks this at each activation. It tells only its own manager of items on the Server object.
        *self.subscriber.lock() = Some(context.clone());
        vec![NamespaceMetadata { namespace_uri: NAMESPACE.into(), namespace_index: INDEX, ..Default::default() }]
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn resolve_external_references(&self, context: &RequestContext, items: &mut [&mut ExternalReferenceRequest]) {
        for item in items {
            self.describe(context, item.node_id()).into_iter().for_each(|described| item.set(described));
        }
    }

    async fn browse(&self, context: &RequestContext, nodes: &mut [BrowseNode]) -> Result<(), StatusCode> {
        for node in nodes {
            let id = node.node_id().clone();
            if self.process.lock().plant.space.find(&id).is_some() {
                node.set_status(StatusCode::Good);
            }
            let done = node.take_continuation_point::<Resume>().map_or(0, |resume| resume.0);
            let references = self.references(context, &id, node.browse_direction()).await;
            let types = context.type_tree.read();
            for (position, reference) in references.into_iter().enumerate().skip(done) {
                if let AddReferenceResult::Full(_) = node.add(&*types, reference) {
                    node.set_next_continuation_point(Box::new(Resume(position)));
                    break;
                }
            }
        }
        Ok(())
    }

    /// The gateway asks for one element of a path at a time.
    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        items: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        for item in items.iter_mut().filter(|item| item.unmatched_browse_name().is_none()) {
            let [step] = item.path() else { continue };
            let direction = if step.is_inverse { BrowseDirection::Inverse } else { BrowseDirection::Forward };
            for reference in self.references(context, item.node_id(), direction).await {
                let (wanted, found) = (&step.reference_type_id, &reference.reference_type_id);
                let is_subtype = || step.include_subtypes && context.type_tree.read().is_subtype_of(found, wanted);
                if reference.browse_name == step.target_name && (wanted.is_null() || wanted == found || is_subtype()) {
                    item.add_element(reference.node_id.node_id, 1, None);
                }
            }
        }
        Ok(())
    }

    async fn read(
        &self,
        _: &RequestContext,
        _max_age: f64,
        timestamps: TimestampsToReturn,
        nodes: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        nodes.iter_mut().for_each(|node| node.set_result(stamped(self.value(node.node()), timestamps)));
        Ok(())
    }

    async fn write(&self, _: &RequestContext, nodes: &mut [&mut WriteNode]) -> Result<(), StatusCode> {
        nodes.iter_mut().for_each(|node| node.set_status(status(self.process.lock().write(node.value()))));
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        _: &RequestContext,
        details: &ReadRawModifiedDetails,
        nodes: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        for node in nodes {
            let result = history::read(&mut self.process.lock(), details, timestamps, node);
            node.set_status(status(result));
        }
        Ok(())
    }

    async fn history_update(&self, _: &RequestContext, nodes: &mut [&mut HistoryUpdateNode]) -> Result<(), StatusCode> {
        for node in nodes {
            let result = history::update(&mut self.process.lock(), node);
            node.set_status(status(result));
        }
        Ok(())
    }

    async fn call(&self, _: &RequestContext, calls: &mut [&mut MethodCall]) -> Result<(), StatusCode> {
        for call in calls {
            let result = self.process.lock().call(call.object_id(), call.method_id(), call.arguments());
            call.set_status(status(result));
        }
        Ok(())
    }

    async fn create_monitored_items(
        &self,
        _: &RequestContext,
        items: &mut [&mut CreateMonitoredItem],
    ) -> Result<(), StatusCode> {
        for item in items {
            let first = self.value(item.item_to_monitor());
            item.set_status(first.status());
            if item.item_to_monitor().attribute_id != AttributeId::EventNotifier {
                item.set_initial_value(first);
            }
        }
        Ok(())
    }
}
