//! What stands in for the controllers and the historian.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
};

use opcua::{
    nodes::{AccessLevel, NodeType},
    server::node_manager::ParsedWriteValue,
    types::{
        AttributeId, DataEncoding, DataValue, DateTime, MethodId, NodeId, NumericRange, StatusCode, TimestampsToReturn,
        Variant,
    },
};

use super::{
    alarm::{Alarm, AlarmEvent},
    plant::{ACKNOWLEDGE, LEVEL, OVERHEAT, Plant, SETPOINT, START_BOIL, id},
};

/// A client may name an alarm's Acknowledge by this id of its type's, and most do.
pub(super) const TYPES_ACKNOWLEDGE: MethodId = MethodId::AcknowledgeableConditionType_Acknowledge;
const SAMPLES_KEPT: usize = 1000;
const BOILING: f64 = 100.0;

/// A variable's past values, by the ticks of their source time.
pub(super) type History = BTreeMap<i64, DataValue>;

#[derive(Default)]
pub(super) struct Process {
    pub(super) plant: Plant,
    /// A variable that is not here still has the value that it was declared with.
    values: HashMap<NodeId, DataValue>,
    histories: HashMap<NodeId, History>,
    steps: u32,
    overheat: Alarm,
}

impl Process {
    pub(super) fn new(plant: Plant) -> Self {
        Self { plant, ..Self::default() }
    }

    pub(super) fn read(
        &self,
        id: &NodeId,
        attribute: AttributeId,
        range: &NumericRange,
    ) -> Result<DataValue, StatusCode> {
        let node = self.plant.space.find(id).ok_or(StatusCode::BadNodeIdUnknown)?.as_node();
        let written = self.values.get(id).filter(|_| attribute == AttributeId::Value).cloned();
        let declared =
            || node.get_attribute(TimestampsToReturn::Both, attribute, &NumericRange::None, &DataEncoding::Binary);
        let mut read = written.or_else(declared).ok_or(StatusCode::BadAttributeIdInvalid)?;
        if range.has_range() {
            read.value = read.value.map(|value| value.range_of(range)).transpose()?;
        }
        Ok(read)
    }

    pub(super) fn write(&mut self, write: &ParsedWriteValue) -> Result<(), StatusCode> {
        let value = write.value.value.clone().unwrap_or_default();
        match write.attribute_id {
            AttributeId::Value if write.index_range.has_range() => return Err(StatusCode::BadWriteNotSupported),
            AttributeId::Value => self.accepts(&write.node_id, AccessLevel::CURRENT_WRITE, &value)?,
            _ => return Err(StatusCode::BadNotWritable),
        }
        self.set(&write.node_id, value);
        Ok(())
    }

    /// Whether the node takes this value.
    pub(super) fn accepts(&self, id: &NodeId, access: AccessLevel, value: &Variant) -> Result<(), StatusCode> {
        match self.plant.space.find(id) {
            Some(NodeType::Variable(variable)) if variable.access_level().contains(access) => {
                let declared =
                    variable.value(TimestampsToReturn::Neither, &NumericRange::None, &DataEncoding::Binary, 0.0);
                let fits =
                    declared.value.is_some_and(|declared| mem::discriminant(&declared) == mem::discriminant(value));
                if fits { Ok(()) } else { Err(StatusCode::BadTypeMismatch) }
            }
            _ => Err(StatusCode::BadNotWritable),
        }
    }

    pub(super) fn call(&mut self, object: &NodeId, method: &NodeId, arguments: &[Variant]) -> Result<(), StatusCode> {
        let acknowledges = *object == id(OVERHEAT) && [id(ACKNOWLEDGE), TYPES_ACKNOWLEDGE.into()].contains(method);
        match arguments {
            [] if *method == id(START_BOIL) => {
                self.set(&id(SETPOINT), BOILING.into());
                Ok(())
            }
            [Variant::ByteString(event), Variant::LocalizedText(comment)] if acknowledges => {
                self.overheat.acknowledge(event, (**comment).clone())
            }
            _ => Err(StatusCode::BadInvalidArgument),
        }
    }

    fn set(&mut self, variable: &NodeId, value: Variant) {
        if let (true, Variant::Double(degrees)) = (*variable == id(SETPOINT), &value) {
            self.overheat.set_active(*degrees > BOILING);
        }
        let now = DateTime::now();
        let value = DataValue::new_at(value, now);
        self.record(variable, now, value.clone());
        self.values.insert(variable.clone(), value);
    }

    pub(super) fn history(&mut self, variable: &NodeId) -> &mut History {
        self.histories.entry(variable.clone()).or_default()
    }

    pub(super) fn record(&mut self, variable: &NodeId, time: DateTime, value: DataValue) {
        let history = self.history(variable);
        history.insert(time.ticks(), value);
        if history.len() > SAMPLES_KEPT {
            history.pop_first();
        }
    }

    /// Moves the kettle's level, so that a subscriber has something to see. Returns the events since the last step.
    pub(super) fn step(&mut self) -> Vec<AlarmEvent> {
        self.steps = self.steps.wrapping_add(1);
        self.set(&id(LEVEL), (50.0 + 10.0 * (f64::from(self.steps) / 100.0).sin()).into());
        self.overheat.take_events()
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
