//! Small random policies, and every person, channel and scope that they can tell apart.

use serde_json::{Value, json};

use crate::{Channel, Group, GroupName, Name, Scope, SecurityMode};

const PATHS: [&str; 7] = ["n", "n/a", "n/a/b", "n/a/b/c/d", "n/a/e", "n/F", "m/a"];
const MEMBERS: [&str; 7] = [
    "group:g0",
    "group:g1",
    "group:g2",
    "user:u",
    "role:Anonymous",
    "role:AuthenticatedUser",
    "role:TrustedApplication",
];
const BITS: [&str; 12] = [
    "Browse",
    "Read",
    "Write",
    "WriteTune",
    "VerifyWrite",
    "InsertHistory",
    "ModifyHistory",
    "DeleteHistory",
    "Operator",
    "Write",
    "All",
    "ViewBasic",
];
const LEVELS: [&str; 6] =
    ["Authenticated", "Authenticated/Roles/r0", "Authenticated/Roles/r1", "SecurityZones/z", "L", "L/x"];

pub(super) struct Dice(pub(super) u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = xxhash_rust::xxh3::xxh3_64(&self.0.to_le_bytes());
        self.0 as usize % bound
    }

    fn pick<'a>(&mut self, items: &[&'a str]) -> &'a str {
        items[self.below(items.len())]
    }

    fn some<'a>(&mut self, items: &[&'a str]) -> Vec<&'a str> {
        (0..=self.below(2)).map(|_| self.pick(items)).collect()
    }

    fn maybe(&mut self, row: &mut Value, key: &str, one_in: usize, value: impl FnOnce(&mut Self) -> Value) {
        if self.below(one_in) == 0 {
            row[key] = value(self);
        }
    }

    fn namespace(&mut self, name: &str) -> Value {
        let kind = if name == "n" { "equipment" } else { "folders" };
        json!({"name": name, "kind": kind, "declared_only": self.below(4) == 0, "browse_ancestors": self.below(4) > 0})
    }

    fn role(&mut self, name: &str) -> Value {
        let from = if self.below(3) == 0 { &MEMBERS[..] } else { &MEMBERS[..4] };
        let mut role = json!({"name": name, "members": self.some(from)});
        self.maybe(&mut role, "members", 10, |_| json!(["application:a", "group:g0"]));
        self.maybe(&mut role, "zones", 4, |dice| json!(dice.some(&["z", "Default"])));
        self.maybe(&mut role, "levels", 3, |dice| json!(dice.some(&LEVELS[4..])));
        for (key, value) in
            [("applications", "a"), ("exclude_applications", "a"), ("endpoints", "e"), ("exclude_endpoints", "e")]
        {
            self.maybe(&mut role, key, 16, |_| json!([value]));
        }
        role
    }

    fn grant(&mut self) -> Value {
        let to = [&MEMBERS[..], &MEMBERS[..3], &["role:r0", "role:r1", "role:r0"]].concat();
        let mut grant = json!({"to": self.pick(&to)});
        match self.below(8) {
            0 => grant["security_group"] = json!(self.pick(&["s", "t"])),
            1 | 2 => grant["at"] = json!(self.pick(&["/", "n"])),
            _ => grant["at"] = json!(self.pick(&PATHS)),
        }
        grant[self.pick(&["allow", "allow", "allow", "deny"])] = json!(self.some(&BITS));
        grant
    }

    fn node(&mut self, at: &str) -> Value {
        let mut node = json!({"at": at});
        self.maybe(&mut node, "inherit", 5, |dice| json!(dice.pick(&["none", "namespace"])));
        self.maybe(&mut node, "classification", 2, |dice| json!(dice.below(7)));
        self.maybe(&mut node, "security_group", 3, |dice| json!(dice.pick(&["s", "t"])));
        self.maybe(&mut node, "restrictions", 6, |dice| json!(dice.some(&["signing", "encryption", "browse"])));
        self.maybe(
            &mut node,
            "require",
            4,
            |dice| json!({dice.pick(&["read", "write"]): {dice.pick(&["any_of", "all_of"]): dice.some(&LEVELS)}}),
        );
        node
    }

    pub(super) fn document(&mut self) -> Value {
        let declared = Vec::from_iter(PATHS.into_iter().filter(|_| self.below(2) == 0));
        let mut document = json!({
            "cluster": "plant",
            "namespaces": [self.namespace("n"), self.namespace("m")],
            "roles": [self.role("r0"), self.role("r1")],
            "grants": Vec::from_iter((0..3 + self.below(8)).map(|_| self.grant())),
            "nodes": Vec::from_iter(declared.into_iter().map(|at| self.node(at))),
        });
        self.place_id(&mut document);
        document
    }

    fn place_id(&mut self, document: &mut Value) {
        let nodes = document["nodes"].as_array_mut().unwrap();
        nodes.iter_mut().for_each(|node| _ = node.as_object_mut().unwrap().remove("id"));
        let index = self.below(nodes.len() + 1);
        nodes.get_mut(index).into_iter().for_each(|node| node["id"] = json!("i"));
    }

    /// The same with a row or two changed.
    pub(super) fn edit(&mut self, document: &Value) -> Value {
        let mut edited = document.clone();
        for _ in 0..=self.below(3) / 2 {
            let (index, at) = (self.below(2), self.pick(&PATHS));
            match self.below(11) {
                0..3 => edited["grants"].as_array_mut().unwrap().push(self.grant()),
                3 | 4 => _ = edited["grants"].as_array_mut().unwrap().remove(index),
                5 => edited["roles"][index] = self.role(["r0", "r1"][index]),
                6 => edited["namespaces"][index] = self.namespace(["n", "m"][index]),
                7 => self.place_id(&mut edited),
                _ => {
                    let nodes = edited["nodes"].as_array_mut().unwrap();
                    nodes.retain(|node| node["at"] != at);
                    nodes.extend((self.below(4) > 0).then(|| self.node(at)));
                }
            }
        }
        edited
    }
}

/// Every node, a child of each that no policy mentions, and last the id.
pub(super) fn scopes() -> Vec<Scope> {
    let nodes = PATHS.into_iter().chain(["m", "n/a/b/c"]);
    let paths = nodes.flat_map(|path| [path.parse().unwrap(), format!("{path}/other").parse().unwrap()]);
    paths.chain([Scope::by_id("i")]).collect()
}

/// The anonymous session, then an unnamed and a named user in each set of groups: `1 + 8 * user + groups`.
pub(super) fn people() -> Vec<(Option<Name>, Vec<Group>)> {
    let group = |index: usize| Group::from(format!("g{index}").parse::<GroupName>().unwrap());
    let groups = |set: usize| (0..3).filter(|index| set >> index & 1 == 1).map(group).collect();
    let users = ["other", "u"].into_iter().flat_map(|user| (0..8).map(move |set| (user.parse().ok(), set)));
    [(None, 0)].into_iter().chain(users).map(|(user, set)| (user, groups(set))).collect()
}

/// Applications and endpoints vary only where `documents` speak of them.
pub(super) fn channels(documents: &str) -> Vec<Channel> {
    let zones: [&[&str]; 4] = [&[], &["z"], &["z", "Default"], &["other"]];
    let text = |named: &str, index: usize| [None, Some(named), Some("other")][index % 3].map(str::to_owned);
    let channel = |n: usize| Channel {
        security_mode: SecurityMode::ALL[n % 3],
        application: text("a", n / 3),
        endpoint: text("e", n / 9),
        trusted_application: n / 27 % 2 == 1,
        zones: zones[n / 54].iter().map(|zone| zone.parse().unwrap()).collect(),
    };
    let [applications, endpoints] = ["application", "endpoint"].map(|word| documents.contains(word));
    let varies = |n: &usize| (applications || n % 9 < 3) && (endpoints || n % 27 < 9);
    (0..216).filter(varies).map(channel).collect()
}
