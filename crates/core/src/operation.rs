//! The operations that a gateway asks about, and the bits that each needs.

use crate::{Classification, Permissions as P, text::keywords};

keywords! {
    /// What a session wants to do.
    #[non_exhaustive]
    pub enum Operation as "operation" {
        Browse = "Browse",
        ReadRolePermissions = "ReadRolePermissions",
        Read = "Read",
        CreateMonitoredItems = "CreateMonitoredItems",
        TransferSubscriptions = "TransferSubscriptions",
        HistoryRead = "HistoryRead",
        ReceiveEvents = "ReceiveEvents",
        Write = "Write",
        WriteOperate = "WriteOperate",
        WriteTune = "WriteTune",
        WriteConfigure = "WriteConfigure",
        HistoryInsert = "HistoryInsert",
        HistoryModify = "HistoryModify",
        HistoryDelete = "HistoryDelete",
        HistoryUpdate = "HistoryUpdate",
        Call = "Call",
        AlarmAcknowledge = "AlarmAcknowledge",
        AlarmConfirm = "AlarmConfirm",
        AlarmShelve = "AlarmShelve",
        WriteAttribute = "WriteAttribute",
        WriteRolePermissions = "WriteRolePermissions",
        WriteHistorizing = "WriteHistorizing",
        AddReference = "AddReference",
        RemoveReference = "RemoveReference",
        DeleteNode = "DeleteNode",
        AddNode = "AddNode",
    }
}

keywords! {
    /// The class of an operation, which decides which required levels apply to it and how it is audited.
    pub enum Class as "class" {
        Browse = "browse",
        Read = "read",
        Write = "write",
    }
}

impl Operation {
    /// Its class.
    #[inline]
    pub const fn class(self) -> Class {
        match self {
            Self::Browse | Self::ReadRolePermissions => Class::Browse,
            Self::Read
            | Self::CreateMonitoredItems
            | Self::TransferSubscriptions
            | Self::HistoryRead
            | Self::ReceiveEvents => Class::Read,
            _ => Class::Write,
        }
    }

    /// Whether it writes a value. Only then does the node's classification matter.
    #[inline]
    pub(crate) const fn writes_value(self) -> bool {
        matches!(self, Self::Write | Self::WriteOperate | Self::WriteTune | Self::WriteConfigure)
    }

    /// The bits that it needs on a node of this classification.
    #[inline]
    pub fn needs(self, classification: Option<Classification>) -> P {
        let classified = || classification.map(Classification::needs);
        match self {
            Self::Browse => P::Browse,
            Self::ReadRolePermissions => P::ReadRolePermissions,
            Self::Read | Self::CreateMonitoredItems | Self::TransferSubscriptions => P::Read,
            Self::HistoryRead => P::ReadHistory,
            Self::ReceiveEvents => P::ReceiveEvents,
            Self::Write => classified().unwrap_or(P::Write),
            Self::WriteOperate => P::Write | classified().unwrap_or_default(),
            Self::WriteTune => P::WriteTune | classified().unwrap_or_default(),
            Self::WriteConfigure => P::WriteConfigure | classified().unwrap_or_default(),
            Self::HistoryInsert => P::InsertHistory,
            Self::HistoryModify => P::ModifyHistory,
            Self::HistoryDelete => P::DeleteHistory,
            Self::HistoryUpdate => P::InsertHistory | P::ModifyHistory | P::DeleteHistory,
            Self::Call => P::Call,
            Self::AlarmAcknowledge => P::AlarmAcknowledge,
            Self::AlarmConfirm => P::AlarmConfirm,
            Self::AlarmShelve => P::AlarmShelve,
            Self::WriteAttribute => P::WriteAttribute,
            Self::WriteRolePermissions => P::WriteRolePermissions,
            Self::WriteHistorizing => P::WriteHistorizing,
            Self::AddReference => P::AddReference,
            Self::RemoveReference => P::RemoveReference,
            Self::DeleteNode => P::DeleteNode,
            Self::AddNode => P::AddNode,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operation_has_its_bits_and_class() {
        let renamed = [
            ("CreateMonitoredItems", "Read"),
            ("TransferSubscriptions", "Read"),
            ("HistoryRead", "ReadHistory"),
            ("HistoryInsert", "InsertHistory"),
            ("HistoryModify", "ModifyHistory"),
            ("HistoryDelete", "DeleteHistory"),
            ("HistoryUpdate", "EditHistory"),
        ];
        for operation in Operation::ALL {
            let name = operation.as_str();
            let bits = renamed.iter().find(|(from, _)| *from == name).map_or(name, |(_, to)| to);
            assert_eq!(operation.needs(None), bits.parse().unwrap(), "{name}");
        }
        let names = |keep: fn(Operation) -> bool| {
            Operation::ALL.iter().filter(|op| keep(**op)).map(|op| op.as_str()).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(names(|op| op.class() == Class::Browse), "Browse ReadRolePermissions");
        assert_eq!(
            names(|op| op.class() == Class::Read),
            "Read CreateMonitoredItems TransferSubscriptions HistoryRead ReceiveEvents"
        );
        assert_eq!(names(Operation::writes_value), "Write WriteOperate WriteTune WriteConfigure");
    }

    #[test]
    fn a_classification_changes_value_writes_only() {
        assert_eq!(Operation::Write.needs(Some(Classification::Tune)), P::WriteTune);
        assert_eq!(Operation::Write.needs(Some(Classification::FreeAccess)), P::empty());
        assert_eq!(Operation::WriteOperate.needs(Some(Classification::Tune)), P::Write | P::WriteTune);
        assert_eq!(Operation::WriteTune.needs(Some(Classification::FreeAccess)), P::WriteTune);
        assert_eq!(Operation::WriteConfigure.needs(Some(Classification::SecuredWrite)), P::WriteConfigure | P::Write);
        assert_eq!(Operation::Call.needs(Some(Classification::Configure)), P::Call);
    }
}
