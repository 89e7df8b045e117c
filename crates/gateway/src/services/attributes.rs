//! Read and Write.

use opcua::{
    nodes::{AccessLevel, NodeType},
    server::node_manager::{ParsedReadValueId, ParsedWriteValue},
    types::{AttributeId, DataEncoding, DataValue, NodeId, NumericRange, StatusCode, TimestampsToReturn, Variant},
};
use tagward_client::Operation;

use super::Gateway;
use crate::{process::same_type, visit::Visit};

/// The operation to ask for before an attribute is read or sampled.
pub(super) fn reading(attribute: AttributeId) -> Operation {
    match attribute {
        AttributeId::Value => Operation::Read,
        AttributeId::RolePermissions => Operation::ReadRolePermissions,
        _ => Operation::Browse,
    }
}

fn writing(attribute: AttributeId) -> Operation {
    match attribute {
        // The policy knows the node's classification, and so which right this takes.
        AttributeId::Value => Operation::Write,
        AttributeId::RolePermissions => Operation::WriteRolePermissions,
        AttributeId::Historizing => Operation::WriteHistorizing,
        _ => Operation::WriteAttribute,
    }
}

/// Takes off the timestamps that were not asked for.
pub(super) fn stamped(mut value: DataValue, wanted: TimestampsToReturn) -> DataValue {
    if !matches!(wanted, TimestampsToReturn::Source | TimestampsToReturn::Both) {
        (value.source_timestamp, value.source_picoseconds) = (None, None);
    }
    if !matches!(wanted, TimestampsToReturn::Server | TimestampsToReturn::Both) {
        (value.server_timestamp, value.server_picoseconds) = (None, None);
    }
    value
}

impl Gateway {
    pub(super) fn read_attribute(&self, visit: &Visit, asked: &ParsedReadValueId) -> Result<DataValue, StatusCode> {
        visit.check(reading(asked.attribute_id), self.plant.scope(&asked.node_id)?, None)?;
        let mut read = self.attribute(visit, &asked.node_id, asked.attribute_id)?;
        if asked.index_range.has_range() {
            read.value = read.value.map(|value| value.range_of(&asked.index_range)).transpose()?;
        }
        Ok(read)
    }

    /// An attribute as this visitor sees it. The caller has checked that they may.
    pub(super) fn attribute(
        &self,
        visit: &Visit,
        id: &NodeId,
        attribute: AttributeId,
    ) -> Result<DataValue, StatusCode> {
        let node = self.plant.space.find(id).ok_or(StatusCode::BadNodeIdUnknown)?;
        match (attribute, node) {
            (AttributeId::UserAccessLevel, NodeType::Variable(variable)) => Ok(DataValue::new_now(
                visit.rights(self.plant.scope(id)?).user_access_level() & variable.access_level().bits(),
            )),
            (AttributeId::UserExecutable, NodeType::Method(_)) => Ok(DataValue::new_now(self.could_call(visit, id))),
            (AttributeId::Value, _) if let Some(value) = self.process.lock().value(id) => Ok(value.clone()),
            _ => node
                .as_node()
                .get_attribute(TimestampsToReturn::Both, attribute, &NumericRange::None, &DataEncoding::Binary)
                .ok_or(StatusCode::BadAttributeIdInvalid),
        }
    }

    pub(super) fn write_attribute(&self, visit: &Visit, write: &ParsedWriteValue) -> Result<(), StatusCode> {
        // What cannot be written anyway is not asked about, so an Allow in the audit trail is a write that happened.
        let scope = self.plant.scope(&write.node_id)?;
        let value = write.value.value.clone().unwrap_or_default();
        let possible = match write.attribute_id {
            AttributeId::Value if write.index_range.has_range() => Err(StatusCode::BadWriteNotSupported),
            AttributeId::Value => self.accepts(&write.node_id, AccessLevel::CURRENT_WRITE, &value),
            _ => Err(StatusCode::BadNotWritable),
        };
        let operation = writing(write.attribute_id);
        // A refusal comes before any other fault, which would tell something about the node.
        if possible.is_ok() || !visit.rights(scope).allows(operation) {
            visit.check(operation, scope, None)?;
        }
        possible?;
        self.process.lock().set(&write.node_id, value);
        Ok(())
    }

    /// Whether the node itself takes this value, whoever sends it.
    pub(super) fn accepts(&self, id: &NodeId, access: AccessLevel, value: &Variant) -> Result<(), StatusCode> {
        match self.plant.space.find(id) {
            Some(NodeType::Variable(variable)) if variable.access_level().contains(access) => {
                let declared =
                    variable.value(TimestampsToReturn::Neither, &NumericRange::None, &DataEncoding::Binary, 0.0);
                let fits = declared.value.is_some_and(|declared| same_type(&declared, value));
                if fits { Ok(()) } else { Err(StatusCode::BadTypeMismatch) }
            }
            _ => Err(StatusCode::BadNotWritable),
        }
    }
}
