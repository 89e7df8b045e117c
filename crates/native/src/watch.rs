//! Calls back when answers may have changed. It only passes on the mirror's own notification.

use std::{
    ffi::c_void,
    sync::{Arc, Mutex},
};

use tagward_client::Changes;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::{
    guard::{guard_handle, null},
    input::{self, Context, handle},
    mirror::tagward_mirror,
    result::{Outcome, tagward_result},
    session::tagward_session,
    worker::{Callbacks, Worker, lock},
};

/// Learns that answers may have changed: ask again. Several changes may give one call, and a call may find no change.
pub type tagward_change_callback = Option<unsafe extern "C" fn(context: *mut c_void)>;

struct Listener {
    callback: unsafe extern "C" fn(*mut c_void),
    context: Context,
    worker: Arc<Worker>,
    freed: CancellationToken,
    /// Held while the callback runs.
    calling: Mutex<()>,
}

impl Listener {
    fn call(&self) {
        // Before the lock: a callback that closes the mirror runs the remaining jobs while it holds that lock.
        if self.worker.is_stopping() {
            return;
        }
        let _calling = lock(&self.calling);
        if !self.freed.is_cancelled() {
            // SAFETY: the caller gave this callback together with this context, and has not freed the watch.
            unsafe { (self.callback)(self.context.get()) }
        }
    }

    /// Queues one call at a time, so that a slow callback cannot make the queue grow.
    async fn follow(self: Arc<Self>, mut changes: Changes, callbacks: Callbacks) {
        loop {
            changes.next().await;
            let (listener, (done, called)) = (Arc::clone(&self), oneshot::channel::<()>());
            callbacks.push(move || {
                listener.call();
                drop(done);
            });
            let _ = called.await;
        }
    }
}

/// A callback that is called on changes, until this handle is freed or the mirror is closed.
pub struct tagward_watch(Arc<Listener>);

impl tagward_watch {
    fn start(
        (worker, changes): (Arc<Worker>, Changes),
        callback: tagward_change_callback,
        context: *mut c_void,
    ) -> Outcome<Box<Self>> {
        let (callback, context) = (callback.ok_or_else(|| null("callback"))?, Context::new(context));
        let (freed, calling) = (CancellationToken::new(), Mutex::new(()));
        let listener = Arc::new(Listener { callback, context, worker, freed: freed.clone(), calling });
        let following = Arc::clone(&listener);
        let task = |callbacks| async move {
            freed.run_until_cancelled_owned(following.follow(changes, callbacks)).await;
            Ok(())
        };
        listener.worker.spawn(task, |_, _| ())?;
        Ok(Box::new(Self(listener)))
    }
}

impl Drop for tagward_watch {
    fn drop(&mut self) {
        self.0.freed.cancel();
        // Callbacks run one at a time, so inside one there is no other to wait for.
        if !self.0.worker.is_in_callback() {
            drop(lock(&self.0.calling));
        }
    }
}

/// Calls back when this session's answers may have changed: on a new policy or new groups, when either becomes stale or
/// fresh again, and when the session is closed. It does not keep the session open. `context` may be NULL.
///
/// The first callback can come before `watch` has been set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_session_watch(
    session: *const tagward_session,
    callback: tagward_change_callback,
    context: *mut c_void,
    watch: *mut *mut tagward_watch,
) -> tagward_result {
    let source = |it: &tagward_session| (Arc::clone(&it.worker), it.session.changes());
    // SAFETY: the header's contract.
    unsafe {
        guard_handle(watch, "watch", || tagward_watch::start(source(handle(session, "session")?), callback, context))
    }
}

/// The same for the policy and for all sessions of a mirror.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_mirror_watch(
    mirror: *const tagward_mirror,
    callback: tagward_change_callback,
    context: *mut c_void,
    watch: *mut *mut tagward_watch,
) -> tagward_result {
    let source = |it: &tagward_mirror| (Arc::clone(&it.worker), it.mirror.changes());
    // SAFETY: the header's contract.
    unsafe {
        guard_handle(watch, "watch", || tagward_watch::start(source(handle(mirror, "mirror")?), callback, context))
    }
}

/// Ends the callbacks, and releases the watch. If its callback is running on another thread, this waits for it, so do
/// not hold a lock that the callback needs. Afterwards the library does not use the context again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_watch_free(watch: *mut tagward_watch) {
    // SAFETY: the header's contract.
    unsafe { input::free(watch) }
}
