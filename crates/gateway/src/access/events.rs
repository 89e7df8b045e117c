//! Decides events: on their source, their condition and their type.
//!
//! A client's filter need not select those, so the gateway puts its own fields before the client's, and takes them off
//! again. The rest of the filter goes to the upstream as it is.

use std::borrow::Cow;

use opcua::types::{
    AttributeId, ByteString, ElementOperand, EventFilter, EventFilterResult, ExtensionObject, FilterOperator,
    LiteralOperand, ModelChangeStructureDataType, NodeId, ObjectId, ObjectTypeId, SemanticChangeStructureDataType,
    SimpleAttributeOperand, StatusCode, Variant,
};
use tagward_client::{Operation, Path, Reason, Scope};

use super::nodes::{Access, Judgement};
use crate::{
    space::Index,
    wire::{Result, holds_structure, unpack},
};

/// The namespace in which a policy names the types of events.
pub(crate) const EVENT_TYPES: &str = "event-types";
/// How many fields the gateway selects for itself.
const OWN_FIELDS: usize = 5;

/// An event filter with the gateway's fields before the client's.
#[derive(Debug, PartialEq)]
pub(crate) struct SharedFilter(pub(crate) EventFilter);

impl SharedFilter {
    /// The result of the filter without the gateway's fields.
    pub(crate) fn result_for_client(mut result: EventFilterResult) -> ExtensionObject {
        result.select_clause_results =
            result.select_clause_results.map(|all| all.into_iter().skip(OWN_FIELDS).collect());
        result.select_clause_diagnostic_infos = None;
        result.where_clause_result.element_diagnostic_infos = None;
        ExtensionObject::new(result)
    }

    /// The fields that the client selected.
    pub(crate) fn client_fields(&self) -> &[SimpleAttributeOperand] {
        self.0.select_clauses.as_deref().and_then(|all| all.get(OWN_FIELDS..)).unwrap_or_default()
    }

    /// `results` are the upstream's for each field, if it gave any: some servers leave out a field that they refused.
    pub(crate) fn parse(&self, mut fields: Vec<Variant>, results: &[StatusCode]) -> Option<Event> {
        let expected = OWN_FIELDS + self.client_fields().len();
        if fields.len() < expected {
            let mut sent = fields.into_iter();
            fields = results
                .iter()
                .map(|it| if it.is_bad() { Some(Variant::Empty) } else { sent.next() })
                .collect::<Option<_>>()?;
        }
        let selected = (fields.len() == expected).then(|| fields.split_off(OWN_FIELDS))?;
        let [id, kind, source, condition, own_id] = <[Variant; OWN_FIELDS]>::try_from(fields).ok()?;
        let node = |field: Variant| match field {
            Variant::NodeId(id) => Some(*id).filter(|id| !id.is_null()),
            Variant::ExpandedNodeId(id) => Some(id.node_id).filter(|id| !id.is_null()),
            _ => None,
        };
        Some(Event {
            id: if let Variant::ByteString(id) = id { id } else { ByteString::null() },
            kind: node(kind)?,
            source: node(source).unwrap_or_else(|| ObjectId::Server.into()),
            condition: node(condition).or_else(|| node(own_id)),
            fields: selected,
        })
    }
}

#[derive(Debug)]
pub(crate) struct Event {
    pub(crate) id: ByteString,
    pub(crate) kind: NodeId,
    pub(crate) source: NodeId,
    pub(crate) condition: Option<NodeId>,
    /// Those that the client selected.
    pub(crate) fields: Vec<Variant>,
}

impl Event {
    /// Whether it tells of the subscription and not of the plant, so that every subscriber gets it.
    fn is_about_the_subscription(&self) -> bool {
        use ObjectTypeId as T;
        let kinds = [
            T::RefreshStartEventType,
            T::RefreshEndEventType,
            T::RefreshRequiredEventType,
            T::EventQueueOverflowEventType,
        ];
        kinds.iter().any(|kind| self.kind == *kind)
    }

    /// The nodes on whose paths it is decided.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = &NodeId> {
        [&self.source, &self.kind].into_iter().chain(&self.condition)
    }
}

impl Access {
    /// Refuses a filter that could ask about other nodes: whether it matches would give away their values.
    pub(crate) fn share_filter(&self, mut filter: EventFilter) -> Result<SharedFilter> {
        let of_a_type = |field: &SimpleAttributeOperand| {
            let node = self.space.graph.find(&field.type_definition_id);
            node.map_or(field.type_definition_id.namespace == 0, |node| self.space.graph[node].is_type())
        };
        // Each operand is encoded afresh, so that the upstream cannot read more into its bytes than was checked here.
        let checked = |operand: &ExtensionObject| {
            let element = unpack::<ElementOperand>(operand).map(ExtensionObject::new);
            let literal =
                || unpack::<LiteralOperand>(operand).filter(|it| !holds_structure(&it.value)).map(ExtensionObject::new);
            let field = || unpack::<SimpleAttributeOperand>(operand).filter(of_a_type).map(ExtensionObject::new);
            element.or_else(literal).or_else(field).ok_or(StatusCode::BadMonitoredItemFilterInvalid)
        };
        for element in filter.where_clause.elements.iter_mut().flatten() {
            if matches!(element.filter_operator, FilterOperator::InView | FilterOperator::RelatedTo) {
                return Err(StatusCode::BadMonitoredItemFilterInvalid);
            }
            for operand in element.filter_operands.iter_mut().flatten() {
                *operand = checked(operand)?;
            }
        }
        let selected = filter.select_clauses.take().unwrap_or_default();
        if selected.is_empty() || !selected.iter().all(of_a_type) {
            return Err(StatusCode::BadMonitoredItemFilterInvalid);
        }

        let field = |of: ObjectTypeId, name: Option<&str>, attribute: AttributeId| SimpleAttributeOperand {
            type_definition_id: of.into(),
            browse_path: Some(name.into_iter().map(Into::into).collect()),
            attribute_id: attribute as u32,
            ..Default::default()
        };
        let own: [SimpleAttributeOperand; OWN_FIELDS] = [
            field(ObjectTypeId::BaseEventType, Some("EventId"), AttributeId::Value),
            field(ObjectTypeId::BaseEventType, Some("EventType"), AttributeId::Value),
            field(ObjectTypeId::BaseEventType, Some("SourceNode"), AttributeId::Value),
            // The ConditionId as the standard selects it, and as async-opcua's server does.
            field(ObjectTypeId::ConditionType, None, AttributeId::NodeId),
            field(ObjectTypeId::BaseEventType, None, AttributeId::NodeId),
        ];
        filter.select_clauses = Some(own.into_iter().chain(selected).collect());
        Ok(SharedFilter(filter))
    }

    /// `event-types/NAME`. A declaration of the type's id comes first, and then that path binds as another route.
    fn judge_event_type(&self, kind: &NodeId) -> Option<(Cow<'_, Scope>, Reason)> {
        let (graph, node) = (&self.space.graph, self.find(kind).ok()?);
        let by_name = |node: Index| Path::from_segments([EVENT_TYPES, &graph[node].name]).ok().map(Scope::from);
        let node = node.filter(|node| graph[*node].is_type());
        // A type that the server does not list can still be allowed with all others.
        let named = || {
            node.map_or_else(|| Path::from_segments([EVENT_TYPES, &kind.to_string()]).ok().map(Scope::from), by_name)
        };
        let scope = self.scope(kind, node).or_else(|| named().map(Cow::Owned))?;
        let supertypes: Vec<Scope> =
            node.into_iter().flat_map(|node| self.space.tree.supertypes(node)).filter_map(by_name).collect();
        let reason = self.decide(Operation::ReceiveEvents, &scope, &supertypes);
        Some((scope, reason))
    }

    fn judge_event(&self, event: &Event) -> Option<Judgement<'_>> {
        let mut judgement = self.judge(Operation::ReceiveEvents, &event.source).ok()?;
        let placed = |id: &&NodeId| self.space.graph.find(id).is_some() || self.scope(id, None).is_some();
        if let Some(condition) = event.condition.as_ref().filter(placed).filter(|_| judgement.reason.allows()) {
            judgement = self.judge(Operation::ReceiveEvents, condition).ok()?;
        }
        // The server's own audit events hold the values and arguments of other people's writes and calls.
        let (graph, tree) = (&self.space.graph, &self.space.tree);
        let mut supertypes = graph.find(&event.kind).into_iter().flat_map(|kind| tree.supertypes(kind));
        if judgement.reason.allows() && supertypes.any(|kind| *graph.id(kind) == ObjectTypeId::AuditEventType) {
            judgement = self.judge(Operation::ReceiveEvents, &ObjectId::Server.into()).ok()?;
        }
        let (with, reason) = self.judge_event_type(&event.kind)?;
        Some(Judgement { with: Some(with), reason: judgement.reason.min(reason), ..judgement })
    }

    /// The fields that the session gets of an event, if it gets it. A refusal goes to the audit trail.
    pub(crate) fn receive(&self, event: &Event) -> Option<Vec<Variant>> {
        if !event.is_about_the_subscription() {
            self.record(&self.judge_event(event)?).ok()?;
        }
        Some(self.without_hidden_nodes(event))
    }

    fn without_hidden_nodes(&self, event: &Event) -> Vec<Variant> {
        // An id that is no known node, such as a BranchId, names nothing that could be hidden.
        let hidden = |id: &NodeId| {
            !event.nodes().any(|own| own == id) && self.space.graph.find(id).is_some() && !self.is_visible(id)
        };
        let names_hidden = |field: &Variant| match field {
            Variant::NodeId(id) => hidden(id),
            Variant::ExpandedNodeId(id) => self.space.graph.local(id).is_some_and(|id| hidden(&id)),
            Variant::ExtensionObject(change) => {
                let model = unpack::<ModelChangeStructureDataType>(change).map(|it| it.affected);
                let semantic = || unpack::<SemanticChangeStructureDataType>(change).map(|it| it.affected);
                model.or_else(semantic).is_some_and(|affected| !self.is_visible(&affected))
            }
            _ => false,
        };
        let shown = |field: &Variant| match field {
            Variant::Array(array) if array.values.iter().any(names_hidden) => {
                let mut array = array.clone();
                array.values.retain(|element| !names_hidden(element));
                array.dimensions = None;
                Variant::Array(array)
            }
            field if names_hidden(field) => Variant::Empty,
            field => field.clone(),
        };
        event.fields.iter().map(shown).collect()
    }
}
