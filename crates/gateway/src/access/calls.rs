//! Decides a Call: on the object, and on the object's own method, by whichever id the client names that.

use std::borrow::Cow;

use opcua::types::{MethodId, NodeClass, NodeId, ObjectTypeId, StatusCode};
use tagward_client::{Operation, Reason, Scope, SecurityMode};

use super::nodes::{Access, Judgement};
use crate::{
    space::{Index, Kind},
    wire::Result,
};

/// The standard methods of alarms that need a right of their own in place of Call.
const ALARM_METHODS: [(u32, &str, Operation); 8] = [
    (MethodId::AcknowledgeableConditionType_Acknowledge as u32, "Acknowledge", Operation::AlarmAcknowledge),
    (MethodId::AcknowledgeableConditionType_Confirm as u32, "Confirm", Operation::AlarmConfirm),
    (MethodId::ShelvedStateMachineType_TimedShelve as u32, "TimedShelve", Operation::AlarmShelve),
    (MethodId::ShelvedStateMachineType_TimedShelve2 as u32, "TimedShelve2", Operation::AlarmShelve),
    (MethodId::ShelvedStateMachineType_OneShotShelve as u32, "OneShotShelve", Operation::AlarmShelve),
    (MethodId::ShelvedStateMachineType_OneShotShelve2 as u32, "OneShotShelve2", Operation::AlarmShelve),
    (MethodId::ShelvedStateMachineType_Unshelve as u32, "Unshelve", Operation::AlarmShelve),
    (MethodId::ShelvedStateMachineType_Unshelve2 as u32, "Unshelve2", Operation::AlarmShelve),
];

/// A standard method that takes a subscription's id. The upstream knows only the gateway's subscriptions, so the
/// gateway answers these itself, for the caller's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnMethod {
    ConditionRefresh,
    ConditionRefresh2,
    GetMonitoredItems,
    ResendData,
    SetSubscriptionDurable,
}

impl OwnMethod {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "ConditionRefresh" => Self::ConditionRefresh,
            "ConditionRefresh2" => Self::ConditionRefresh2,
            "GetMonitoredItems" => Self::GetMonitoredItems,
            "ResendData" => Self::ResendData,
            "SetSubscriptionDurable" => Self::SetSubscriptionDurable,
            _ => return None,
        })
    }
}

pub(crate) struct ResolvedCall<'a> {
    pub(crate) judgement: Judgement<'a>,
    /// The method id to send.
    pub(crate) method: NodeId,
    /// The nodes whose paths the decision rests on.
    pub(crate) nodes: Vec<NodeId>,
}

impl Access {
    /// By its standard id, or as a copy of it under the standard's name, such as some servers give each condition.
    pub(crate) fn own_method(&self, method: &NodeId) -> Option<OwnMethod> {
        match method.as_method_id() {
            Ok(MethodId::ConditionType_ConditionRefresh) => Some(OwnMethod::ConditionRefresh),
            Ok(MethodId::ConditionType_ConditionRefresh2) => Some(OwnMethod::ConditionRefresh2),
            _ => {
                let node = &self.space.graph[self.space.graph.find(method)?];
                OwnMethod::named(&node.name).filter(|_| node.name_namespace == 0 && node.class == NodeClass::Method)
            }
        }
    }

    /// Whether the object's type is `of`, or a subtype of it.
    fn is_a(&self, object: Index, of: Option<Index>) -> bool {
        let definition = self.space.graph[object].type_definition;
        definition.zip(of).is_some_and(|(definition, of)| self.space.tree.supertypes(definition).any(|it| it == of))
    }

    fn is_standard(&self, object: Index, of: ObjectTypeId) -> bool {
        self.is_a(object, self.space.graph.standard(of))
    }

    fn component_named(&self, object: Index, name: &str, class: NodeClass) -> Option<Index> {
        let graph = &self.space.graph;
        let components = graph[object].children.iter().filter(|edge| edge.kind == Kind::Component);
        components.map(|edge| edge.to).find(|child| &*graph[*child].name == name && graph[*child].class == class)
    }

    /// A PLC's method that is merely named Acknowledge needs Call.
    fn operation_of(&self, object: Index, method: Index) -> Operation {
        let of_alarm =
            [ObjectTypeId::ConditionType, ObjectTypeId::ShelvedStateMachineType].map(|it| self.is_standard(object, it));
        let named = ALARM_METHODS.iter().find(|(_, name, _)| *name == &*self.space.graph[method].name);
        named.filter(|_| of_alarm.contains(&true)).map_or(Operation::Call, |(.., operation)| *operation)
    }

    pub(crate) fn resolve_call(&self, object_id: &NodeId, method_id: &NodeId) -> Result<ResolvedCall<'_>> {
        let (graph, tree) = (&self.space.graph, &self.space.tree);
        let Some(object) = self.find(object_id)? else { return self.resolve_outside_the_map(object_id, method_id) };
        let Some(named) = self.find(method_id)?.filter(|method| graph[*method].class == NodeClass::Method) else {
            return self.invalid(object_id, method_id);
        };
        let (name, declarer) = (&*graph[named].name, tree.parent(named));
        let resolved = |judgement, method: Index, object: Index, own: Index| ResolvedCall {
            judgement,
            method: graph.id(method).clone(),
            nodes: vec![object_id.clone(), graph.id(object).clone(), graph.id(own).clone()],
        };
        if graph[object].children.iter().any(|edge| edge.to == named) {
            return Ok(resolved(self.judge_method(object, named)?, named, object, named));
        }
        if tree.is_governed(named) {
            return self.invalid(object_id, method_id);
        }

        // A method of a type. Shelving may be called on the alarm in place of its ShelvingState.
        let shelves = declarer.is_some() && declarer == graph.standard(ObjectTypeId::ShelvedStateMachineType);
        let shelves = shelves && self.is_standard(object, ObjectTypeId::ConditionType);
        let holder =
            self.component_named(object, "ShelvingState", NodeClass::Object).filter(|_| shelves).unwrap_or(object);
        let (own, inherited) =
            (self.component_named(holder, name, NodeClass::Method), shelves || self.is_a(object, declarer));
        let Some(own) = own.or(inherited.then_some(named)) else { return self.invalid(object_id, method_id) };
        let mut judgement = self.judge_method(holder, own)?;
        judgement.reason = judgement.reason.min(self.judge(judgement.operation, object_id)?.reason);
        // Some servers would run the method of an unrelated type on any object. They are given the one that was judged.
        Ok(resolved(judgement, if inherited { named } else { own }, holder, own))
    }

    /// A method that the object shares with its type is judged as if the object had a copy.
    fn judge_method(&self, object: Index, method: Index) -> Result<Judgement<'_>> {
        let (graph, operation) = (&self.space.graph, self.operation_of(object, method));
        let on_object = self.judge(operation, graph.id(object))?;
        let (scope, reason) = if self.space.tree.is_governed(method) {
            let on_method = self.judge(operation, graph.id(method))?;
            // Passwords in a method's arguments have no protection but the channel's.
            let exposed = self.space.layout.is_signed_write(graph.id(method))
                && self.decider.session().channel().security_mode != SecurityMode::SignAndEncrypt;
            (on_method.scope, if exposed { on_method.reason.min(Reason::InsecureChannel) } else { on_method.reason })
        } else {
            let below = |scope: &Scope| self.space.layout.join(scope.path()?, &graph[method].name).map(Scope::from);
            let Some(scope) = below(&on_object.scope) else {
                return Ok(Judgement { reason: on_object.reason.min(Reason::NoGrant), ..on_object });
            };
            let mut routes: Vec<Scope> =
                self.other_routes(Some(object)).iter().filter_map(|route| below(route)).collect();
            routes.extend(self.scope(graph.id(method), Some(method)).map(Cow::into_owned));
            let reason = self.decide(operation, &scope, &routes);
            (Cow::Owned(scope), reason)
        };
        Ok(Judgement { operation, scope, reason: reason.min(on_object.reason), with: Some(on_object.scope) })
    }

    /// A condition that the server has only told of in events is judged at their source. Any other object that the scan
    /// did not find needs a declaration of its id, and so does its method.
    fn resolve_outside_the_map(&self, object_id: &NodeId, method_id: &NodeId) -> Result<ResolvedCall<'_>> {
        let of_alarm = ALARM_METHODS.iter().find(|(id, ..)| *method_id == (0, *id)).map(|(.., operation)| *operation);
        let of_condition =
            [MethodId::ConditionType_AddComment, MethodId::ConditionType_Enable, MethodId::ConditionType_Disable];
        let standard =
            of_alarm.or(method_id.as_method_id().is_ok_and(|it| of_condition.contains(&it)).then_some(Operation::Call));
        let source =
            self.space.source_of(object_id).filter(|_| standard.is_some() && self.scope(object_id, None).is_none());
        let object = source.unwrap_or_else(|| object_id.clone());
        let mut judgement = self.judge(standard.unwrap_or(Operation::Call), &object)?;
        if standard.is_none() {
            let on_method = self.judge(Operation::Call, method_id)?;
            let reason = on_method.reason.min(judgement.reason);
            judgement = Judgement { with: Some(judgement.scope), reason, ..on_method };
        }
        Ok(ResolvedCall { judgement, method: method_id.clone(), nodes: vec![object, method_id.clone()] })
    }

    /// Only someone who can see the object learns which methods it lacks.
    fn invalid(&self, object_id: &NodeId, method_id: &NodeId) -> Result<ResolvedCall<'_>> {
        let judgement = self.judge(Operation::Call, object_id)?;
        if judgement.reason.allows() || self.is_visible(object_id) {
            return Err(StatusCode::BadMethodInvalid);
        }
        Ok(ResolvedCall { judgement, method: method_id.clone(), nodes: Vec::new() })
    }

    /// UserExecutable: whether the method could be called on the object that has it.
    pub(super) fn could_call(&self, id: &NodeId) -> bool {
        if let Some(method) = self.own_method(id) {
            return method != OwnMethod::SetSubscriptionDurable;
        }
        let Some(method) = self.space.graph.find(id) else { return self.allows(Operation::Call, id) };
        let tree = &self.space.tree;
        let parent = tree.parent(method).filter(|_| tree.is_governed(method));
        let mut objects = parent.iter().chain(tree.sharers.get(&method).into_iter().flatten());
        objects.any(|object| self.judge_method(*object, method).is_ok_and(|judgement| judgement.reason.allows()))
    }

    /// The property that names a method's arguments.
    pub(crate) fn input_arguments(&self, method: &NodeId) -> Option<Index> {
        let graph = &self.space.graph;
        graph[graph.find(method)?]
            .children
            .iter()
            .map(|edge| edge.to)
            .find(|child| &*graph[*child].name == "InputArguments")
    }
}
