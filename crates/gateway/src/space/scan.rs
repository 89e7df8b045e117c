//! Browses the upstream's whole address space into a [`Graph`].

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use anyhow::{Context, anyhow, bail, ensure};
use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseResultMask, NodeClass, NodeId, ObjectId, ReferenceTypeId, StatusCode,
    VariableId, Variant, ViewDescription,
};

use super::graph::{Edge, Graph, Index, Kind, Node};
use crate::{
    upstream::{Link, Service},
    wire::Result,
};

/// The standard reference types that are followed. A subtype is of its supertype's kind.
const KINDS: [(ReferenceTypeId, Kind); 15] = [
    (ReferenceTypeId::HierarchicalReferences, Kind::Organizes),
    (ReferenceTypeId::Organizes, Kind::Organizes),
    (ReferenceTypeId::HasChild, Kind::Component),
    (ReferenceTypeId::Aggregates, Kind::Component),
    (ReferenceTypeId::HasComponent, Kind::Component),
    (ReferenceTypeId::HasOrderedComponent, Kind::Component),
    (ReferenceTypeId::HasStructuredComponent, Kind::Component),
    (ReferenceTypeId::HasProperty, Kind::Property),
    (ReferenceTypeId::HasSubtype, Kind::Subtype),
    (ReferenceTypeId::HasEventSource, Kind::Event),
    (ReferenceTypeId::HasNotifier, Kind::Event),
    (ReferenceTypeId::HasCondition, Kind::Condition),
    (ReferenceTypeId::HasEncoding, Kind::Describes),
    (ReferenceTypeId::HasDescription, Kind::Describes),
    (ReferenceTypeId::HasModellingRule, Kind::Describes),
];

/// A forward reference, and what it says of its target.
pub(super) struct Child {
    pub(super) id: NodeId,
    pub(super) kind: Kind,
    pub(super) node: Node,
    type_definition: Option<NodeId>,
}

/// The forward references of one node.
#[derive(Default)]
pub(super) struct Listing {
    pub(super) children: Vec<Child>,
    /// Its type definition, which need not be below the Types folder.
    definition: Option<(NodeId, Node)>,
}

impl Listing {
    /// The same for any order of the references.
    pub(super) fn hash(&self) -> u64 {
        let hash = |child: &Child| {
            let mut hasher = DefaultHasher::new();
            (&child.id, child.kind, &child.node.name, child.node.class as u8, &child.type_definition).hash(&mut hasher);
            hasher.finish()
        };
        self.children.iter().map(hash).fold(0, u64::wrapping_add)
    }
}

pub(super) fn describe(node: &NodeId, direction: BrowseDirection, along: ReferenceTypeId) -> BrowseDescription {
    BrowseDescription {
        node_id: node.clone(),
        browse_direction: direction,
        reference_type_id: along.into(),
        include_subtypes: true,
        node_class_mask: 0,
        result_mask: BrowseResultMask::All as u32 & !(BrowseResultMask::DisplayName as u32),
    }
}

/// Whether the upstream has said that the gateway can see nothing below a node. Any other fault could hide a route.
fn means_no_references(status: StatusCode) -> bool {
    use StatusCode as S;
    let unknown =
        [S::BadNodeIdUnknown, S::BadNodeIdInvalid, S::BadNothingToDo, S::BadNotSupported, S::BadNotImplemented];
    unknown.contains(&status)
        || [S::BadUserAccessDenied, S::BadNotReadable, S::BadSecurityModeInsufficient].contains(&status)
}

/// Lists each of these nodes now.
pub(super) async fn list(link: &Link, graph: &Graph, nodes: &[Index]) -> Vec<Result<Listing>> {
    let forward = |node: &Index| describe(graph.id(*node), BrowseDirection::Forward, ReferenceTypeId::References);
    let results = link.browse(&ViewDescription::default(), &nodes.iter().map(forward).collect::<Vec<_>>()).await;
    let listing = |references: Result<Vec<_>>| {
        let mut listing = Listing::default();
        for reference in
            references.or_else(|status| if means_no_references(status) { Ok(Vec::new()) } else { Err(status) })?
        {
            let opcua::types::ReferenceDescription { reference_type_id, browse_name, node_class, .. } = &reference;
            let Some(id) = graph.local(&reference.node_id).filter(|_| reference.is_forward) else { continue };
            let node = Node::new(browse_name, *node_class);
            if let Some(&kind) = graph.kinds.get(reference_type_id) {
                let type_definition = graph.local(&reference.type_definition).filter(|id| !id.is_null());
                listing.children.push(Child { id, kind, node, type_definition });
            } else if *reference_type_id == ReferenceTypeId::HasTypeDefinition && node.is_type() {
                listing.definition = Some((id, node));
            }
        }
        Ok(listing)
    };
    results.into_iter().map(listing).collect()
}

async fn reference_kinds(link: &Link, graph: &Graph) -> anyhow::Result<HashMap<NodeId, Kind>> {
    let mut kinds: HashMap<NodeId, Kind> = KINDS.iter().map(|(id, kind)| ((*id).into(), *kind)).collect();
    let mut level: Vec<(NodeId, Kind)> = KINDS.iter().map(|(id, kind)| ((*id).into(), *kind)).collect();
    while !level.is_empty() {
        let subtypes = |(id, _): &(NodeId, Kind)| describe(id, BrowseDirection::Forward, ReferenceTypeId::HasSubtype);
        let results = link.browse(&ViewDescription::default(), &level.iter().map(subtypes).collect::<Vec<_>>()).await;
        for ((id, kind), result) in std::mem::take(&mut level).into_iter().zip(results) {
            match result {
                Ok(references) => {
                    let found = references.iter().filter_map(|reference| graph.local(&reference.node_id));
                    level.extend(found.filter(|id| !kinds.contains_key(id)).map(|id| (id, kind)));
                    kinds.extend(level.iter().cloned());
                }
                Err(status) if means_no_references(status) => {}
                Err(status) => bail!("cannot browse the upstream's reference type {id}: {status}"),
            }
        }
        ensure!(kinds.len() < 100_000, "the upstream's reference types do not end");
    }
    Ok(kinds)
}

/// Finds every node below Root. `progress` is told how many have been browsed, and how many are known.
pub(crate) async fn scan(
    link: &Link,
    max_nodes: usize,
    mut progress: impl FnMut(usize, usize),
) -> anyhow::Result<Graph> {
    let mut graph = Graph::default();
    let namespaces = link.values(&[VariableId::Server_NamespaceArray.into()]).await.pop();
    let Some(Ok(Variant::Array(namespaces))) = namespaces else { bail!("cannot read the upstream's NamespaceArray") };
    graph.namespaces = namespaces.values.iter().map(Variant::to_string).collect();
    graph.kinds = reference_kinds(link, &graph).await?;
    for (id, name) in [(ObjectId::RootFolder, "Root"), (ObjectId::ObjectsFolder, "Objects")] {
        graph.insert(id.into(), || Node::new(&name.into(), NodeClass::Object));
    }

    let mut browsed = 0;
    while browsed < graph.len() {
        let batch: Vec<Index> = graph.indexes_from(browsed).take(link.batch_size(Service::BROWSE)).collect();
        for (&parent, listing) in batch.iter().zip(list(link, &graph, &batch).await) {
            let listing = listing.map_err(|status| anyhow!("{status}"));
            let listing = listing.with_context(|| format!("cannot browse the upstream's node {}", graph.id(parent)))?;
            add(&mut graph, parent, listing);
            ensure!(graph.len() <= max_nodes, "the upstream has more than {max_nodes} nodes: raise limits.nodes");
        }
        browsed += batch.len();
        progress(browsed, graph.len());
    }
    let objects = graph.standard(ObjectId::ObjectsFolder);
    ensure!(
        objects.is_some_and(|objects| !graph[objects].children.is_empty()),
        "the upstream shows nothing below Objects: the gateway's account there must be allowed to browse"
    );
    Ok(graph)
}

fn add(graph: &mut Graph, parent: Index, listing: Listing) {
    graph[parent].listing = listing.hash();
    graph[parent].type_definition = listing.definition.map(|(id, node)| graph.insert(id, || node));
    let edge = |child: Child| Edge { to: graph.insert(child.id, || child.node), kind: child.kind };
    let children = listing.children.into_iter().map(edge).collect();
    graph.set_children(parent, children);
}
