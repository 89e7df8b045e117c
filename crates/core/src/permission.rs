//! The permission bits, their named sets, and how lists of them are read and written.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;

use crate::text::{ParseError, fold, with_schema};

bitflags::bitflags! {
    /// A set of permissions: the 17 standard bits of OPC 10000-3, and six that refine Write and Call.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct Permissions: u32 {
        /// See the node and read its attributes.
        const Browse = 1;
        /// Read who may do what.
        const ReadRolePermissions = 1 << 1;
        /// Write attributes other than the value.
        const WriteAttribute = 1 << 2;
        /// Change who may do what.
        const WriteRolePermissions = 1 << 3;
        /// Turn history on or off.
        const WriteHistorizing = 1 << 4;
        /// Read the value.
        const Read = 1 << 5;
        /// Write the value; also called `WriteOperate`.
        const Write = 1 << 6;
        /// Read history.
        const ReadHistory = 1 << 7;
        /// Insert history.
        const InsertHistory = 1 << 8;
        /// Modify history.
        const ModifyHistory = 1 << 9;
        /// Delete history.
        const DeleteHistory = 1 << 10;
        /// Receive events.
        const ReceiveEvents = 1 << 11;
        /// Call methods.
        const Call = 1 << 12;
        /// Add references.
        const AddReference = 1 << 13;
        /// Remove references.
        const RemoveReference = 1 << 14;
        /// Delete the node.
        const DeleteNode = 1 << 15;
        /// Add nodes.
        const AddNode = 1 << 16;
        /// Write a value classified Tune.
        const WriteTune = 1 << 17;
        /// Write a value classified Configure.
        const WriteConfigure = 1 << 18;
        /// Be the second person of a verified write.
        const VerifyWrite = 1 << 19;
        /// Acknowledge alarms.
        const AlarmAcknowledge = 1 << 20;
        /// Confirm alarms.
        const AlarmConfirm = 1 << 21;
        /// Shelve alarms.
        const AlarmShelve = 1 << 22;
    }
}

impl Permissions {
    /// The bits that OPC UA defines.
    pub const STANDARD: Self = Self::from_bits_truncate((1 << 17) - 1);
    pub(crate) const VIEW_BASIC: Self = Self::from_bits_truncate(33);
    pub(crate) const VIEW_REGULAR: Self = Self::from_bits_truncate(2209);
    pub(crate) const VIEW_SECURITY: Self = Self::from_bits_truncate(35);
    pub(crate) const MODIFY_REGULAR: Self = Self::from_bits_truncate(4180);
    pub(crate) const MODIFY_SECURITY: Self = Self::from_bits_truncate(4172);
    pub(crate) const OPERATOR: Self =
        Self::VIEW_REGULAR.union(Self::Write).union(Self::AlarmAcknowledge).union(Self::AlarmConfirm);
    const ENGINEER: Self = Self::OPERATOR.union(Self::WriteTune).union(Self::AlarmShelve);
    pub(crate) const ADMIN: Self = Self::ENGINEER.union(Self::WriteConfigure).union(Self::Call);

    /// The sets that [`Self::words`] writes, the largest first.
    const WRITTEN_SETS: [(&'static str, Self); 9] = [
        ("All", Self::all()),
        ("Admin", Self::ADMIN),
        ("Engineer", Self::ENGINEER),
        ("Operator", Self::OPERATOR),
        ("ViewAll", Self::from_bits_truncate(2211)),
        ("ReadOnly", Self::VIEW_REGULAR),
        ("ModifyAll", Self::from_bits_truncate(128_860)),
        ("ModifyRegular", Self::MODIFY_REGULAR),
        ("EditHistory", Self::from_bits_truncate(1792)),
    ];
    const OTHER_WORDS: [(&'static str, Self); 7] = [
        ("None", Self::empty()),
        ("WriteOperate", Self::Write),
        ("ViewBasic", Self::VIEW_BASIC),
        ("ViewRegular", Self::VIEW_REGULAR),
        ("ViewSecurity", Self::VIEW_SECURITY),
        ("ModifyBasic", Self::from_bits_truncate(4160)),
        ("ModifySecurity", Self::MODIFY_SECURITY),
    ];

    fn vocabulary() -> impl Iterator<Item = (&'static str, Self)> + Clone {
        let bits = <Self as bitflags::Flags>::FLAGS.iter().map(|flag| (flag.name(), *flag.value()));
        bits.chain(Self::WRITTEN_SETS).chain(Self::OTHER_WORDS)
    }

    /// A standard OPC UA mask, or `-1` for all 23 bits.
    pub fn from_mask(mask: i64) -> Result<Self, ParseError> {
        match u32::try_from(mask) {
            _ if mask == -1 => Ok(Self::all()),
            Ok(bits) if bits <= Self::STANDARD.bits() => Ok(Self::from_bits_truncate(bits)),
            _ => Err(ParseError::new(format!(
                "the mask {mask} has undefined bits: a mask is 0 to {}, or -1 for All",
                Self::STANDARD.bits()
            ))),
        }
    }

    /// The name of each bit.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        // The flags are declared in the order of their bits.
        let rests = std::iter::successors(Some(self.bits()), |rest| Some(rest & rest.checked_sub(1)?));
        rests.map_while(|rest| Some(<Self as bitflags::Flags>::FLAGS.get(rest.trailing_zeros() as usize)?.name()))
    }

    /// A short list of sets and bits that means exactly these permissions.
    pub fn words(self) -> Vec<&'static str> {
        self.each_word().collect()
    }

    fn each_word(self) -> impl Iterator<Item = &'static str> {
        let (mut sets, mut rest) = (SmallVec::<[&str; 4]>::new(), self);
        let several = |bits: Self| bits.bits() & bits.bits().wrapping_sub(1) != 0;
        for (word, set) in if several(self) { &Self::WRITTEN_SETS[..] } else { &[] } {
            if self.contains(*set) && several(rest & *set) {
                sets.push(word);
                rest -= *set;
            }
        }
        sets.into_iter().chain(rest.names())
    }

    /// The bits that a deny of these bits removes: denying Write or Call also denies the bits that refine them.
    pub(crate) fn with_refinements(mut self) -> Self {
        if self.contains(Self::Write) {
            self |= Self::WriteTune | Self::WriteConfigure | Self::VerifyWrite;
        }
        if self.contains(Self::Call) {
            self |= Self::AlarmAcknowledge | Self::AlarmConfirm | Self::AlarmShelve;
        }
        self
    }
}

/// Reads one item of an `allow` or `deny` list: a bit, a set or a mask.
impl FromStr for Permissions {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if let Ok(mask) = text.parse() {
            return Self::from_mask(mask);
        }
        let folded = (!text.is_ascii()).then(|| fold(text));
        let key = folded.as_deref().unwrap_or(text);
        let found = Self::vocabulary().find(|(word, _)| word.eq_ignore_ascii_case(key));
        let unknown = || ParseError::unknown("permission", text, Self::vocabulary().map(|(word, _)| word));
        found.map(|(_, bits)| bits).ok_or_else(unknown)
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = self.each_word();
        match (words.next(), words.next()) {
            (word, None) => f.pad(word.unwrap_or("None")),
            _ => f.pad(&self.words().join(", ")),
        }
    }
}

impl Serialize for Permissions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.each_word())
    }
}

/// An item of a list of permissions, or a classification: either can be a name or a number.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a name or a whole number")]
pub(crate) enum WordOrNumber {
    Word(String),
    Number(i64),
}

impl WordOrNumber {
    pub(crate) fn into_text(self) -> String {
        match self {
            Self::Word(word) => word,
            Self::Number(number) => number.to_string(),
        }
    }
}

impl<'de> Deserialize<'de> for Permissions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let items = Vec::<WordOrNumber>::deserialize(deserializer)?;
        items.into_iter().map(|item| item.into_text().parse::<Self>().map_err(de::Error::custom)).collect()
    }
}

with_schema!(Permissions, {
    "type": "array",
    "items": { "anyOf": [
        { "type": "string", "enum": Permissions::vocabulary().map(|(word, _)| word).collect::<Vec<_>>() },
        { "type": "integer", "minimum": -1, "maximum": Permissions::STANDARD.bits() }
    ] }
});

#[cfg(test)]
mod tests {
    use super::*;

    fn read(words: &str) -> Permissions {
        words.split(", ").map(|word| word.parse::<Permissions>().unwrap()).collect()
    }

    #[test]
    fn the_standard_bits_and_sets_have_their_published_values() {
        let table = "Browse 1;ReadRolePermissions 2;WriteAttribute 4;WriteRolePermissions 8;WriteHistorizing 16;\
            Read 32;Write 64;WriteOperate 64;ReadHistory 128;InsertHistory 256;ModifyHistory 512;DeleteHistory 1024;\
            ReceiveEvents 2048;Call 4096;AddReference 8192;RemoveReference 16384;DeleteNode 32768;AddNode 65536;None 0;\
            ViewBasic 33;ViewRegular 2209;ReadOnly 2209;ViewSecurity 35;ViewAll 2211;ModifyBasic 4160;\
            ModifyRegular 4180;ModifySecurity 4172;ModifyAll 128860;EditHistory 1792";
        for (word, value) in table.split(';').map(|row| row.split_once(' ').unwrap()) {
            assert_eq!(read(&word.to_uppercase()).bits().to_string(), value, "{word}");
        }
        assert_eq!(read("All").names().count(), 23);
        assert_eq!(read("-1"), read("All"));
        assert_eq!(read("Operator"), read("ReadOnly, Write, AlarmAcknowledge, AlarmConfirm"));
        assert_eq!(read("Engineer"), read("Operator, WriteTune, AlarmShelve"));
        assert_eq!(read("Admin"), read("Engineer, WriteConfigure, Call"));
    }

    #[test]
    fn what_is_written_reads_back() {
        for bits in (0..1 << 23).step_by(4099).chain([(1 << 23) - 1]) {
            let permissions = Permissions::from_bits_truncate(bits);
            assert_eq!(read(&permissions.to_string()), permissions);
        }
        assert_eq!(read("Operator, Call").to_string(), "Operator, Call");
    }

    #[test]
    fn slips_are_named() {
        let error = |text: &str| text.parse::<Permissions>().unwrap_err().to_string();
        assert_eq!(error("Raed"), "unknown permission `Raed`: did you mean `Read`?");
        assert_eq!(error("131072"), "the mask 131072 has undefined bits: a mask is 0 to 131071, or -1 for All");
        assert!(error("-2").contains("undefined bits"));
        assert_eq!(read("131071"), Permissions::STANDARD);
    }
}
