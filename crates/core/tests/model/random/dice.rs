//! Seeded choices of names, permissions, channels and people.

use std::{fmt::Debug, str::FromStr};

use fastrand::Rng;
use tagward_core::{AccountId, Channel, Group, Identity, Name, Path, Permissions as P, Requirement, SecurityMode};

const USERS: &[&str] = &["ana", "Jäger", "operators", "οδος"];
/// Short names, DNs and SIDs. The second `admins` is in another OU, so it has no short name.
const GROUPS: &[[&str; 3]] = &[
    ["operators", "cn=operators,ou=groups,dc=test", "S-1-5-21-7-1001"],
    ["Qualität", "cn=Qualität,ou=groups,dc=test", "S-1-5-21-7-1002"],
    ["Ops, Night", r"cn=Ops\, Night,ou=groups,dc=test", "S-1-5-21-7-1003"],
    ["admins", "cn=admins,ou=groups,dc=test", "S-1-5-32-544"],
    ["", "cn=admins,ou=guests,dc=test", "S-1-5-21-7-1004"],
];
const ZONES: &[&str] = &["Default", "ControlRoom", "Hall/Nähe"];
pub(super) const APPLICATIONS: &[&str] = &["urn:studio", "urn:Studio", "urn:historian"];
pub(super) const ENDPOINTS: &[&str] = &["opc.tcp://a", "opc.tcp://A", "opc.tcp://b"];
pub(super) const ROLE_LEVELS: &[&str] = &["Site", "Site/Hall", "Site/Hall/Kettles", "Site/Läger", "Hall"];
const BUILT_IN_LEVELS: &[&str] = &[
    "Public",
    "Authenticated",
    "Authenticated/Roles",
    "Authenticated/Roles/Operator",
    "Authenticated/Roles/Anonymous",
    r"Authenticated/Roles/Shift\/Lead",
    "Authenticated/Roles/Shift",
    "SecurityZones",
    "SecurityZones/Default",
    "SecurityZones/ControlRoom",
    r"SecurityZones/Hall\/Nähe",
];

pub(crate) fn parse<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// Two streams, so that one world can be made again in another spelling.
pub(crate) struct Dice {
    pub(crate) rng: Rng,
    pub(super) spelling: Rng,
    /// How many numbered groups there are beside the named ones.
    pub(super) crowd: usize,
}

impl Dice {
    pub(crate) fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub(crate) fn maybe<T>(&mut self, percent: u32, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.chance(percent).then(|| make(self))
    }

    pub(crate) fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())].clone()
    }

    pub(crate) fn some<T>(&mut self, least: usize, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(least..=most)).map(|_| make(self)).collect()
    }

    /// The same name in some case and some normal form.
    pub(super) fn spell(&mut self, text: &str) -> String {
        match self.spelling.u8(..5) {
            0 => text.to_lowercase(),
            // In upper case `ß` becomes `SS`, which is another name.
            1 => text.split('ß').map(str::to_uppercase).collect::<Vec<_>>().join("ẞ"),
            2 => text.replace('ä', "A\u{308}"),
            _ => text.to_owned(),
        }
    }

    pub(super) fn word(&mut self, words: &[&str]) -> String {
        let word = self.pick(words);
        self.spell(word)
    }

    pub(super) fn zone(&mut self) -> Name {
        parse(&self.word(ZONES))
    }

    pub(super) fn user(&mut self) -> String {
        self.word(USERS)
    }

    /// One of the names of a group.
    pub(super) fn group_name(&mut self) -> String {
        if self.crowd > 0 && self.chance(97) {
            return format!("crowd-{}", self.rng.usize(..self.crowd));
        }
        let names: Vec<&str> = self.pick(GROUPS).into_iter().filter(|name| !name.is_empty()).collect();
        let name = self.word(&names);
        if name.contains('=') && self.spelling.bool() {
            name.replace(r"\,", r"\2C").replace(',', " , ")
        } else {
            name.replace("-7-", if self.spelling.bool() { "-07-" } else { "-7-" })
        }
    }

    pub(crate) fn permissions(&mut self) -> P {
        let any = P::from_bits_truncate(self.rng.u32(..));
        let one = P::from_bits_truncate(1 << self.rng.u32(..23));
        let writes = P::Write | P::WriteTune | P::WriteConfigure | P::VerifyWrite;
        self.pick(&[any, any, one, one, any & writes, P::all(), P::all(), P::Browse, P::Write, P::Call, P::VerifyWrite])
    }

    fn level(&mut self) -> Path {
        let levels = if self.chance(35) { ROLE_LEVELS } else { BUILT_IN_LEVELS };
        parse(&self.word(levels))
    }

    pub(crate) fn requirement(&mut self) -> Requirement {
        let levels = self.some(1, 2, Self::level);
        if self.chance(60) { Requirement::AnyOf(levels) } else { Requirement::AllOf(levels) }
    }

    pub(super) fn channel(&mut self) -> Channel {
        let mut text = |texts| self.maybe(75, |dice| if dice.chance(10) { "" } else { dice.pick(texts) }.to_owned());
        Channel {
            application: text(APPLICATIONS),
            endpoint: text(ENDPOINTS),
            security_mode: self.pick(SecurityMode::ALL),
            trusted_application: self.chance(50),
            zones: self.some(0, 2, Self::zone),
        }
    }

    /// Accounts and names vary apart: an account can be renamed, and a name given to a new account.
    pub(super) fn identity(&mut self) -> Identity {
        let mut groups = self.some(0, 3, |dice| {
            let [short, dn, sid] = dice.pick(GROUPS).map(|name| dice.spell(name));
            Group::new(Some(&short), Some(parse(&dn)), dice.chance(70).then(|| parse(&sid)))
        });
        if self.crowd > 0 {
            let most = self.pick(&[4, 20, 90]);
            groups.extend(self.some(0, most, |dice| Group::from(parse::<tagward_core::GroupName>(&dice.group_name()))));
        }
        Identity { account: AccountId::new(self.pick(&["1", "2", "3", "4", "5"])), user: parse(&self.user()), groups }
    }
}
