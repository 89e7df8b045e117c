//! The brewery as an address space, and the scope by which the policy knows each node.

use std::collections::HashMap;

use opcua::{
    server::address_space::{AccessLevel, AddressSpace, EventNotifier, MethodBuilder, ObjectBuilder, VariableBuilder},
    types::{Argument, DataTypeId, NodeId, ObjectId, ObjectTypeId, QualifiedName, StatusCode, VariableTypeId, Variant},
};
use tagward_client::Scope;

pub(crate) const NAMESPACE: &str = "urn:tagward:brewery";
/// After the standard's namespace and the server's own.
pub(crate) const INDEX: u16 = 2;

pub(crate) const LEVEL: &str = "uns/brewing/line-1/kettle/level";
pub(crate) const SETPOINT: &str = "uns/brewing/line-1/kettle/setpoint";
pub(crate) const OVERHEAT: &str = "uns/brewing/line-1/kettle/overheat";

/// What a method does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    StartBoil,
    SignedWrite,
    Acknowledge,
}

/// A method, and the one object that it can be called on.
#[derive(Debug)]
pub(crate) struct Method {
    pub(crate) object: NodeId,
    pub(crate) action: Action,
}

/// Nodes and references, which never change. The values are in [`crate::process::Process`].
#[derive(Default)]
pub(crate) struct Plant {
    pub(crate) space: AddressSpace,
    pub(crate) methods: HashMap<NodeId, Method>,
    scopes: HashMap<NodeId, Scope>,
}

/// A node's id is its path. The parts of a tag follow it after a dot, and share its scope.
pub(crate) fn id(path: &str) -> NodeId {
    NodeId::new(INDEX, path.to_owned())
}

impl Plant {
    pub(crate) fn brewery() -> anyhow::Result<Self> {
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
            plant.variable(path, value.into(), AccessLevel::empty())?;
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
            plant.variable(path, value, AccessLevel::CURRENT_WRITE)?;
        }

        plant.method("uns/brewing/line-1/kettle/start-boil", Action::StartBoil, &[])?;
        let signature = [
            ("Tag", DataTypeId::NodeId),
            ("Value", DataTypeId::BaseDataType),
            ("Comment", DataTypeId::String),
            ("Signer", DataTypeId::String),
            ("SignerPassword", DataTypeId::String),
            ("Verifier", DataTypeId::String),
            ("VerifierPassword", DataTypeId::String),
        ];
        plant.method(
            "uns/brewing/line-1/fermenter/signed-write",
            Action::SignedWrite,
            &signature.map(Argument::from),
        )?;

        let (kettle, name) = plant.place(OVERHEAT)?;
        ObjectBuilder::new(&id(OVERHEAT), name, "overheat")
            .has_type_definition(ObjectTypeId::AlarmConditionType)
            .component_of(kettle)
            .insert(&mut plant.space);
        let acknowledgement = [("EventId", DataTypeId::ByteString), ("Comment", DataTypeId::LocalizedText)];
        plant.method(&format!("{OVERHEAT}.Acknowledge"), Action::Acknowledge, &acknowledgement.map(Argument::from))?;
        Ok(plant)
    }

    /// A node without a scope is not served.
    pub(crate) fn scope(&self, node: &NodeId) -> Result<&Scope, StatusCode> {
        self.scopes.get(node).ok_or(StatusCode::BadNodeIdUnknown)
    }

    fn variable(&mut self, path: &str, value: Variant, write: AccessLevel) -> anyhow::Result<()> {
        let (parent, name) = self.place(path)?;
        let data_type = value.data_type().map_or_else(|| DataTypeId::BaseDataType.into(), |of| of.node_id);
        VariableBuilder::new(&id(path), name.clone(), name.name.as_ref())
            .data_type(data_type)
            .value(value)
            .access_level(AccessLevel::CURRENT_READ | AccessLevel::HISTORY_READ | AccessLevel::HISTORY_WRITE | write)
            .historizing(true)
            .has_type_definition(VariableTypeId::BaseDataVariableType)
            .component_of(parent)
            .insert(&mut self.space);
        Ok(())
    }

    fn method(&mut self, path: &str, action: Action, arguments: &[Argument]) -> anyhow::Result<()> {
        let (object, name) = self.place(path)?;
        let mut method =
            MethodBuilder::new(&id(path), name.clone(), name.name.as_ref()).executable(true).component_of(&object);
        if !arguments.is_empty() {
            let property = format!("{path}.InputArguments");
            self.place(&property)?;
            method = method.input_args(&mut self.space, &id(&property), arguments);
        }
        method.insert(&mut self.space);
        self.methods.insert(id(path), Method { object, action });
        Ok(())
    }

    /// Gives a new node its scope and the folders above it. Returns its parent and its browse name.
    fn place(&mut self, path: &str) -> anyhow::Result<(NodeId, QualifiedName)> {
        self.scopes.insert(id(path), path.split_once('.').map_or(path, |(tag, _)| tag).parse()?);
        if let Some((whole, part)) = path.rsplit_once('.') {
            return Ok((id(whole), QualifiedName::new(0, part)));
        }
        let Some((folder, name)) = path.rsplit_once('/') else {
            return Ok((ObjectId::ObjectsFolder.into(), QualifiedName::new(INDEX, path)));
        };
        if !self.scopes.contains_key(&id(folder)) {
            let (parent, name) = self.place(folder)?;
            ObjectBuilder::new(&id(folder), name.clone(), name.name.as_ref())
                .has_type_definition(ObjectTypeId::BaseObjectType)
                .event_notifier(EventNotifier::SUBSCRIBE_TO_EVENTS)
                .organized_by(parent)
                .insert(&mut self.space);
        }
        Ok((id(folder), QualifiedName::new(INDEX, name)))
    }
}
