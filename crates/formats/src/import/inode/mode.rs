//! A node's `UA_…` permissions for user, group and other.

use std::str::FromStr;

use tagward_core::Permissions;

use crate::import::draft::{CALL, VIEW};
use crate::import::report::{Flaw, did_you_mean};
use crate::import::table::items;

const ENCRYPTION: &str = "UA_ALL_ENCRYPTION_REQUIRED";
const CLASSES: [&str; 3] = ["UA_USER_", "UA_GROUP_", "UA_OTHER_"];

// In the SDK, each of these is one bit with several names.
const READ: Permissions = Permissions::Read.union(Permissions::ReadHistory);
const EDIT_HISTORY: Permissions =
    Permissions::InsertHistory.union(Permissions::ModifyHistory).union(Permissions::DeleteHistory);
const ATTRIBUTES: Permissions = Permissions::WriteAttribute.union(Permissions::WriteHistorizing);
const OPERATION: Permissions = VIEW.union(Permissions::Write).union(CALL);

const WORDS: [(&str, Permissions); 13] = [
    ("ATTRREADABLE", Permissions::Browse),
    ("ATTRWRITABLE", ATTRIBUTES),
    ("EVENTREADABLE", Permissions::ReceiveEvents),
    ("EXECUTABLE", CALL),
    ("READABLE", READ),
    ("HISTORYREADABLE", READ),
    ("WRITABLE", Permissions::Write),
    ("HISTORYINSERT", EDIT_HISTORY),
    ("HISTORYMODIFY", EDIT_HISTORY),
    ("HISTORYDELETE", EDIT_HISTORY),
    ("OBSERVATION", VIEW),
    ("OPERATION", OPERATION),
    ("ALL", OPERATION.union(ATTRIBUTES).union(EDIT_HISTORY)),
];

#[derive(Default)]
pub(super) struct Mode {
    /// For the user, the group and others.
    pub(super) classes: [Permissions; 3],
    pub(super) encrypted: bool,
}

impl FromStr for Mode {
    type Err = Flaw;

    fn from_str(cell: &str) -> Result<Self, Flaw> {
        let mut mode = Self::default();
        for item in items(cell).flat_map(str::split_whitespace).filter(|item| *item != "0") {
            let upper = item.to_ascii_uppercase();
            let class = CLASSES
                .iter()
                .zip(&mut mode.classes)
                .find_map(|(prefix, class)| Some((upper.strip_prefix(prefix)?, class)));
            match class.and_then(|(word, class)| Some((WORDS.iter().find(|(known, _)| *known == word)?.1, class))) {
                Some((bits, class)) => *class |= bits,
                None if upper == ENCRYPTION => mode.encrypted = true,
                None => {
                    let known: Vec<_> =
                        CLASSES.iter().flat_map(|class| WORDS.map(|(word, _)| format!("{class}{word}"))).collect();
                    let near = did_you_mean(item, known.iter().map(String::as_str).chain([ENCRYPTION]));
                    return Err(format!("unknown permission `{item}`{near}").into());
                }
            }
        }
        Ok(mode)
    }
}
