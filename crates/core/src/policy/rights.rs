//! All that a session may do at one node, and the OPC UA attributes that show it.

use std::fmt;

use super::{Policy, Principal, Question};
use crate::{Evaluation, Operation, Permissions, Scope};

/// The bits of OPC 10000-3, without the refinements.
const STANDARD: u32 = 0x1_FFFF;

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
        self.operations().map(|operation| operation.needs(None)).collect::<Permissions>().bits() & STANDARD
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
    pub fn rights(&self, who: &Principal, scope: &Scope) -> Rights {
        let Some(spot) = self.locate(scope) else { return Rights::default() };
        let allowed = |operation: &Operation| {
            let question = Question::new(*operation, scope);
            self.decide_scopes(who, &question, |_| self.judge(who, &question, Some(spot), &mut ())).allows()
        };
        Operation::ALL.iter().copied().filter(allowed).collect()
    }
}

impl Evaluation<'_> {
    /// The operations that [`Evaluation::decide`] allows unsigned at `scope`.
    pub fn rights(&self, scope: &Scope) -> Rights {
        let admitted = self.admit(&Question::new(Operation::Browse, scope));
        admitted.map(|enforced| enforced.generation.policy.rights(enforced.principal, scope)).unwrap_or_default()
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
