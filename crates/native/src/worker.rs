//! A mirror's two threads. One does its I/O. The other runs the caller's callbacks, so that they cannot hold up the I/O.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread::{self, JoinHandle, ThreadId},
};

use tokio::{runtime, sync::oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    code::{TAGWARD_INTERNAL_ERROR, TAGWARD_MIRROR_CLOSED},
    guard::panicked,
    result::{Failure, Outcome},
};

type Job = Box<dyn FnOnce() + Send>;
type LastTask = Pin<Box<dyn Future<Output = Outcome> + Send>>;

/// Ignores poisoning: no lock here guards data that a panic could leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has jobs run on the callback thread, which ends when every one of these has been dropped.
#[derive(Clone)]
pub(crate) struct Callbacks(mpsc::Sender<Job>);

impl Callbacks {
    pub(crate) fn push(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.0.send(Box::new(job));
    }
}

/// What a worker has until it is stopped. Dropping it ends both threads.
struct Running {
    callbacks: Callbacks,
    last_task: oneshot::Sender<LastTask>,
}

pub(crate) struct Worker {
    running: Mutex<Option<Running>>,
    stopping: CancellationToken,
    runtime: runtime::Handle,
    tasks: TaskTracker,
    /// The I/O thread until it has been joined, and the outcome of its last task afterwards.
    io_thread: Mutex<(Option<JoinHandle<Outcome>>, Outcome)>,
    callback_thread: Mutex<Option<JoinHandle<()>>>,
    callback_thread_id: ThreadId,
    jobs: Arc<Mutex<mpsc::Receiver<Job>>>,
}

fn closed() -> Failure {
    Failure::of_code(TAGWARD_MIRROR_CLOSED)
}

/// Runs jobs until no more can come. A job may call this again.
fn run_jobs(jobs: &Mutex<mpsc::Receiver<Job>>) {
    let next = || lock(jobs).recv();
    while let Ok(job) = next() {
        let _ = catch_unwind(AssertUnwindSafe(job));
    }
}

/// A Rust program ignores SIGPIPE, but in a C program a write to a closed socket would end the process.
fn block_sigpipe() {
    #[cfg(unix)]
    // SAFETY: the set is initialised before it is used, and only this thread's mask changes.
    unsafe {
        let mut set = std::mem::MaybeUninit::uninit();
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), std::ptr::null_mut());
    }
}

impl Worker {
    pub(crate) fn start() -> Outcome<Arc<Self>> {
        let failed =
            |error| Failure::new(TAGWARD_INTERNAL_ERROR, format!("the mirror's threads cannot start: {error}"));
        Self::start_threads().map(Arc::new).map_err(failed)
    }

    fn start_threads() -> io::Result<Self> {
        let owned = runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
        let (runtime, (last_task, last)) = (owned.handle().clone(), oneshot::channel::<LastTask>());
        let io_thread = thread::Builder::new().name("tagward-io".into()).spawn(move || {
            block_sigpipe();
            owned.block_on(async { last.await.map_err(|_| closed())?.await })
        })?;
        let (sender, receiver) = mpsc::channel();
        let jobs = Arc::new(Mutex::new(receiver));
        let queue = Arc::clone(&jobs);
        let callback_thread = thread::Builder::new().name("tagward-call".into()).spawn(move || run_jobs(&queue))?;
        Ok(Self {
            running: Some(Running { callbacks: Callbacks(sender), last_task }).into(),
            stopping: CancellationToken::new(),
            runtime,
            tasks: TaskTracker::new(),
            io_thread: (Some(io_thread), Ok(())).into(),
            callback_thread_id: callback_thread.thread().id(),
            callback_thread: Some(callback_thread).into(),
            jobs,
        })
    }

    /// Starts a task on the I/O thread, unless the worker is stopping. `done` gets its outcome there, exactly once.
    pub(crate) fn spawn<T: Send + 'static, F: Future<Output = Outcome<T>> + Send + 'static>(
        &self,
        task: impl FnOnce(Callbacks) -> F,
        done: impl FnOnce(Outcome<T>, Callbacks) + Send + 'static,
    ) -> Outcome {
        // Held to the end, so that `stop` waits for every task that was accepted.
        let running = lock(&self.running);
        let callbacks = running.as_ref().ok_or_else(closed)?.callbacks.clone();
        let task = self.stopping.clone().run_until_cancelled_owned(task(callbacks.clone()));
        #[cfg(debug_assertions)]
        let task = {
            use crate::guard::debug;
            let armed = debug::is_armed(debug::IN_TASK);
            async move {
                debug::panic_if(armed);
                task.await
            }
        };
        let supervised = async move {
            // As a task of its own, so that a panic in it becomes an outcome.
            let outcome = match tokio::spawn(task).await {
                Ok(finished) => finished.unwrap_or_else(|| Err(closed())),
                Err(error) => Err(error.try_into_panic().map_or_else(|_| closed(), |panic| panicked(&*panic))),
            };
            done(outcome, callbacks);
        };
        self.tasks.spawn_on(supervised, &self.runtime);
        Ok(())
    }

    /// Runs a task on the I/O thread, and waits for its outcome.
    pub(crate) fn wait<T: Send + 'static>(
        &self,
        task: impl Future<Output = Outcome<T>> + Send + 'static,
    ) -> Outcome<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.spawn(|_| task, move |outcome, _| _ = sender.send(outcome))?;
        receiver.recv().unwrap_or_else(|_| Err(closed()))
    }

    /// Runs a task on the I/O thread, and then `callback` on the callback thread.
    pub(crate) fn call_back<T: Send + 'static>(
        &self,
        task: impl Future<Output = Outcome<T>> + Send + 'static,
        callback: impl FnOnce(Outcome<T>) + Send + 'static,
    ) -> Outcome {
        self.spawn(|_| task, |outcome, callbacks| callbacks.push(|| callback(outcome)))
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    pub(crate) fn is_in_callback(&self) -> bool {
        thread::current().id() == self.callback_thread_id
    }

    /// Cancels the tasks, runs `last_task`, and waits until the last callback has been made.
    ///
    /// Any thread may call it, any number of times. Each call gives the outcome of the first call's `last_task`.
    pub(crate) fn stop(&self, last_task: impl Future<Output = Outcome> + Send + 'static) -> Outcome {
        let running = lock(&self.running).take();
        self.stopping.cancel();
        if let Some(Running { last_task: sender, callbacks }) = running {
            drop(callbacks);
            let tasks = self.tasks.clone();
            let _ = sender.send(Box::pin(async move {
                tasks.close();
                tasks.wait().await;
                last_task.await
            }));
        }
        let outcome = {
            // The I/O thread never waits for a callback, so a callback can wait for it.
            let (thread, outcome) = &mut *lock(&self.io_thread);
            if let Some(thread) = thread.take() {
                *outcome = thread.join().unwrap_or_else(|panic| Err(panicked(&*panic)));
            }
            outcome.clone()
        };
        if self.is_in_callback() {
            // A thread cannot wait for itself, so it makes the remaining callbacks now.
            run_jobs(&self.jobs);
        } else {
            // Held while waiting, so that a second caller waits too.
            let mut thread = lock(&self.callback_thread);
            let _ = thread.take().map(JoinHandle::join);
        }
        outcome
    }
}
