//! All operations that a session may do at one node, and the OPC UA attributes that report them.

use std::fmt;

use super::{Policy, Principal, Question};
use crate::{Operation, Permissions, Scope};

/// The operations that would be allowed unsigned at one node. The default is none.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Rights(u64);

impl Rights {
    /// Whether the operation is among them.
    pub const fn allows(self, operation: Operation) -> bool {
        self.0 & 1 << operation as u8 != 0
    }

    /// The operations, in the order of [`Operation::ALL`].
    pub fn operations(self) -> impl Iterator<Item = Operation> {
        Operation::ALL.iter().copied().filter(move |operation| self.allows(*operation))
    }

    /// The standard permission bits whose operation is among them.
    pub fn mask(self) -> u32 {
        self.operations().map(|operation| (operation.needs(None) & Permissions::STANDARD).bits()).fold(0, |a, b| a | b)
    }

    /// UserAccessLevel: 1 read, 2 write, 4 history read, 8 history write. AND it with the node's own AccessLevel.
    pub fn user_access_level(self) -> u8 {
        let level = |operation| match operation {
            Operation::Read => 1,
            Operation::Write => 2,
            Operation::HistoryRead => 4,
            Operation::HistoryInsert | Operation::HistoryModify | Operation::HistoryDelete => 8,
            _ => 0,
        };
        self.operations().fold(0, |all, operation| all | level(operation))
    }

    /// UserExecutable. AND it with the method's own Executable.
    pub const fn user_executable(self) -> bool {
        self.allows(Operation::Call)
    }
}

impl FromIterator<Operation> for Rights {
    fn from_iter<I: IntoIterator<Item = Operation>>(operations: I) -> Self {
        Self(operations.into_iter().fold(0, |all, operation| all | 1 << operation as u8))
    }
}

impl fmt::Debug for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.operations()).finish()
    }
}

impl Policy {
    /// The operations that [`Policy::decide`] allows unsigned at `scope`. It neither allocates nor locks.
    ///
    /// ```
    /// # use tagward_core::*;
    /// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
    /// #     "namespaces": [{"name": "uns", "kind": "folders"}],
    /// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
    /// # let policy = Policy::compile(&document)?;
    /// // The policy allows everyone to Read at uns/kettle.
    /// let anonymous = policy.principal(None, &[], &Channel::default());
    /// let rights = policy.rights(&anonymous, &"uns/kettle".parse()?);
    /// assert!(rights.allows(Operation::Read) && rights.user_access_level() == 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rights(&self, who: &Principal, scope: &Scope) -> Rights {
        let Some(position) = self.locate(scope) else { return Rights::default() };
        let allowed = |operation: &Operation| {
            let question = Question::new(*operation, scope);
            self.decide_scopes(who, &question, |_| self.decide_located(who, &question, Some(position), &mut ()))
                .allows()
        };
        Operation::ALL.iter().copied().filter(allowed).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_attribute_follows_its_operations() {
        use Operation::{AlarmShelve, Browse, Call, HistoryDelete, HistoryRead, Read, Write, WriteTune};
        let shown = |operations: &[Operation]| {
            let rights: Rights = operations.iter().copied().collect();
            (rights.mask(), rights.user_access_level(), rights.user_executable())
        };
        assert_eq!(shown(&[]), (0, 0, false));
        assert_eq!(shown(&[Browse, Read, Write]), (97, 3, false));
        assert_eq!(shown(&[HistoryRead, HistoryDelete, Call]), (128 + 1024 + 4096, 12, true));
        assert_eq!(shown(&[WriteTune, AlarmShelve]), (0, 0, false));
        assert_eq!(shown(Operation::ALL), (131_071, 15, true));
    }
}
