//! Writes and calls whose value and outcome go to the audit trail, with or without a signature.

use std::{
    ffi::c_void,
    sync::{Arc, Mutex},
};

use tagward_client::{PendingWrite, Scope, SignedBy, WriteRequest};

use crate::{
    guard::{guard, guard_handle, null},
    input::{self, Context, Growing, handle},
    operation::{self, tagward_operation},
    result::{Failure, Outcome, tagward_result},
    scope::{self, tagward_scope},
    session::tagward_session,
    text::tagward_text,
    worker::{Worker, lock},
};

/// An allowed write whose outcome has not been reported yet.
pub struct tagward_write(Mutex<Option<PendingWrite>>);

fn into_handle(pending: PendingWrite) -> Box<tagward_write> {
    Box::new(tagward_write(Some(pending).into()))
}

/// # Safety
///
/// The pointers meet the header's contract.
unsafe fn unsigned(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    with: Option<&Scope>,
    value: tagward_text,
) -> Outcome<Box<tagward_write>> {
    // SAFETY: the caller's promise.
    let (session, scope, value) =
        unsafe { (&handle(session, "session")?.session, scope::borrow(scope, "scope")?, value.required("value")?) };
    let request = WriteRequest::new(operation::by_number(operation)?, &scope, value);
    Ok(into_handle(session.authorize_write(with.into_iter().fold(request, WriteRequest::with))?))
}

/// Decides as tagward_authorize() does, and records the decision with its value, whether it is allowed or refused.
///
/// `value` is the value or the arguments as the audit trail will show them, cut at 4,096 bytes. It must not hold a
/// password. If the result is good, do the write, and then call tagward_write_finish() and tagward_write_free().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_write(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    value: tagward_text,
    write: *mut *mut tagward_write,
) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe { guard_handle(write, "write", || unsigned(session, operation, scope, None, value)) }
}

/// The same with a second node that must allow the operation too: the Object of a Call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_write_with(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    with: *const tagward_scope,
    value: tagward_text,
    write: *mut *mut tagward_write,
) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe {
        guard_handle(write, "write", || {
            let with = scope::borrow(with, "with")?;
            unsigned(session, operation, scope, Some(&with), value)
        })
    }
}

/// Who signs or verifies a write.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct tagward_signature {
    /// sizeof(tagward_signature).
    pub size: usize,
    /// The user's name as typed.
    pub user: tagward_text,
    /// The user's password.
    pub password: tagward_text,
    /// Optional: the reason for the write, for the audit trail.
    pub comment: tagward_text,
    /// Optional: what signing means, such as "Approved", in at most 256 bytes.
    pub meaning: tagward_text,
}

// SAFETY: it is `repr(C)`, begins with its size, and holds only integers and raw pointers.
unsafe impl Growing for tagward_signature {}

/// # Safety
///
/// The pointer meets the header's contract.
unsafe fn signed_by(signature: *const tagward_signature, name: &str) -> Outcome<SignedBy> {
    let field = |field| format!("{name}.{field}");
    // SAFETY: the caller's promise.
    unsafe {
        let tagward_signature { size: _, user, password, comment, meaning } = input::structure(signature, name)?;
        let mut signed = SignedBy::new(user.required(&field("user"))?, password.required(&field("password"))?);
        (signed.comment, signed.meaning) = (comment.optional(&field("comment"))?, meaning.optional(&field("meaning"))?);
        Ok(signed)
    }
}

/// The task that asks the service, and the worker to run it on. Neither borrows a handle, which a callback may free.
///
/// # Safety
///
/// The pointers meet the header's contract.
unsafe fn signing(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    value: tagward_text,
    [signer, verifier]: [*const tagward_signature; 2],
) -> Outcome<(Arc<Worker>, impl Future<Output = Outcome<Box<tagward_write>>> + use<>)> {
    // SAFETY: the caller's promise.
    let (tagward_session { session, worker, .. }, scope, value) =
        unsafe { (handle(session, "session")?, scope::borrow(scope, "scope")?, value.required("value")?) };
    // SAFETY: the caller's promise.
    let (signer, verifier) = unsafe {
        (signed_by(signer, "signer")?, (!verifier.is_null()).then(|| signed_by(verifier, "verifier")).transpose()?)
    };
    let (operation, value) = (operation::by_number(operation)?, value.to_owned());
    let (session, scope) = (session.clone(), Arc::clone(&scope));
    Ok((Arc::clone(worker), async move {
        let request = WriteRequest::new(operation, &scope, value);
        Ok(into_handle(session.authorize_signed_write(request, signer, verifier).await?))
    }))
}

/// Asks the service for a SecuredWrite or a VerifiedWrite. `verifier` is NULL if nobody verifies.
///
/// It blocks while the service checks the passwords and stores the record. The rest is as for
/// tagward_authorize_write().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_signed_write(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    value: tagward_text,
    signer: *const tagward_signature,
    verifier: *const tagward_signature,
    write: *mut *mut tagward_write,
) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe {
        guard_handle(write, "write", || {
            signing(session, operation, scope, value, [signer, verifier]).and_then(|(worker, task)| worker.wait(task))
        })
    }
}

/// Gets an allowed write, which it owns, or NULL and why.
pub type tagward_write_callback =
    Option<unsafe extern "C" fn(context: *mut c_void, result: tagward_result, write: *mut tagward_write)>;

/// Asks as tagward_authorize_signed_write() does, but returns at once. The decision is what the callback gets: a good
/// result here says only that it will be called, and allows nothing. `context` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_authorize_signed_write_async(
    session: *const tagward_session,
    operation: tagward_operation,
    scope: *const tagward_scope,
    value: tagward_text,
    signer: *const tagward_signature,
    verifier: *const tagward_signature,
    callback: tagward_write_callback,
    context: *mut c_void,
) -> tagward_result {
    guard(|| {
        let (callback, context) = (callback.ok_or_else(|| null("callback"))?, Context::new(context));
        // SAFETY: the header's contract.
        let (worker, task) = unsafe { signing(session, operation, scope, value, [signer, verifier]) }?;
        worker.call_back(task, move |outcome| context.hand_over(callback, outcome))
    })
}

/// Reports the OPC UA status code that the write itself gave. It does no I/O, and works once for each write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_write_finish(write: *const tagward_write, status_code: u32) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let pending = lock(&unsafe { handle(write, "write") }?.0).take();
        pending
            .map(|pending| pending.finish(status_code))
            .ok_or_else(|| Failure::argument("`write` is finished already"))
    })
}

/// Releases a write. If it was not finished, as when you cannot tell whether it happened, it is recorded without an
/// outcome.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_write_free(write: *mut tagward_write) {
    // SAFETY: the header's contract.
    unsafe { input::free(write) }
}
