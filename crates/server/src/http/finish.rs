//! Lets a request that has begun run to its end, even if its caller hangs up.
//!
//! The HTTP server drops a request's future when its connection closes. A handler that stopped at that point could leave
//! a session without its audit record, a wrong password uncounted, or a published generation not enforced.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;
use tokio_util::task::TaskTracker;

/// Work that goes on in a task of its own if this is dropped. Until then it costs no task.
pub(super) struct Finishing<'a, T: Send + 'static> {
    /// `None` once it has ended.
    work: Option<BoxFuture<'static, T>>,
    tasks: &'a TaskTracker,
}

impl<'a, T: Send + 'static> Finishing<'a, T> {
    pub(super) fn new(work: impl Future<Output = T> + Send + 'static, tasks: &'a TaskTracker) -> Self {
        Self { work: Some(Box::pin(work)), tasks }
    }
}

impl<T: Send + 'static> Future for Finishing<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(work) = &mut self.work else { return Poll::Pending };
        let output = ready!(work.as_mut().poll(context));
        self.work = None;
        Poll::Ready(output)
    }
}

impl<T: Send + 'static> Drop for Finishing<'_, T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take().filter(|_| !std::thread::panicking()) {
            self.tasks.spawn(work);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::poll_immediate;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_is_dropped_goes_on_and_work_that_has_ended_takes_no_task() {
        let (tasks, (go, wait), (done, finished)) = (TaskTracker::new(), oneshot::channel(), oneshot::channel());
        assert_eq!((Finishing::new(async { 1 }, &tasks).await, tasks.len()), (1, 0));
        assert_eq!(poll_immediate(Finishing::new(async { done.send(wait.await) }, &tasks)).await, None);
        go.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
