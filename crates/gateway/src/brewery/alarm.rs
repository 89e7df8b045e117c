//! The kettle's overheat alarm, and the events that tell of it.

use std::mem;

use opcua::{
    crypto::random,
    nodes::{BaseEventType, Event, EventField},
    types::{
        AttributeId, ByteString, DateTime, Identifier, LocalizedText, NodeId, NumericRange, ObjectId, ObjectTypeId,
        QualifiedName, StatusCode, Variant,
    },
};

use super::plant::{INDEX, OVERHEAT, SETPOINT, id};

#[derive(Default)]
pub(super) struct Alarm {
    active: bool,
    unacknowledged: bool,
    latest_event: ByteString,
    unsent: Vec<AlarmEvent>,
}

impl Alarm {
    pub(super) fn set_active(&mut self, active: bool) {
        if mem::replace(&mut self.active, active) != active {
            self.unacknowledged |= active;
            self.announce(LocalizedText::null());
        }
    }

    pub(super) fn acknowledge(&mut self, event: &ByteString, comment: LocalizedText) -> Result<(), StatusCode> {
        if *event != self.latest_event {
            return Err(StatusCode::BadEventIdUnknown);
        }
        if !mem::take(&mut self.unacknowledged) {
            return Err(StatusCode::BadConditionBranchAlreadyAcked);
        }
        self.announce(comment);
        Ok(())
    }

    pub(super) fn take_events(&mut self) -> Vec<AlarmEvent> {
        mem::take(&mut self.unsent)
    }

    fn announce(&mut self, comment: LocalizedText) {
        self.latest_event = random::byte_string(16);
        let message = if self.active { "The setpoint is above boiling" } else { "The setpoint is back to normal" };
        let base = BaseEventType::new_now(ObjectTypeId::AlarmConditionType, self.latest_event.clone(), message)
            .set_source_node(id(SETPOINT))
            .set_source_name("setpoint".into())
            .set_severity(700);
        let (active, acknowledged) = (self.active, !self.unacknowledged);
        self.unsent.push(AlarmEvent { base, condition: id(OVERHEAT), active, acknowledged, comment });
    }
}

pub(super) struct AlarmEvent {
    base: BaseEventType,
    condition: NodeId,
    active: bool,
    acknowledged: bool,
    comment: LocalizedText,
}

impl AlarmEvent {
    /// Whether a subscriber to this node hears of it: the Server object and the folders above its source do.
    pub(super) fn reaches(&self, notifier: &NodeId) -> bool {
        match &notifier.identifier {
            Identifier::String(folder) if notifier.namespace == INDEX => {
                SETPOINT.strip_prefix(folder.as_ref()).is_some_and(|rest| rest.starts_with('/'))
            }
            _ => *notifier == ObjectId::Server,
        }
    }
}

impl EventField for AlarmEvent {
    fn get_value(&self, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        let names: Vec<&str> = path.iter().map(|step| step.name.as_ref()).collect();
        match (attribute, names.as_slice()) {
            (AttributeId::NodeId, []) => self.condition.clone().into(),
            (AttributeId::Value, ["ActiveState", "Id"]) => self.active.into(),
            (AttributeId::Value, ["AckedState", "Id"]) => self.acknowledged.into(),
            (AttributeId::Value, ["Retain"]) => (self.active || !self.acknowledged).into(),
            (AttributeId::Value, ["Comment"]) => self.comment.clone().into(),
            _ => self.base.get_value(attribute, range, path),
        }
    }
}

impl Event for AlarmEvent {
    fn get_field(&self, _: &NodeId, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        self.get_value(attribute, range, path)
    }

    fn time(&self) -> &DateTime {
        &self.base.time
    }

    fn event_type_id(&self) -> &NodeId {
        &self.base.event_type
    }
}
