//! Combines calls to the database that are made at the same time into one, so that a crowd shares its round trips.
//!
//! A lone call starts at once. Calls that arrive while it is under way form the next batch. So a batcher uses one
//! connection however many requests wait for it, and the order of its calls is kept.

use tagward_store::Error;
use tokio::sync::{mpsc, oneshot};

/// A batch takes no more calls once it has about this many bytes, so that it is quick on a narrow link too.
const BATCH_BYTES: usize = 256 << 10;
/// The least that a call is taken to need, for the request and its answer.
const CALL_BYTES: usize = 512;

type Call<Input, Output> = (Input, oneshot::Sender<Result<Output, Error>>);

#[derive(Debug)]
pub(crate) struct Batcher<Input, Output>(mpsc::UnboundedSender<(Call<Input, Output>, usize)>);

impl<Input: Send + 'static, Output: Send + 'static> Batcher<Input, Output> {
    /// `run` returns one result for each input, in their order, or an error for all of them.
    pub(crate) fn start<F>(run: impl Fn(Vec<Input>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Vec<Result<Output, Error>>, Error>> + Send + 'static,
    {
        let (sender, mut queue) = mpsc::unbounded_channel::<(Call<Input, Output>, usize)>();
        tokio::spawn(async move {
            while let Some((first, mut bytes)) = queue.recv().await {
                let mut calls = vec![first];
                while bytes < BATCH_BYTES
                    && let Ok((call, more)) = queue.try_recv()
                {
                    calls.push(call);
                    bytes += more;
                }
                let (inputs, callers): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
                // In a task of its own, so that a panic fails only this batch.
                match tokio::spawn(run(inputs)).await.unwrap_or_else(|error| Err(Error::Failed(error.to_string()))) {
                    Ok(results) => callers.into_iter().zip(results).for_each(|(caller, it)| _ = caller.send(it)),
                    Err(error) => callers.into_iter().for_each(|caller| _ = caller.send(Err(error.clone()))),
                }
            }
        });
        Self(sender)
    }

    /// Queues a call, which is made whether or not the result is awaited.
    pub(crate) fn call(&self, input: Input) -> impl Future<Output = Result<Output, Error>> + use<Input, Output> {
        self.call_with_size(input, 0)
    }

    /// Like [`Self::call`], for an input that takes `bytes` more than the usual to send.
    pub(crate) fn call_with_size(
        &self,
        input: Input,
        bytes: usize,
    ) -> impl Future<Output = Result<Output, Error>> + use<Input, Output> {
        let (caller, result) = oneshot::channel();
        let _ = self.0.send(((input, caller), CALL_BYTES + bytes));
        async { result.await.unwrap_or_else(|_| Err(Error::Failed("a call got no result".into()))) }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn waiting_calls_share_a_batch_of_limited_size_and_a_panic_fails_only_its_own() {
        let batcher = Batcher::start(async |inputs: Vec<u32>| {
            assert!(!inputs.contains(&0), "a fault");
            Ok(inputs.iter().map(|input| Ok((*input, inputs.len()))).collect())
        });
        assert!(matches!(batcher.call(0).await, Err(Error::Failed(_))));
        let results = join_all((1..=3).map(|input| batcher.call_with_size(input, BATCH_BYTES / 2))).await;
        assert_eq!(results, [Ok((1, 2)), Ok((2, 2)), Ok((3, 1))]);
    }
}
