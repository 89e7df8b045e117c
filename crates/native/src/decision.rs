//! Decisions. They do no I/O and take no lock.

use tagward_client::Rights;

use crate::{
    guard::{guard, guard_out},
    input::handle,
    operation::{self, OPERATIONS, tagward_operation},
    result::tagward_result,
    scope::{self, tagward_scope},
    session::tagward_session,
    text::tagward_text,
};

/// Decides whether the session may do an operation at a node. It does no I/O, takes no lock and allocates no memory.
///
/// Writes and refusals are sent to the audit trail in the background. While more than 4,096 of their records wait for
/// that, further ones do allocate. TAGWARD_SIGNATURE_REQUIRED means that only a signed write can be allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let (session, scope) = unsafe { (&handle(session, "session")?.session, scope::borrow(scope, "scope")?) };
        Ok(session.authorize_shared(operation::by_number(operation)?, &scope, None))
    })
}

/// Decides as tagward_authorize() does, with a second node that must allow the operation too: the Object of a Call, or
/// the EventType of ReceiveEvents.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_with(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    with: *const tagward_scope,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let (session, scope, with) = unsafe {
            (&handle(session, "session")?.session, scope::borrow(scope, "scope")?, scope::borrow(with, "with")?)
        };
        Ok(session.authorize_shared(operation::by_number(operation)?, &scope, Some(&with)))
    })
}

/// Decides as tagward_authorize() does, for the node at a path. Parsing the path allocates memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_path(
    session: *const tagward_session,
    operation: tagward_operation,
    path: tagward_text,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let (session, scope) = unsafe { (&handle(session, "session")?.session, scope::by_path(path)?) };
        Ok(session.authorize(operation::by_number(operation)?, &scope))
    })
}

/// Decides as tagward_authorize() does, for the node that declares this `id` in the policy. It copies the id.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_id(
    session: *const tagward_session,
    operation: tagward_operation,
    id: tagward_text,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let (session, scope) = unsafe { (&handle(session, "session")?.session, scope::by_id(id)?) };
        Ok(session.authorize(operation::by_number(operation)?, &scope))
    })
}

/// All that a session may do at one node without a signature. Filled with zeros, it allows nothing.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct tagward_rights {
    /// The bit (1 << operation) is set for each allowed operation.
    pub operations: u64,
    /// The same as OPC UA's PermissionType, for UserRolePermissions.
    pub mask: u32,
    /// UserAccessLevel: 1 read, 2 write, 4 history read, 8 history write. AND it with the node's own AccessLevel.
    pub user_access_level: u8,
    /// UserExecutable. AND it with the method's own Executable.
    pub user_executable: bool,
    /// It is 0.
    pub reserved: u16,
}

impl From<Rights> for tagward_rights {
    fn from(rights: Rights) -> Self {
        let allowed = OPERATIONS.iter().filter(|(_, operation)| rights.allows(*operation));
        Self {
            operations: allowed.fold(0, |all, (number, _)| all | 1 << number),
            mask: rights.mask(),
            user_access_level: rights.user_access_level(),
            user_executable: rights.user_executable(),
            reserved: 0,
        }
    }
}

/// Fills in a node's permission mask and UserAccessLevel. It does no I/O, takes no lock, and is not audited.
///
/// A good result says only that `rights` is the answer, which may be that nothing is allowed. After any other, as for a
/// closed session, `rights` is filled with zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_permissions(
    session: *const tagward_session,
    scope: *const tagward_scope,
    rights: *mut tagward_rights,
) -> tagward_result {
    let look = || {
        // SAFETY: the header's contract.
        let (session, scope) = unsafe { (&handle(session, "session")?.session, scope::borrow(scope, "scope")?) };
        let rights = session.permissions(&scope);
        session.refusal().map_or(Ok(rights), |reason| Err(reason.into()))
    };
    // SAFETY: the header's contract.
    unsafe { guard_out(rights, "rights", tagward_rights::default(), look, tagward_rights::from) }
}
