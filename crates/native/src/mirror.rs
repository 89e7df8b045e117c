//! Connects a mirror to the service, and closes it.

use std::{sync::Arc, time::Duration};

use tagward_client::{Client, Mirror, Name};

use crate::{
    code::{TAGWARD_MIRROR_CLOSED, TAGWARD_UNREACHABLE},
    guard::{guard, guard_handle, guard_out},
    input::{self, Growing, handle},
    result::{Failure, Outcome, tagward_result},
    text::tagward_text,
    worker::Worker,
};

/// Permits http:// to another machine. Keys and passwords are then sent unencrypted.
pub const TAGWARD_MIRROR_ALLOW_CLEARTEXT: u32 = 1;
/// Does not wait for the service, so that a gateway can start while it is down. Until it answers, no session opens.
pub const TAGWARD_MIRROR_START_OFFLINE: u32 = 2;

/// A local copy of one cluster's policy, which follows the service on a thread of its own.
pub struct tagward_mirror {
    pub(crate) mirror: Mirror,
    pub(crate) worker: Arc<Worker>,
}

/// The arguments of tagward_mirror_connect().
#[repr(C)]
#[derive(Clone, Copy)]
pub struct tagward_mirror_options {
    /// sizeof(tagward_mirror_options).
    pub size: usize,
    /// The service's URL, or those of its replicas with commas between them.
    pub urls: tagward_text,
    /// A gateway key that was created with --mirror.
    pub key: tagward_text,
    /// The cluster to mirror.
    pub cluster: tagward_text,
    /// Optional: the certificate authorities to trust instead of the system's: the bytes of a PEM or DER file.
    pub authorities: tagward_text,
    /// Optional: a client certificate and its private key, as the content of one PEM file.
    pub identity: tagward_text,
    /// The time limit of each request, including its retries. 0 means 10 seconds.
    pub timeout_ms: u32,
    /// Any of the TAGWARD_MIRROR_ constants.
    pub flags: u32,
}

// SAFETY: it is `repr(C)`, begins with its size, and holds only integers and raw pointers.
unsafe impl Growing for tagward_mirror_options {}

impl tagward_mirror_options {
    /// # Safety
    ///
    /// Its texts can be read.
    unsafe fn client(&self, allow_cleartext: bool) -> Outcome<Client> {
        // SAFETY: the caller's promise.
        unsafe {
            let urls = self.urls.required("options.urls")?.split(',').map(str::trim);
            let mut builder = Client::builder(urls, self.key.required("options.key")?).allow_cleartext(allow_cleartext);
            if !self.authorities.is_absent() {
                builder = builder.authorities(self.authorities.bytes("options.authorities")?);
            }
            if !self.identity.is_absent() {
                builder = builder.identity(self.identity.bytes("options.identity")?);
            }
            if self.timeout_ms != 0 {
                builder = builder.timeout(Duration::from_millis(self.timeout_ms.into()));
            }
            Ok(builder.build()?)
        }
    }
}

impl tagward_mirror {
    fn close(&self) -> Outcome {
        let mirror = self.mirror.clone();
        self.worker.stop(async move {
            mirror.close_sessions();
            Ok(mirror.flush().await?)
        })
    }
}

impl Drop for tagward_mirror {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Fetches the cluster's policy, and starts to follow it. It blocks until the service has answered.
///
/// It is not a failure if the cluster has no policy yet.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_connect(
    options: *const tagward_mirror_options,
    mirror: *mut *mut tagward_mirror,
) -> tagward_result {
    let connect = || {
        // SAFETY: the header's contract.
        let options = unsafe { input::structure(options, "options") }?;
        let known = TAGWARD_MIRROR_ALLOW_CLEARTEXT | TAGWARD_MIRROR_START_OFFLINE;
        let has = input::flags(options.flags, known, "options.flags")?;
        // SAFETY: the header's contract.
        let (client, cluster): (_, Name) = unsafe {
            (options.client(has(TAGWARD_MIRROR_ALLOW_CLEARTEXT))?, options.cluster.parse("options.cluster")?)
        };
        let (offline, worker) = (has(TAGWARD_MIRROR_START_OFFLINE), Worker::start()?);
        let started = worker.wait(async move {
            Ok(if offline { Mirror::start(client, cluster) } else { Mirror::connect(client, cluster).await? })
        });
        let mirror = started.inspect_err(|_| _ = worker.stop(async { Ok(()) }))?;
        Ok(Box::new(tagward_mirror { mirror, worker }))
    };
    // SAFETY: the header's contract.
    unsafe { guard_handle(mirror, "mirror", connect) }
}

/// Closes every session of the mirror, sends what is left for the audit trail, and ends the mirror's threads.
///
/// It blocks. Requests that are under way fail with TAGWARD_MIRROR_CLOSED. When it returns, all their callbacks have
/// been made, and no callback of this mirror will start again; so do not hold a lock that one of them needs. The
/// handles of the mirror and its sessions stay valid, and refuse everything. A result that is not good means that the
/// service could not be told: audit records may be lost. It may be called more than once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_close(mirror: *const tagward_mirror) -> tagward_result {
    // SAFETY: the header's contract.
    guard(|| unsafe { handle(mirror, "mirror") }?.close())
}

/// Closes the mirror as tagward_mirror_close() does, and releases the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_free(mirror: *mut tagward_mirror) {
    // SAFETY: the header's contract.
    unsafe { input::free(mirror) }
}

/// Sends the queued audit records now. It blocks. The mirror also sends them by itself, four times a second.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_flush(mirror: *const tagward_mirror) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract.
        let tagward_mirror { mirror, worker } = unsafe { handle(mirror, "mirror") }?;
        let mirror = mirror.clone();
        worker.wait(async move { Ok(mirror.flush().await?) })
    })
}

/// Closes the sessions that an earlier run of the gateway left open, and gives their number. It blocks.
///
/// Call it before you open any. It also closes the sessions of any other gateway that uses the same key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_close_strays(
    mirror: *const tagward_mirror,
    count: *mut usize,
) -> tagward_result {
    let close = || {
        // SAFETY: the header's contract.
        let tagward_mirror { mirror, worker } = unsafe { handle(mirror, "mirror") }?;
        let mirror = mirror.clone();
        worker.wait(async move { Ok(mirror.close_strays().await?) })
    };
    // SAFETY: the header's contract.
    unsafe { guard_out(count, "count", 0, close, |count| count) }
}

/// Uses another key from now on, as after a rotation. Sessions belong to the key's name, so they stay open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_set_key(mirror: *const tagward_mirror, key: tagward_text) -> tagward_result {
    // SAFETY: the header's contract.
    guard(|| unsafe { Ok(handle(mirror, "mirror")?.mirror.client().set_key(key.required("key")?)?) })
}

/// The state of a mirror, for a gateway's own health check.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct tagward_mirror_status {
    /// Set it to sizeof(tagward_mirror_status) before the call.
    pub size: usize,
    /// How many audit records have not reached the service yet.
    pub unreported: usize,
    /// The generation of the policy that it enforces, or 0 if it has none.
    pub generation: u64,
    /// The time left until that generation is stale.
    pub valid_for_ms: u64,
    /// Good while the mirror hears from the service and can fetch its policy, and otherwise why not.
    pub connection: tagward_result,
}

// SAFETY: it is `repr(C)`, begins with its size, and holds only integers.
unsafe impl Growing for tagward_mirror_status {}

/// Fills in `status`, without I/O. Fields that this version does not know become zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_get_status(
    mirror: *const tagward_mirror,
    status: *mut tagward_mirror_status,
) -> tagward_result {
    guard(|| {
        // SAFETY: the header's contract. The caller's structure has `size` bytes, and its first field is kept.
        let (size, tagward_mirror { mirror, worker }) = unsafe {
            let size = input::size_of_given(status, "status")?;
            status.cast::<usize>().add(1).cast::<u8>().write_bytes(0, size - size_of::<usize>());
            (size, handle(mirror, "mirror")?)
        };
        let now = mirror.status();
        let connection = match (now.error, now.connected) {
            _ if worker.is_stopping() => Failure::of_code(TAGWARD_MIRROR_CLOSED).into(),
            (Some(error), _) => Failure::from(error).into(),
            (None, None) => Failure::new(TAGWARD_UNREACHABLE, "the mirror does not hear from the service yet").into(),
            (None, Some(_)) => ().into(),
        };
        let filled = tagward_mirror_status {
            size,
            unreported: now.unreported,
            generation: now.generation.unwrap_or(0),
            valid_for_ms: now.valid_for.as_millis().try_into().unwrap_or(u64::MAX),
            connection,
        };
        // SAFETY: both have at least so many bytes.
        unsafe { status.cast::<u8>().copy_from((&raw const filled).cast(), size.min(size_of_val(&filled))) };
        Ok(())
    })
}
