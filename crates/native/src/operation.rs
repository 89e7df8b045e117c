//! The operations, by numbers that stay the same whatever the order of `Operation`.

#![allow(missing_docs, reason = "each constant is named after its operation")]

use tagward_client::Operation;

use crate::{
    guard::guard,
    result::{Failure, Outcome},
    text::tagward_text,
};

/// One of the TAGWARD_OP_ constants. Zero is not an operation.
pub type tagward_operation = u32;

pub const TAGWARD_OP_BROWSE: tagward_operation = 1;
pub const TAGWARD_OP_READ_ROLE_PERMISSIONS: tagward_operation = 2;
pub const TAGWARD_OP_READ: tagward_operation = 3;
pub const TAGWARD_OP_CREATE_MONITORED_ITEMS: tagward_operation = 4;
pub const TAGWARD_OP_TRANSFER_SUBSCRIPTIONS: tagward_operation = 5;
pub const TAGWARD_OP_HISTORY_READ: tagward_operation = 6;
pub const TAGWARD_OP_RECEIVE_EVENTS: tagward_operation = 7;
pub const TAGWARD_OP_WRITE: tagward_operation = 8;
pub const TAGWARD_OP_WRITE_OPERATE: tagward_operation = 9;
pub const TAGWARD_OP_WRITE_TUNE: tagward_operation = 10;
pub const TAGWARD_OP_WRITE_CONFIGURE: tagward_operation = 11;
pub const TAGWARD_OP_HISTORY_INSERT: tagward_operation = 12;
pub const TAGWARD_OP_HISTORY_MODIFY: tagward_operation = 13;
pub const TAGWARD_OP_HISTORY_DELETE: tagward_operation = 14;
pub const TAGWARD_OP_HISTORY_UPDATE: tagward_operation = 15;
pub const TAGWARD_OP_CALL: tagward_operation = 16;
pub const TAGWARD_OP_ALARM_ACKNOWLEDGE: tagward_operation = 17;
pub const TAGWARD_OP_ALARM_CONFIRM: tagward_operation = 18;
pub const TAGWARD_OP_ALARM_SHELVE: tagward_operation = 19;
pub const TAGWARD_OP_WRITE_ATTRIBUTE: tagward_operation = 20;
pub const TAGWARD_OP_WRITE_ROLE_PERMISSIONS: tagward_operation = 21;
pub const TAGWARD_OP_WRITE_HISTORIZING: tagward_operation = 22;
pub const TAGWARD_OP_ADD_REFERENCE: tagward_operation = 23;
pub const TAGWARD_OP_REMOVE_REFERENCE: tagward_operation = 24;
pub const TAGWARD_OP_DELETE_NODE: tagward_operation = 25;
pub const TAGWARD_OP_ADD_NODE: tagward_operation = 26;

/// In the order of their numbers.
pub(crate) const OPERATIONS: &[(tagward_operation, Operation)] = &[
    (TAGWARD_OP_BROWSE, Operation::Browse),
    (TAGWARD_OP_READ_ROLE_PERMISSIONS, Operation::ReadRolePermissions),
    (TAGWARD_OP_READ, Operation::Read),
    (TAGWARD_OP_CREATE_MONITORED_ITEMS, Operation::CreateMonitoredItems),
    (TAGWARD_OP_TRANSFER_SUBSCRIPTIONS, Operation::TransferSubscriptions),
    (TAGWARD_OP_HISTORY_READ, Operation::HistoryRead),
    (TAGWARD_OP_RECEIVE_EVENTS, Operation::ReceiveEvents),
    (TAGWARD_OP_WRITE, Operation::Write),
    (TAGWARD_OP_WRITE_OPERATE, Operation::WriteOperate),
    (TAGWARD_OP_WRITE_TUNE, Operation::WriteTune),
    (TAGWARD_OP_WRITE_CONFIGURE, Operation::WriteConfigure),
    (TAGWARD_OP_HISTORY_INSERT, Operation::HistoryInsert),
    (TAGWARD_OP_HISTORY_MODIFY, Operation::HistoryModify),
    (TAGWARD_OP_HISTORY_DELETE, Operation::HistoryDelete),
    (TAGWARD_OP_HISTORY_UPDATE, Operation::HistoryUpdate),
    (TAGWARD_OP_CALL, Operation::Call),
    (TAGWARD_OP_ALARM_ACKNOWLEDGE, Operation::AlarmAcknowledge),
    (TAGWARD_OP_ALARM_CONFIRM, Operation::AlarmConfirm),
    (TAGWARD_OP_ALARM_SHELVE, Operation::AlarmShelve),
    (TAGWARD_OP_WRITE_ATTRIBUTE, Operation::WriteAttribute),
    (TAGWARD_OP_WRITE_ROLE_PERMISSIONS, Operation::WriteRolePermissions),
    (TAGWARD_OP_WRITE_HISTORIZING, Operation::WriteHistorizing),
    (TAGWARD_OP_ADD_REFERENCE, Operation::AddReference),
    (TAGWARD_OP_REMOVE_REFERENCE, Operation::RemoveReference),
    (TAGWARD_OP_DELETE_NODE, Operation::DeleteNode),
    (TAGWARD_OP_ADD_NODE, Operation::AddNode),
];

#[inline]
pub(crate) fn by_number(number: tagward_operation) -> Outcome<Operation> {
    match OPERATIONS.get(number.wrapping_sub(1) as usize) {
        Some((_, operation)) => Ok(*operation),
        None => Err(unknown(number)),
    }
}

#[cold]
fn unknown(number: tagward_operation) -> Failure {
    Failure::argument(format!("`operation` is {number}, which is not one of the TAGWARD_OP_ constants"))
}

/// The operation with this name, such as "HistoryRead", in any case. It is 0 if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_operation_from_name(name: tagward_text) -> tagward_operation {
    let mut number = 0;
    guard(|| {
        // SAFETY: the header's contract.
        let named: Operation = unsafe { name.parse("name") }?;
        number = OPERATIONS.iter().find(|(_, operation)| *operation == named).map_or(0, |(number, _)| *number);
        Ok(())
    });
    number
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_operation_has_a_number_that_leads_back_to_it() {
        for operation in Operation::ALL {
            let (number, _) = OPERATIONS.iter().find(|(_, listed)| listed == operation).unwrap();
            assert_eq!(by_number(*number).ok(), Some(*operation));
            assert!(*number < u64::BITS, "`tagward_rights.operations` has no bit for {operation}");
        }
    }
}
