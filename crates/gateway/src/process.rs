//! What stands in for the controllers and the historian. It checks no rights: its callers have.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
};

use opcua::types::{DataValue, DateTime, NodeId, Variant};

use crate::{
    alarm::Alarm,
    plant::{LEVEL, SETPOINT, id},
};

const SAMPLES_KEPT: usize = 1000;
const BOILING: f64 = 100.0;

/// A variable's past values, by the ticks of their source time.
pub(crate) type History = BTreeMap<i64, DataValue>;

#[derive(Default)]
pub(crate) struct Process {
    /// A variable that is not here still has the value that it was declared with.
    values: HashMap<NodeId, DataValue>,
    histories: HashMap<NodeId, History>,
    steps: u32,
    pub(crate) overheat: Alarm,
}

impl Process {
    pub(crate) fn value(&self, variable: &NodeId) -> Option<&DataValue> {
        self.values.get(variable)
    }

    pub(crate) fn set(&mut self, variable: &NodeId, value: Variant) {
        if let (true, Variant::Double(degrees)) = (*variable == id(SETPOINT), &value) {
            self.overheat.set_active(*degrees > BOILING);
        }
        let now = DateTime::now();
        let value = DataValue::new_at(value, now);
        self.record(variable, now, value.clone());
        self.values.insert(variable.clone(), value);
    }

    pub(crate) fn history(&mut self, variable: &NodeId) -> &mut History {
        self.histories.entry(variable.clone()).or_default()
    }

    pub(crate) fn record(&mut self, variable: &NodeId, time: DateTime, value: DataValue) {
        let history = self.history(variable);
        history.insert(time.ticks(), value);
        if history.len() > SAMPLES_KEPT {
            history.pop_first();
        }
    }

    pub(crate) fn start_boil(&mut self) {
        self.set(&id(SETPOINT), BOILING.into());
    }

    /// Moves the kettle's level, so that a subscriber has something to see.
    pub(crate) fn step(&mut self) {
        self.steps = self.steps.wrapping_add(1);
        self.set(&id(LEVEL), (50.0 + 10.0 * (f64::from(self.steps) / 100.0).sin()).into());
    }
}

/// Whether a value can take the place of another.
pub(crate) fn same_type(old: &Variant, new: &Variant) -> bool {
    mem::discriminant(old) == mem::discriminant(new)
}
