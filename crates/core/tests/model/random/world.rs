//! Seeded random policies. Their vocabulary is small, so that rows and questions meet.

use fastrand::Rng;
use serde_json::json;
use tagward_core::{
    Classification, Document, Grant, Inherit, Name, Namespace, NamespaceKind, Node, Path, Preset, Require, Restriction,
    Role, Scope,
};

use super::dice::{APPLICATIONS, Dice, ENDPOINTS, ROLE_LEVELS, parse};

const NAMESPACES: &[&str] = &["uns", "Galaxy", "Straße"];
/// `uns` is a namespace too, and `Maße` is not `Masse`.
const SEGMENTS: &[&str] = &["a", "uns", "Qualität", "Maße", "Masse", "οδος", "pH/Temp", r"c:\d"];
/// More segments for a namespace that is case-sensitive.
const TWINS: &[&str] = &["A", "Qualita\u{308}t", "ΟΔΟΣ"];
const IMPLICIT_ROLES: &[&str] = &["Anonymous", "AuthenticatedUser", "TrustedApplication"];
const WELL_KNOWN_ROLES: &[&str] =
    &["Operator", "Observer", "Engineer", "Supervisor", "ConfigureAdmin", "SecurityAdmin"];
const OWN_ROLES: &[&str] = &["Shift/Lead", "operators"];
const SECURITY_GROUPS: &[&str] = &["Pumps", "Wärme", "a"];

/// A namespace's position, and the segments below it.
type Spot = (usize, Vec<&'static str>);

pub(crate) struct World {
    pub(crate) dice: Dice,
    pub(crate) document: Document,
    spots: Vec<Spot>,
    roles: Vec<&'static str>,
}

impl World {
    /// Worlds of one `seed` differ in nothing but the spelling of their names. A `crowd` is a number of groups.
    pub(crate) fn new(seed: u64, spelling: u64, crowd: usize) -> Self {
        let mut dice = Dice { rng: Rng::with_seed(seed), spelling: Rng::with_seed(!seed ^ spelling), crowd };
        let mut document = Document::new(parse(&dice.spell("plant")));
        for name in &NAMESPACES[..dice.rng.usize(1..=3)] {
            document.namespaces.push(Namespace {
                case_sensitive: dice.chance(30),
                browse_ancestors: dice.chance(75),
                declared_only: dice.chance(20),
                ..Namespace::new(parse(&dice.spell(name)), dice.pick(NamespaceKind::ALL))
            });
        }
        let spots = (0..document.namespaces.len()).map(|namespace| (namespace, vec![])).collect();
        let mut world = Self { dice, document, spots, roles: WELL_KNOWN_ROLES.to_vec() };
        (0..world.dice.rng.usize(3..16)).for_each(|_| world.grow());
        for name in WELL_KNOWN_ROLES.iter().chain(OWN_ROLES) {
            if world.dice.chance(50) {
                world.declare_role(name);
            }
        }
        // A crowd's grants stand on a few nodes, so that one walk meets both long and short lists of them.
        let (ordinary, spots) = (world.dice.rng.usize(2..24), world.spots.clone());
        for (count, crowd, places) in [(2 * crowd, crowd, 3), (ordinary, 0, spots.len())] {
            (world.dice.crowd, world.spots) = (crowd, spots.iter().take(places).cloned().collect());
            let grants: Vec<Grant> = (0..count).map(|_| world.grant()).collect();
            world.document.grants.extend(grants);
        }
        world.dice.crowd = crowd;
        // Where most may do most things, a question gets as far as the verifier.
        if crowd == 0 && world.dice.chance(25) {
            let (everyone, barred) = (parse("role:AuthenticatedUser"), parse(&world.subject(WELL_KNOWN_ROLES)));
            world.document.grants.push(Grant::allow(everyone, Path::root(), parse("All")));
            world.document.grants.push(Grant::deny(barred, Path::root(), parse("VerifyWrite")));
        }
        let share = world.dice.pick(&[20, 50, 80]);
        for (number, spot) in world.spots.clone().iter().enumerate() {
            if world.dice.chance(share) {
                world.declare_node(spot, number);
            }
        }
        world.dice.rng.shuffle(&mut world.document.nodes);
        world
    }

    fn below(&mut self, (namespace, mut segments): Spot) -> Spot {
        let twin = self.document.namespaces[namespace].case_sensitive && self.dice.chance(30);
        segments.push(self.dice.pick(if twin { TWINS } else { SEGMENTS }));
        (namespace, segments)
    }

    fn grow(&mut self) {
        let from = if self.dice.chance(50) { self.spots.len() - 1 } else { 0 };
        let parent = self.dice.pick(&self.spots[from..]);
        let spot = self.below(parent);
        let fits = self.document.namespaces[spot.0].kind == NamespaceKind::Folders || spot.1.len() <= 4;
        if fits && !self.spots.contains(&spot) {
            self.spots.push(spot);
        }
    }

    fn spelled(&mut self, (namespace, segments): &Spot) -> Vec<String> {
        let exact = self.document.namespaces[*namespace].case_sensitive;
        let first = self.dice.spell(NAMESPACES[*namespace]);
        let rest = segments.iter().map(|segment| if exact { (*segment).to_owned() } else { self.dice.spell(segment) });
        [first].into_iter().chain(rest).collect()
    }

    /// A path at which a row can stand.
    pub(crate) fn path(&mut self) -> Path {
        let spot = self.dice.pick(&self.spots);
        Path::from_segments(self.spelled(&spot)).unwrap()
    }

    fn subject(&mut self, roles: &[&str]) -> String {
        match self.dice.rng.usize(..10 + self.dice.crowd) {
            0..3 => format!("role:{}", self.dice.word(IMPLICIT_ROLES)),
            3..6 => format!("role:{}", self.dice.word(roles)),
            6 => format!("user:{}", self.dice.user()),
            _ => format!("group:{}", self.dice.group_name()),
        }
    }

    fn declare_role(&mut self, name: &'static str) {
        let mut role = Role::new(parse(&self.dice.spell(name)), vec![]);
        for _ in 0..self.dice.rng.usize(..4) {
            let application = self.dice.maybe(20, |dice| format!("application:{}", dice.pick(APPLICATIONS)));
            role.members.push(parse(&application.unwrap_or_else(|| self.subject(IMPLICIT_ROLES))));
        }
        let mut list = |texts: &[&str]| self.dice.maybe(12, |dice| dice.some(1, 2, |dice| dice.pick(texts).to_owned()));
        [role.applications, role.exclude_applications] = [list(APPLICATIONS), list(APPLICATIONS)];
        [role.endpoints, role.exclude_endpoints] = [list(ENDPOINTS), list(ENDPOINTS)];
        role.zones = self.dice.maybe(20, |dice| dice.some(1, 2, Dice::zone));
        role.levels = self.dice.some(0, 2, |dice| parse(&dice.word(ROLE_LEVELS)));
        self.document.roles.push(role);
        self.roles.push(name);
    }

    fn security_group(dice: &mut Dice) -> Name {
        parse(&dice.word(SECURITY_GROUPS))
    }

    pub(crate) fn grant(&mut self) -> Grant {
        let mut grant = Grant::default();
        match self.dice.rng.u8(..10) {
            0 => grant.at = Some(Path::root()),
            1 | 2 => grant.security_group = Some(Self::security_group(&mut self.dice)),
            _ => grant.at = Some(self.path()),
        }
        if self.dice.crowd == 0 && self.dice.chance(10) {
            return Grant { preset: Some(self.dice.pick(Preset::ALL)), ..grant };
        }
        grant.to = Some(parse(&self.subject(&self.roles.clone())));
        grant.deny = self.dice.maybe(15, Dice::permissions);
        grant.allow = self.dice.maybe(if grant.deny.is_some() { 30 } else { 100 }, Dice::permissions);
        grant
    }

    fn declare_node(&mut self, spot: &Spot, number: usize) {
        let at = Path::from_segments(self.spelled(spot)).unwrap();
        let dice = &mut self.dice;
        let classifications = [Classification::ALL, &[Classification::VerifiedWrite; 2]].concat();
        let require = Require { read: dice.maybe(20, Dice::requirement), write: dice.maybe(20, Dice::requirement) };
        self.document.nodes.push(Node {
            at,
            id: dice.maybe(60, |_| format!("i={number}")),
            inherit: dice.maybe(40, |dice| dice.pick(Inherit::ALL)).unwrap_or_default(),
            classification: dice.maybe(45, |dice| dice.pick(&classifications)),
            security_group: dice.maybe(30, Self::security_group),
            restrictions: dice.maybe(20, |dice| dice.some(0, 3, |dice| dice.pick(Restriction::ALL))),
            require: Some(require).filter(|require| *require != Require::default()),
        });
    }

    /// A scope in any form. Most of them are known to the policy.
    pub(super) fn scope(&mut self) -> Scope {
        let mut spot = self.dice.pick(&self.spots);
        while self.dice.chance(20) {
            spot = self.below(spot);
        }
        let mut segments = self.spelled(&spot);
        let cluster = self.dice.word(&["plant", "plant", "plant", "plant", "other"]);
        let object = match self.dice.rng.u8(..100) {
            0 => return parse(self.dice.pick(&["/", "nowhere", "a/uns"])),
            1 => json!({"id": "I=0"}),
            2..10 => json!({"id": format!("i={}", self.dice.rng.usize(..self.spots.len()))}),
            10..14 => json!({"cluster": cluster, "namespace": segments.remove(0), "folders": segments}),
            14..18 => ["namespace", "area", "line", "equipment", "tag"].into_iter().zip(segments).collect(),
            _ => return Path::from_segments(segments).unwrap().into(),
        };
        serde_json::from_value(object).unwrap()
    }
}
