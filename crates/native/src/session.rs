//! Opens and closes sessions.

use std::{
    ffi::{CString, c_char, c_void},
    ptr,
    sync::Arc,
};

use tagward_client::{Name, OpenSession, Reason, SecurityMode, Session};

use crate::{
    guard::{guard, guard_handle, null},
    input::{self, Context, Growing, handle},
    mirror::tagward_mirror,
    result::{Failure, Outcome, c_string, tagward_result},
    text::tagward_text,
    worker::Worker,
};

/// The user signs in with `user` and `password`. Both are needed.
pub const TAGWARD_SIGN_IN_PASSWORD: u32 = 0;
/// There is no user. `user` and `password` must be absent.
pub const TAGWARD_SIGN_IN_ANONYMOUS: u32 = 1;
/// The gateway has verified `user` itself, which its key must permit. `password` must be absent.
pub const TAGWARD_SIGN_IN_ASSERTED: u32 = 2;

/// OPC UA's MessageSecurityMode None.
pub const TAGWARD_SECURITY_MODE_NONE: u32 = 1;
/// OPC UA's MessageSecurityMode Sign.
pub const TAGWARD_SECURITY_MODE_SIGN: u32 = 2;
/// OPC UA's MessageSecurityMode SignAndEncrypt.
pub const TAGWARD_SECURITY_MODE_SIGN_AND_ENCRYPT: u32 = 3;

/// The gateway trusts the client's certificate.
pub const TAGWARD_SESSION_TRUSTED_APPLICATION: u32 = 1;

/// One client's session.
#[derive(Clone)]
pub struct tagward_session {
    pub(crate) session: Session,
    pub(crate) worker: Arc<Worker>,
    id: CString,
    user: Option<CString>,
}

/// Who opens a session, and on which channel.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct tagward_session_options {
    /// sizeof(tagward_session_options).
    pub size: usize,
    /// The user's name as typed.
    pub user: tagward_text,
    /// The user's password.
    pub password: tagward_text,
    /// Optional: the gateway's own id for the session, of up to 256 bytes. Without it, the id is random.
    pub id: tagward_text,
    /// Optional: the client's application URI.
    pub application: tagward_text,
    /// Optional: the URL of the endpoint that the client connected to.
    pub endpoint: tagward_text,
    /// The network zones that the client is in. It may be NULL if there are none.
    pub zones: *const tagward_text,
    /// How many there are.
    pub zone_count: usize,
    /// One of the TAGWARD_SIGN_IN_ constants.
    pub sign_in: u32,
    /// One of the TAGWARD_SECURITY_MODE_ constants. 0 counts as None.
    pub security_mode: u32,
    /// Any of the TAGWARD_SESSION_ constants.
    pub flags: u32,
    /// It must be 0.
    pub reserved: u32,
}

// SAFETY: it is `repr(C)`, begins with its size, and holds only integers and raw pointers.
unsafe impl Growing for tagward_session_options {}

impl tagward_session_options {
    /// A missing user or password is a failure, never another kind of sign-in, which might be given more.
    ///
    /// # Safety
    ///
    /// Its texts can be read.
    unsafe fn identity(&self, cluster: Name) -> Outcome<OpenSession> {
        let absent = |text: tagward_text, name| match text.is_absent() {
            true => Ok(()),
            false => Err(Failure::argument(format!("`options.{name}` is set, but `options.sign_in` takes none"))),
        };
        // SAFETY: the caller's promise.
        let (user, password) =
            unsafe { (self.user.required("options.user"), self.password.required("options.password")) };
        match self.sign_in {
            TAGWARD_SIGN_IN_PASSWORD => Ok(OpenSession::with_password(cluster, user?, password?)),
            TAGWARD_SIGN_IN_ANONYMOUS => {
                absent(self.user, "user").and(absent(self.password, "password"))?;
                Ok(OpenSession::anonymous(cluster))
            }
            TAGWARD_SIGN_IN_ASSERTED => {
                absent(self.password, "password")?;
                let mut request = OpenSession::anonymous(cluster);
                request.user = Some(user?.to_owned());
                Ok(request)
            }
            unknown => Err(Failure::argument(format!("`options.sign_in` has the unknown value {unknown}"))),
        }
    }

    /// # Safety
    ///
    /// Its texts and zones can be read.
    unsafe fn request(&self, cluster: Name) -> Outcome<OpenSession> {
        let has = input::flags(self.flags, TAGWARD_SESSION_TRUSTED_APPLICATION, "options.flags")?;
        input::flags(self.reserved, 0, "options.reserved").map(drop)?;
        let security_mode = match self.security_mode {
            0 | TAGWARD_SECURITY_MODE_NONE => SecurityMode::None,
            TAGWARD_SECURITY_MODE_SIGN => SecurityMode::Sign,
            TAGWARD_SECURITY_MODE_SIGN_AND_ENCRYPT => SecurityMode::SignAndEncrypt,
            unknown => {
                return Err(Failure::argument(format!("`options.security_mode` has the unknown value {unknown}")));
            }
        };
        // SAFETY: the caller's promise.
        unsafe {
            let mut request = self.identity(cluster)?;
            request.id = self.id.optional("options.id")?;
            let (channel, zones) = (&mut request.channel, input::slice(self.zones, self.zone_count, "options.zones")?);
            channel.security_mode = security_mode;
            channel.trusted_application = has(TAGWARD_SESSION_TRUSTED_APPLICATION);
            channel.application = self.application.optional("options.application")?;
            channel.endpoint = self.endpoint.optional("options.endpoint")?;
            for (index, zone) in zones.iter().enumerate() {
                channel.zones.push(zone.parse(&format!("options.zones[{index}]"))?);
            }
            Ok(request)
        }
    }
}

/// The task that opens a session, and the worker to run it on. Neither borrows the handle, which a callback may free.
///
/// # Safety
///
/// The pointers meet the header's contract.
unsafe fn opening(
    mirror: *const tagward_mirror,
    options: *const tagward_session_options,
) -> Outcome<(Arc<Worker>, impl Future<Output = Outcome<Box<tagward_session>>> + use<>)> {
    // SAFETY: the caller's promise.
    let tagward_mirror { mirror, worker } = unsafe { handle(mirror, "mirror") }?;
    // SAFETY: the caller's promise.
    let request = unsafe { input::structure(options, "options")?.request(mirror.cluster().clone()) }?;
    let (mirror, worker) = (mirror.clone(), Arc::clone(worker));
    Ok((Arc::clone(&worker), async move {
        let session = mirror.open(request).await?;
        let (id, user) = (c_string(session.id()), session.user().map(|user| c_string(user.as_str())));
        Ok(Box::new(tagward_session { session, worker, id, user }))
    }))
}

/// Signs a user in, or opens an anonymous session. It blocks while the service asks the directory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_open(
    mirror: *const tagward_mirror,
    options: *const tagward_session_options,
    session: *mut *mut tagward_session,
) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe {
        guard_handle(session, "session", || opening(mirror, options).and_then(|(worker, task)| worker.wait(task)))
    }
}

/// Gets a new session, which it owns, or NULL and why.
pub type tagward_session_callback =
    Option<unsafe extern "C" fn(context: *mut c_void, result: tagward_result, session: *mut tagward_session)>;

/// Opens a session as tagward_session_open() does, but returns at once. A good result says only that the callback will
/// be called. `context` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_open_async(
    mirror: *const tagward_mirror,
    options: *const tagward_session_options,
    callback: tagward_session_callback,
    context: *mut c_void,
) -> tagward_result {
    guard(|| {
        let (callback, context) = (callback.ok_or_else(|| null("callback"))?, Context::new(context));
        // SAFETY: the header's contract.
        let (worker, task) = unsafe { opening(mirror, options) }?;
        worker.call_back(task, move |outcome| context.hand_over(callback, outcome))
    })
}

/// Closes the session in the mirror, and gives the task that tells the service.
fn closing(handle: &tagward_session) -> (Arc<Worker>, impl Future<Output = Outcome> + use<>) {
    let session = handle.session.clone();
    session.close_now();
    (Arc::clone(&handle.worker), async move { Ok(session.close().await?) })
}

/// Closes the session for all its handles, and blocks until the service has been told.
///
/// Whatever the result, every decision that begins afterwards is TAGWARD_UNKNOWN_SESSION. If the service could not be
/// told, the mirror keeps trying. The handle stays valid until you free it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_close(session: *const tagward_session) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let (worker, task) = closing(unsafe { handle(session, "session") }?);
        worker.wait(task)
    })
}

/// Gets the outcome of a request.
pub type tagward_done_callback = Option<unsafe extern "C" fn(context: *mut c_void, result: tagward_result)>;

/// Closes the session as tagward_session_close() does, but does not wait for the service. Decisions are refused from
/// the moment that it returns. `callback` and `context` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_close_async(
    session: *const tagward_session,
    callback: tagward_done_callback,
    context: *mut c_void,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let ((worker, task), context) = (closing(unsafe { handle(session, "session") }?), Context::new(context));
        let Some(callback) = callback else { return Ok(()) };
        worker.call_back(task, move |outcome| {
            // SAFETY: the header's contract.
            unsafe { callback(context.get(), outcome.map_or_else(tagward_result::from, tagward_result::from)) }
        })
    })
}

/// Gives another handle of the same session, to be freed by itself.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_clone(
    session: *const tagward_session,
    clone: *mut *mut tagward_session,
) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe { guard_handle(clone, "clone", || Ok(Box::new(handle(session, "session")?.clone()))) }
}

/// Releases a handle, without I/O. The session is closed when its last handle and its last unfinished write are gone,
/// and the service is told in the background.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_free(session: *mut tagward_session) {
    // SAFETY: the header's contract.
    unsafe { input::free(session) }
}

/// Good, or why every question is refused: the session is closed, disabled or stale, or the policy is missing or stale.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_check(session: *const tagward_session) -> tagward_result {
    // SAFETY: the header's contract.
    guard(|| Ok(unsafe { handle(session, "session") }?.session.refusal().unwrap_or(Reason::Granted)))
}

/// The session's id at the service and in the audit trail, or NULL if `session` is. The text belongs to the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_id(session: *const tagward_session) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { session.as_ref() }.map_or(ptr::null(), |session| session.id.as_ptr())
}

/// The user's name as the directory spelled it at sign-in, or NULL if there is no user. The text belongs to the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_user(session: *const tagward_session) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { session.as_ref() }.and_then(|session| session.user.as_ref()).map_or(ptr::null(), |user| user.as_ptr())
}
