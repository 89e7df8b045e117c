//! The brewery as an address space.

use opcua::{
    server::address_space::{AccessLevel, AddressSpace, EventNotifier, MethodBuilder, ObjectBuilder, VariableBuilder},
    types::{Argument, DataTypeId, NodeId, ObjectId, ObjectTypeId, QualifiedName, VariableTypeId, Variant},
};

pub(super) const NAMESPACE: &str = "urn:tagward:brewery";
/// After the standard's namespace and the server's own.
pub(super) const INDEX: u16 = 2;

pub(super) const LEVEL: &str = "uns/brewing/line-1/kettle/level";
pub(super) const SETPOINT: &str = "uns/brewing/line-1/kettle/setpoint";
pub(super) const OVERHEAT: &str = "uns/brewing/line-1/kettle/overheat";
pub(super) const ACKNOWLEDGE: &str = "uns/brewing/line-1/kettle/overheat.Acknowledge";
pub(super) const START_BOIL: &str = "uns/brewing/line-1/kettle/start-boil";
/// The gateway carries this method out, since only it can have a signature checked.
pub(super) const SIGNED_WRITE: &str = "uns/brewing/line-1/fermenter/signed-write";

/// Nodes and references, which never change. The values are in [`super::process::Process`].
#[derive(Default)]
pub(super) struct Plant {
    pub(super) space: AddressSpace,
}

/// A node's id is its path. The parts of a tag follow it after a dot.
pub(super) fn id(path: &str) -> NodeId {
    NodeId::new(INDEX, path.to_owned())
}

impl Plant {
    pub(super) fn brewery() -> Self {
        let mut plant = Self::default();
        plant.space.add_namespace(NAMESPACE, INDEX);
        for (path, value) in [
            ("uns/brewing/line-1/mash-tun/temperature", 65.5),
            (LEVEL, 50.0),
            ("uns/brewing/line-1/kettle/temperature", 78.0),
            ("uns/brewing/line-1/fermenter/pressure", 1.1),
            ("uns/brewing/line-2/kettle/level", 35.0),
            ("uns/packaging/bottling/filler/count", 1200.0),
            ("galaxy/Utilities/Boilers/B1/Pressure", 8.2),
            ("galaxy/Utilities/Chillers/C1/GlycolTemperature", -3.0),
        ] {
            plant.variable(path, value.into(), AccessLevel::empty());
        }
        for (path, value) in [
            ("uns/brewing/line-1/mash-tun/setpoint", Variant::Double(66.0)),
            (SETPOINT, 80.0.into()),
            ("uns/brewing/line-1/kettle/gain", 1.5.into()),
            ("uns/brewing/line-1/kettle/range", 120.0.into()),
            ("uns/brewing/line-1/kettle/recipe", "Pale ale".into()),
            ("uns/brewing/line-1/fermenter/drain-valve", false.into()),
            ("uns/brewing/line-1/fermenter/release-batch", false.into()),
            ("uns/brewing/line-2/kettle/setpoint", 80.0.into()),
            ("uns/packaging/bottling/filler/speed", 300.0.into()),
            ("galaxy/Utilities/Boilers/B1/FiringRate", 40.0.into()),
            ("galaxy/Utilities/Boilers/B1/TripLimit", 12.0.into()),
        ] {
            plant.variable(path, value, AccessLevel::CURRENT_WRITE);
        }

        plant.method(START_BOIL, &[]);
        let signature = [
            ("Tag", DataTypeId::NodeId),
            ("Value", DataTypeId::BaseDataType),
            ("Comment", DataTypeId::String),
            ("Signer", DataTypeId::String),
            ("SignerPassword", DataTypeId::String),
            ("Verifier", DataTypeId::String),
            ("VerifierPassword", DataTypeId::String),
        ];
        plant.method(SIGNED_WRITE, &signature.map(Argument::from));

        let (kettle, name) = plant.place(OVERHEAT);
        ObjectBuilder::new(&id(OVERHEAT), name, "overheat")
            .has_type_definition(ObjectTypeId::AlarmConditionType)
            .component_of(kettle)
            .insert(&mut plant.space);
        let acknowledgement = [("EventId", DataTypeId::ByteString), ("Comment", DataTypeId::LocalizedText)];
        plant.method(ACKNOWLEDGE, &acknowledgement.map(Argument::from));
        plant
    }

    fn variable(&mut self, path: &str, value: Variant, write: AccessLevel) {
        let (parent, name) = self.place(path);
        let level = AccessLevel::CURRENT_READ | AccessLevel::HISTORY_READ | AccessLevel::HISTORY_WRITE | write;
        let data_type = value.data_type().map_or_else(|| DataTypeId::BaseDataType.into(), |of| of.node_id);
        VariableBuilder::new(&id(path), name.clone(), name.name.as_ref())
            .data_type(data_type)
            .value(value)
            .access_level(level)
            .user_access_level(level)
            .historizing(true)
            .has_type_definition(VariableTypeId::BaseDataVariableType)
            .component_of(parent)
            .insert(&mut self.space);
    }

    fn method(&mut self, path: &str, arguments: &[Argument]) {
        let (object, name) = self.place(path);
        let mut method = MethodBuilder::new(&id(path), name.clone(), name.name.as_ref())
            .executable(true)
            .user_executable(true)
            .component_of(&object);
        if !arguments.is_empty() {
            let property = format!("{path}.InputArguments");
            method = method.input_args(&mut self.space, &id(&property), arguments);
        }
        method.insert(&mut self.space);
    }

    /// Makes the folders above a new node. Returns its parent and its browse name.
    fn place(&mut self, path: &str) -> (NodeId, QualifiedName) {
        if let Some((whole, part)) = path.rsplit_once('.') {
            return (id(whole), QualifiedName::new(0, part));
        }
        let Some((folder, name)) = path.rsplit_once('/') else {
            return (ObjectId::ObjectsFolder.into(), QualifiedName::new(INDEX, path));
        };
        if self.space.find(&id(folder)).is_none() {
            let (parent, name) = self.place(folder);
            ObjectBuilder::new(&id(folder), name.clone(), name.name.as_ref())
                .has_type_definition(ObjectTypeId::BaseObjectType)
                .event_notifier(EventNotifier::SUBSCRIBE_TO_EVENTS)
                .organized_by(parent)
                .insert(&mut self.space);
        }
        (id(folder), QualifiedName::new(INDEX, name))
    }
}
