//! Decides operations on single nodes.

use std::{borrow::Cow, collections::HashSet, fmt::Display, sync::Arc};

use opcua::types::{AttributeId, NodeClass, NodeId, StatusCode, Variant};
use tagward_client::{Decider, Operation, PendingWrite, Reason, Scope, Session, WriteRequest};

use crate::{
    metrics::METRICS,
    space::{Index, Placement, Space},
    wire::{Result, Sample},
};

/// The operation that reading an attribute is.
pub(crate) fn reading(attribute: u32) -> Operation {
    match AttributeId::from_u32(attribute) {
        Ok(AttributeId::Value) => Operation::Read,
        Ok(AttributeId::RolePermissions | AttributeId::UserRolePermissions) => Operation::ReadRolePermissions,
        _ => Operation::Browse,
    }
}

/// The attributes by which a node is placed, with their bits in a WriteMask. Whoever could write one could move the
/// node out from under a deny, so nobody can.
const PLACING: [(AttributeId, u32); 3] =
    [(AttributeId::BrowseName, 1 << 2), (AttributeId::NodeClass, 1 << 13), (AttributeId::NodeId, 1 << 14)];

/// The operation that writing an attribute is.
fn writing(attribute: u32) -> Operation {
    match AttributeId::from_u32(attribute) {
        // The policy knows the node's classification, and so which right this takes.
        Ok(AttributeId::Value) => Operation::Write,
        Ok(AttributeId::RolePermissions | AttributeId::UserRolePermissions | AttributeId::AccessRestrictions) => {
            Operation::WriteRolePermissions
        }
        Ok(AttributeId::Historizing) => Operation::WriteHistorizing,
        _ => Operation::WriteAttribute,
    }
}

/// A decision, with what the audit trail says of it.
pub(crate) struct Judgement<'a> {
    pub(crate) operation: Operation,
    pub(crate) scope: Cow<'a, Scope>,
    pub(crate) with: Option<Cow<'a, Scope>>,
    pub(crate) reason: Reason,
}

/// Counts a refusal, and gives the status for the client.
fn refusal(operation: Operation, reason: Reason) -> StatusCode {
    METRICS.refusals.get_or_create(&[("operation", operation.as_str())]).inc();
    reason.status_code().into()
}

/// One session's rights on one space, under one generation of the policy. Make one for each use: it does not follow
/// later changes.
pub(crate) struct Access {
    pub(crate) space: Arc<Space>,
    pub(super) decider: Decider,
    placement: Option<Arc<Placement>>,
}

impl Access {
    pub(crate) fn new(session: &Session, space: Arc<Space>) -> Self {
        let decider = session.decider();
        let placement = decider.policy().map(|policy| space.placement(policy));
        Self { space, decider, placement }
    }

    /// The node with this id, if the map has it. One that has moved cannot be decided until the next scan.
    pub(super) fn find(&self, id: &NodeId) -> Result<Option<Index>> {
        match self.space.graph.find(id) {
            Some(node) if self.space.has_moved(node) => Err(StatusCode::BadResourceUnavailable),
            node => Ok(node),
        }
    }

    /// A node that the scan did not find has a scope only if the policy declares its id.
    pub(super) fn scope(&self, id: &NodeId, node: Option<Index>) -> Option<Cow<'_, Scope>> {
        match node {
            Some(node) => self.placement.as_ref()?.scope(node).map(Cow::Borrowed),
            None => self
                .space
                .layout
                .declared(&self.space.graph, self.decider.policy()?, id)
                .map(|it| Cow::Owned(it.into())),
        }
    }

    pub(super) fn other_routes(&self, node: Option<Index>) -> &[Arc<Scope>] {
        self.placement.as_ref().zip(node).map_or(&[], |(placement, node)| placement.other_routes(node))
    }

    /// The answer at a scope, which each other route can only take away. The least reason is that of the earliest step.
    pub(super) fn decide<'a>(
        &self,
        operation: Operation,
        scope: &Scope,
        other_routes: impl IntoIterator<Item = &'a Scope>,
    ) -> Reason {
        let others = other_routes.into_iter().map(|route| self.decider.decide_route(operation, scope, route));
        others.fold(self.decider.decide(operation, scope), Reason::min)
    }

    fn decide_node(&self, operation: Operation, scope: &Scope, node: Option<Index>) -> Reason {
        self.decide(operation, scope, self.other_routes(node).iter().map(|route| &**route))
    }

    /// The value of a structure or an array holds those of its members, which many servers also show as nodes.
    fn decide_members(&self, operation: Operation, variable: Index) -> Reason {
        let graph = &self.space.graph;
        let mut pending: Vec<Index> = graph.members(variable).collect();
        let (mut seen, mut reason) = (HashSet::new(), Reason::Granted);
        while let Some(member) = pending.pop().filter(|_| reason.allows()) {
            if seen.insert(member) {
                let scope = self.scope(graph.id(member), Some(member));
                reason = scope.map_or(Reason::NoGrant, |scope| self.decide_node(operation, &scope, Some(member)));
                pending.extend(graph.members(member));
            }
        }
        // The variable itself is known, whatever the policy lacks below it.
        if matches!(reason, Reason::UnknownScope | Reason::InvalidScope) { Reason::NoGrant } else { reason }
    }

    /// Decides, and records nothing.
    pub(crate) fn judge(&self, operation: Operation, id: &NodeId) -> Result<Judgement<'_>> {
        Ok(self.judge_found(operation, id, self.find(id)?))
    }

    pub(crate) fn judge_write(&self, id: &NodeId, attribute: u32) -> Result<Judgement<'_>> {
        let mut judgement = self.judge(writing(attribute), id)?;
        if judgement.reason.allows() && PLACING.iter().any(|(placing, _)| *placing as u32 == attribute) {
            judgement.reason = Reason::NotWritable;
        }
        Ok(judgement)
    }

    fn judge_found(&self, operation: Operation, id: &NodeId, node: Option<Index>) -> Judgement<'_> {
        use Operation as O;
        let (scope, mut reason) = match self.scope(id, node) {
            Some(scope) => {
                let reason = self.decide_node(operation, &scope, node);
                (scope, reason)
            }
            None => {
                let by_id = Scope::by_id(&self.space.graph.id_text(id));
                (Cow::Owned(by_id), self.decider.refusal().unwrap_or(Reason::UnknownScope))
            }
        };
        let of_value = matches!(operation, O::Read | O::CreateMonitoredItems | O::Write | O::HistoryRead)
            || matches!(operation, O::HistoryInsert | O::HistoryModify | O::HistoryUpdate | O::HistoryDelete);
        match node {
            Some(node) if reason == Reason::UnknownScope && self.space.tree.is_open(node) => reason = Reason::NoGrant,
            Some(node) if reason.allows() && of_value && self.space.graph[node].class == NodeClass::Variable => {
                reason = self.decide_members(operation, node);
            }
            _ => {}
        }
        Judgement { operation, scope, with: None, reason }
    }

    /// `None` where every session may do this, so that there is nothing to decide or to record.
    fn judge_unless_open(&self, operation: Operation, id: &NodeId) -> Result<Option<Judgement<'_>>> {
        let node = self.find(id)?;
        let open = node.is_some_and(|node| self.is_open_to(operation, node));
        Ok((!open).then(|| self.judge_found(operation, id, node)))
    }

    fn is_open_to(&self, operation: Operation, node: Index) -> bool {
        matches!(operation, Operation::Browse | Operation::Read | Operation::CreateMonitoredItems)
            && self.space.tree.is_open(node)
    }

    /// Decides nodes that have been looked up in this space already, and records nothing.
    pub(crate) fn allows_all(&self, nodes: &[(Operation, Index)]) -> bool {
        nodes.iter().all(|&(operation, node)| {
            let judged = || self.judge_found(operation, self.space.graph.id(node), Some(node)).reason.allows();
            !self.space.has_moved(node) && (self.is_open_to(operation, node) || judged())
        })
    }

    /// Reports what [`Access::allows_all`] has allowed, in case the service records allowed reads.
    pub(crate) fn record_allowed(&self, nodes: &[(Operation, Index)]) {
        for &(operation, node) in nodes.iter().filter(|(operation, node)| !self.is_open_to(*operation, *node)) {
            if let Some(scope) = self.placement.as_ref().and_then(|placement| placement.scope(node)) {
                self.decider.record(operation, scope, None, Reason::Granted);
            }
        }
    }

    /// For an attempt to browse or read. A refusal goes to the audit trail.
    pub(crate) fn check(&self, operation: Operation, id: &NodeId) -> Result<()> {
        self.judge_unless_open(operation, id)?.map_or(Ok(()), |judgement| self.record(&judgement))
    }

    pub(super) fn record(&self, judgement: &Judgement<'_>) -> Result<()> {
        let Judgement { operation, reason, .. } = *judgement;
        self.decider.record(operation, &judgement.scope, judgement.with.as_deref(), reason);
        if reason.allows() { Ok(()) } else { Err(refusal(operation, reason)) }
    }

    /// Puts a write or a call in the audit trail, with its value. The upstream's status is added to what is returned.
    pub(crate) fn record_change(&self, judgement: &Judgement<'_>, value: impl Display) -> Result<PendingWrite> {
        let mut write = WriteRequest::new(judgement.operation, &judgement.scope, value).checked(judgement.reason);
        if let Some(with) = &judgement.with {
            write = write.with(with);
        }
        self.decider.session().authorize_write(write).map_err(|reason| refusal(judgement.operation, reason))
    }

    /// For filtering and greying out, which are no attempts and leave no record.
    pub(crate) fn status(&self, operation: Operation, id: &NodeId) -> Result<()> {
        let refusal = self.judge_unless_open(operation, id)?.filter(|judgement| !judgement.reason.allows());
        refusal.map_or(Ok(()), |refusal| Err(refusal.reason.status_code().into()))
    }

    pub(crate) fn allows(&self, operation: Operation, id: &NodeId) -> bool {
        self.status(operation, id).is_ok()
    }

    pub(crate) fn is_visible(&self, id: &NodeId) -> bool {
        self.allows(Operation::Browse, id)
    }

    /// Whether the node's scope is all that binds it.
    pub(crate) fn has_one_route(&self, id: &NodeId) -> bool {
        self.other_routes(self.space.graph.find(id)).is_empty()
    }

    /// For an attribute that tells what its reader may do, the bits that this session can keep of the upstream's.
    pub(crate) fn user_mask(&self, id: &NodeId, attribute: u32) -> Option<u32> {
        use Operation as O;
        let bits = |operation, bits: u32| if self.allows(operation, id) { bits } else { 0 };
        match AttributeId::from_u32(attribute) {
            // 0x10 is SemanticChange. 0x60 are StatusWrite and TimestampWrite.
            Ok(AttributeId::UserAccessLevel) => {
                let history = [O::HistoryInsert, O::HistoryModify, O::HistoryDelete].map(|it| bits(it, 0x08));
                Some(
                    history.into_iter().fold(
                        0x10 | bits(O::Read, 0x01) | bits(O::Write, 0x62) | bits(O::HistoryRead, 0x04),
                        |all, it| all | it,
                    ),
                )
            }
            Ok(AttributeId::UserWriteMask) => {
                let (historizing, value, permissions) = (1 << 9, 1 << 21, 1 << 23 | 1 << 24);
                let own = bits(O::WriteHistorizing, historizing)
                    | bits(O::Write, value)
                    | bits(O::WriteRolePermissions, permissions);
                let placing: u32 = PLACING.iter().map(|(_, bit)| bit).sum();
                Some(own | bits(O::WriteAttribute, !(historizing | value | permissions | placing)))
            }
            Ok(AttributeId::UserExecutable) => Some(self.could_call(id).into()),
            _ => None,
        }
    }
}

/// Takes off the bits that [`Access::user_mask`] does not leave.
pub(crate) fn masked(sample: &Sample, mask: u32) -> Sample {
    let Ok(mut read) = sample.decode() else { return Sample::bad(StatusCode::BadDecodingError) };
    match &mut read.value {
        Some(Variant::Boolean(executable)) => *executable &= mask != 0,
        Some(Variant::Byte(level)) => *level &= mask as u8,
        Some(Variant::UInt32(bits)) => *bits &= mask,
        // Some servers give these attributes another type of integer.
        Some(Variant::Int32(bits)) => *bits &= mask.cast_signed(),
        Some(Variant::Int64(bits)) => *bits &= i64::from(mask),
        _ => return sample.clone(),
    }
    Sample::of(&read)
}
