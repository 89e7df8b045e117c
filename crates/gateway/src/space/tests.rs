//! Placement on small graphs: routes, cycles, siblings of one name, and declared ids.

use std::collections::BTreeSet;

use opcua::types::{NodeClass, NodeId, QualifiedName};
use serde_json::{Value, json};
use tagward_core::{Path, Policy};

use super::{
    Layout, Placement, Tree,
    graph::{Edge, Graph, Index, Kind, Kind::*, Node},
};

/// The standard nodes that the tests name. Any other name is a node `ns=1;s=NAME`, whose browse name ends at a `#`.
const STANDARD: [(&str, u32); 8] = [
    ("Objects", 85),
    ("Types", 86),
    ("Views", 87),
    ("Server", 2253),
    ("ServerStatus", 2256),
    ("ServerCapabilities", 2268),
    ("ServerDiagnostics", 2274),
    ("RoleSet", 15606),
];

type Edges<'a> = [(&'a str, Kind, &'a str)];

fn id(name: &str) -> NodeId {
    STANDARD
        .iter()
        .find(|(known, _)| *known == name)
        .map_or_else(|| NodeId::new(1, name), |(_, id)| NodeId::new(0, *id))
}

fn node(name: &str) -> Node {
    let class = match name {
        _ if name.ends_with("Type") => NodeClass::ObjectType,
        _ if name.ends_with("()") => NodeClass::Method,
        _ => NodeClass::Object,
    };
    Node::new(&QualifiedName::new(id(name).namespace, name.split('#').next().unwrap()), class)
}

struct Placed {
    graph: Graph,
    tree: Tree,
    placement: Placement,
}

/// Places the nodes under a policy that declares `nodes` in the namespace `p`.
fn place(edges: &Edges<'_>, case_sensitive: bool, nodes: Value) -> Placed {
    let mut graph = Graph::default();
    graph.namespaces = vec!["http://opcfoundation.org/UA/".into(), "urn:plc".into()];
    for (from, kind, to) in edges {
        let [from, to] = [from, to].map(|name| graph.insert(id(name), || node(name)));
        let children = graph[from].children.iter().copied().chain([Edge { to, kind: *kind }]).collect();
        graph.set_children(from, children);
    }
    let namespaces =
        json!([{"name": "p", "kind": "folders", "case_sensitive": case_sensitive}, {"name": "q", "kind": "folders"}]);
    let document = json!({"cluster": "c", "namespaces": namespaces, "nodes": nodes});
    let policy = Policy::compile(&serde_json::from_value(document).unwrap()).unwrap();
    let tree = Tree::new(&graph);
    let placement = Placement::new(&graph, &tree, &Layout::Namespace("p".parse().unwrap()), &policy);
    Placed { graph, tree, placement }
}

fn mentioning(edges: &Edges<'_>, paths: &[&str]) -> Placed {
    place(edges, true, paths.iter().map(|path| json!({"at": path})).collect())
}

impl Placed {
    fn index(&self, name: &str) -> Index {
        self.graph.find(&id(name)).unwrap()
    }

    /// Empty for a node that has none.
    fn scope(&self, name: &str) -> String {
        self.placement.scope(self.index(name)).map(ToString::to_string).unwrap_or_default()
    }

    fn others(&self, name: &str) -> Vec<String> {
        let routes = self.placement.other_routes(self.index(name)).iter().map(ToString::to_string);
        routes.collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn missing(&self) -> Vec<String> {
        self.placement.missing.iter().map(Path::to_string).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

const NONE: [&str; 0] = [];

#[test]
fn the_owner_places_a_node_and_a_shortcut_only_binds_it_whatever_the_order_of_the_browse() {
    let mut edges = vec![
        ("Objects", Organizes, "Favourites"),
        ("Objects", Organizes, "Plant"),
        ("Plant", Organizes, "Line"),
        ("Line", Organizes, "Kettle"),
        ("Kettle", Component, "Setpoint"),
        ("Favourites", Organizes, "Setpoint"),
        ("Setpoint", Property, "Range"),
    ];
    for _ in 0..edges.len() {
        edges.rotate_left(1);
        let placed = mentioning(&edges, &["p/Favourites", "p/Plant/Line"]);
        assert_eq!(placed.scope("Range"), "p/Plant/Line/Kettle/Setpoint/Range");
        assert_eq!([placed.others("Setpoint"), placed.others("Range")], [["p/Favourites"]; 2]);
        assert_eq!(placed.others("Kettle"), NONE);
    }
}

#[test]
fn among_equal_routes_the_shortest_wins_and_then_the_first_by_name() {
    let folders = [("Objects", Organizes, "B"), ("Objects", Organizes, "A"), ("A", Organizes, "Deep")];
    let tags = [
        ("Deep", Organizes, "X"),
        ("B", Organizes, "X"),
        ("B", Organizes, "Y"),
        ("A", Organizes, "Y"),
        ("A", Event, "X"),
    ];
    let placed = mentioning(&[&folders[..], &tags].concat(), &["p/A/Deep/X", "p/B"]);
    assert_eq!([placed.scope("X"), placed.scope("Y")], ["p/B/X", "p/A/Y"]);
    assert_eq!(placed.others("X"), ["p/A", "p/A/Deep/X"]);
    assert_eq!(placed.others("Y"), ["p/B"]);
}

#[test]
fn a_route_does_not_pass_a_node_twice() {
    let edges = [
        ("Objects", Organizes, "Favourites"),
        ("Favourites", Organizes, "Pump"),
        ("Objects", Organizes, "Plant"),
        ("Plant", Organizes, "Line"),
        ("Line", Component, "Pump"),
        ("Line", Component, "Loop"),
        ("Loop", Component, "Line"),
        ("Loop", Organizes, "Loop"),
        ("Loop", Organizes, "Objects"),
    ];
    let placed = mentioning(&edges, &["p/Plant/Line/Loop/Line"]);
    assert_eq!([placed.scope("Line"), placed.scope("Pump")], ["p/Plant/Line", "p/Plant/Line/Pump"]);
    assert_eq!([placed.others("Line"), placed.others("Loop"), placed.others("Objects")], [NONE; 3]);
    assert_eq!(placed.missing(), ["p/Plant/Line/Loop/Line"]);
}

#[test]
fn a_deny_on_one_of_very_many_routes_is_found() {
    let names: Vec<[String; 2]> = (0..40).map(|level| ["a", "b"].map(|side| format!("{side}{level}"))).collect();
    let mut edges = vec![("Objects", Organizes, "a0"), ("Objects", Organizes, "b0")];
    for pair in names.windows(2) {
        edges.extend(pair[0].iter().flat_map(|from| pair[1].iter().map(|to| (from.as_str(), Organizes, to.as_str()))));
    }
    assert!(mentioning(&edges, &["p/b0/a1/b2"]).others("a39").contains(&"p/b0/a1/b2".to_owned()));
}

#[test]
fn namesakes_get_their_ids_and_stay_bound_by_their_plain_name() {
    let names = ["Lamp#1", "Lamp#2", "Lamp [s=Lamp", "lamp", "..", "a/b"];
    let mut edges: Vec<_> = names.iter().map(|name| ("Objects", Organizes, *name)).collect();
    edges.push(("Lamp#2", Component, "On"));
    let placed = mentioning(&edges, &["p/Lamp/On"]);
    let scopes = ["p/Lamp [s=Lamp#1]", "p/Lamp [s=Lamp#2]", "p/Lamp [s=Lamp", "p/lamp", "p/.. [s=..]", r"p/a\/b"];
    assert_eq!(names.map(|name| placed.scope(name)), scopes);
    assert_eq!([placed.others("Lamp#1"), placed.others("On")], [["p/Lamp"], ["p/Lamp/On"]]);
    assert_eq!(placed.others("lamp"), NONE);
    assert_eq!(place(&edges, false, json!([])).scope("lamp"), "p/lamp [s=lamp]");
}

#[test]
fn a_name_with_an_id_that_no_node_has_any_more_binds_every_node_of_that_name() {
    let paths = ["p/Lamp [s=Lamp#1]/On"];
    let lamps = |names: &[&'static str]| {
        let mut edges: Vec<_> = names.iter().map(|name| ("Objects", Organizes, *name)).collect();
        edges.extend([("Objects", Organizes, "Lampshade"), (names[0], Component, "On")]);
        mentioning(&edges, &paths)
    };
    let (both, alone, renumbered) = (lamps(&["Lamp#1", "Lamp#2"]), lamps(&["Lamp#1"]), lamps(&["Lamp#3", "Lamp#4"]));
    assert_eq!([both.others("On"), both.others("Lamp#2"), both.missing(), alone.others("Lampshade")], [NONE; 4]);
    assert_eq!(alone.scope("On"), "p/Lamp/On");
    assert_eq!([alone.others("On"), renumbered.others("On")], [paths; 2]);
    assert_eq!(renumbered.others("Lamp#4"), ["p/Lamp [s=Lamp#1]"]);
    assert_eq!(renumbered.missing(), ["p/Lamp [s=Lamp#1]", paths[0]]);
}

#[test]
fn a_name_cannot_be_chosen_so_as_to_take_another_nodes_path() {
    let names = ["Server", "Server#2", "Server [i=2253]"];
    let placed = mentioning(&names.map(|name| ("Objects", Organizes, name)), &[]);
    assert_eq!(placed.scope("Server [i=2253]"), "p/Server [i=2253]");
    assert_eq!(names.iter().map(|name| placed.scope(name)).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn a_declared_id_places_a_node_with_its_children_but_only_in_the_upstreams_namespace() {
    let edges = [
        ("Objects", Organizes, "Line"),
        ("Line", Component, "K1"),
        ("Line", Component, "K2"),
        ("K1", Component, "Level"),
        ("K1", Organizes, "Line"),
        ("K1", Organizes, "K2"),
    ];
    let nodes = json!([
        {"at": "p/Brewing/Kettle", "id": "nsu=urn:plc;s=K1"},
        {"at": "q/Kettle", "id": "nsu=urn:plc;s=K2"},
        {"at": "p/Gone", "id": "nsu=urn:plc;s=K3"},
        {"at": "p/Line"},
    ]);
    let placed = place(&edges, true, nodes);
    assert_eq!(
        ["K1", "Level", "K2"].map(|name| placed.scope(name)),
        ["p/Brewing/Kettle", "p/Brewing/Kettle/Level", "p/Line/K2"]
    );
    assert_eq!(
        [placed.others("K1"), placed.others("Level"), placed.others("K2")],
        [["p/Line"], ["p/Line"], ["p/Brewing/Kettle"]]
    );
    assert_eq!(placed.others("Line"), NONE);
    assert_eq!(placed.missing(), ["p/Gone"]);
}

#[test]
fn the_server_object_as_a_notifier_places_only_what_has_no_other_route() {
    let edges = [
        ("Objects", Organizes, "Server"),
        ("Objects", Organizes, "Plant"),
        ("Plant", Organizes, "Tank"),
        ("Server", Event, "Tank"),
        ("Server", Event, "Area"),
        ("Tank", Condition, "Overflow"),
    ];
    let placed = mentioning(&edges, &["p/Server"]);
    assert_eq!(
        ["Tank", "Area", "Overflow"].map(|name| placed.scope(name)),
        ["p/Plant/Tank", "p/Server/Area", "p/Plant/Tank/Overflow"]
    );
    assert_eq!(placed.others("Tank"), NONE);
}

#[test]
fn types_and_the_standard_nodes_are_open_but_nothing_of_the_plant_that_is_linked_to_them() {
    let edges = [
        ("Objects", Organizes, "Server"),
        ("Server", Component, "ServerStatus"),
        ("Server", Component, "ServerDiagnostics"),
        ("Server", Component, "ServerCapabilities"),
        ("ServerCapabilities", Component, "Limits"),
        ("ServerCapabilities", Component, "Reset()"),
        ("ServerCapabilities", Component, "RoleSet"),
        ("RoleSet", Component, "Admins"),
        ("ServerCapabilities", Organizes, "Pump"),
        ("Types", Organizes, "PumpType"),
        ("Types", Organizes, "Pump"),
        ("PumpType", Component, "Start()"),
        ("PumpType", Describes, "Encoding"),
        ("Objects", Organizes, "Pump"),
        ("Pump", Component, "Start()"),
        ("Pump", Component, "Stop()"),
        ("Views", Organizes, "Loose"),
    ];
    let placed = mentioning(&edges, &[]);
    let is_open = |name| placed.tree.is_open(placed.index(name));
    assert_eq!(
        ["Objects", "Server", "ServerStatus", "Limits", "PumpType", "Start()", "Encoding", "Views"].map(is_open),
        [true; 8]
    );
    assert_eq!(
        ["ServerDiagnostics", "Reset()", "RoleSet", "Admins", "Pump", "Stop()", "Loose"].map(is_open),
        [false; 7]
    );
    assert_eq!(
        ["Admins", "Loose", "PumpType"].map(|name| placed.scope(name)),
        ["p/Server/ServerCapabilities/RoleSet/Admins", "", ""]
    );
    assert_eq!(placed.tree.sharers[&placed.index("Start()")], [placed.index("Pump")]);
}

#[test]
fn a_node_that_lies_too_deep_has_no_scope() {
    let names: Vec<String> =
        std::iter::once("Objects".into()).chain((1..70).map(|depth| format!("n{depth}"))).collect();
    let edges: Vec<_> = names.windows(2).map(|pair| (pair[0].as_str(), Component, pair[1].as_str())).collect();
    let placed = mentioning(&edges, &[]);
    assert!(placed.scope("n63").ends_with("/n62/n63"));
    assert_eq!([placed.scope("n64"), placed.scope("n69")], ["", ""]);
}

/// Every route that passes no node twice, as the names on it.
fn all_routes<'a>(edges: &Edges<'a>, route: &mut Vec<&'a str>, found: &mut Vec<Vec<&'a str>>) {
    found.push(route.clone());
    for (from, _, to) in edges {
        if route.last() == Some(from) && !route.contains(to) {
            route.push(to);
            all_routes(edges, route, found);
            route.pop();
        }
    }
}

#[test]
fn on_random_graphs_exactly_the_routes_bind_that_listing_them_all_finds() {
    let names = ["Objects", "a", "b", "c", "d", "e", "f"];
    let text = |route: &[&str]| ["p"].iter().chain(&route[1..]).copied().collect::<Vec<_>>().join("/");
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut edges = vec![("Objects", Organizes, "a")];
        for _ in 0..14 {
            edges.push((
                names[random.usize(..7)],
                [Component, Organizes, Event][random.usize(..3)],
                names[random.usize(1..7)],
            ));
        }
        let mut routes = Vec::new();
        all_routes(&edges, &mut vec!["Objects"], &mut routes);
        let chosen: Vec<&Vec<&str>> = (0..3).map(|_| &routes[random.usize(..routes.len())]).collect();
        let paths: BTreeSet<String> = chosen.iter().map(|route| text(route)).collect();
        let placed = mentioning(&edges, &paths.iter().map(String::as_str).collect::<Vec<_>>());
        edges.reverse();
        let reversed = mentioning(&edges, &[]);

        let last_mentioned = |route: &[&str]| {
            text(&route[..(1..=route.len()).rfind(|n| chosen.iter().any(|it| it.starts_with(&route[..*n]))).unwrap()])
        };
        for name in routes.iter().map(|route| *route.last().unwrap()).collect::<BTreeSet<_>>() {
            let to_it = || routes.iter().filter(|route| route.last() == Some(&name));
            let own = to_it().find(|route| text(route) == placed.scope(name)).expect("its scope is one of its routes");
            let mut others: BTreeSet<String> = to_it().map(|route| last_mentioned(route)).collect();
            others.remove(&last_mentioned(own));
            assert_eq!(placed.others(name), Vec::from_iter(others), "seed {seed}, node {name}");
            assert_eq!(reversed.scope(name), placed.scope(name), "seed {seed}");
        }
        assert_eq!(placed.missing(), NONE, "seed {seed}");
    }
}
