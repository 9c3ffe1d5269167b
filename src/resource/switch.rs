//! What a resource's value implements, and how a switch is run.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use super::error::Failure;
use crate::platform::foreign::discard;

/// A value that serves one session at a time, and can be changed to another.
///
/// To be entered as a [`Resource`](crate::Resource), the value, the session and the error must all
/// be `Send + Sync + 'static`, since a switch outlives its caller and its error is shared.
///
/// ```
/// use async_gme::Switch;
///
/// struct Player {
///     tracks: Vec<u8>,
/// }
///
/// impl Switch<String> for Player {
///     type Error = std::io::Error;
///
///     async fn switch(&mut self, _from: Option<&String>, to: &String) -> std::io::Result<()> {
///         self.tracks = tokio::fs::read(to).await?;
///         Ok(())
///     }
/// }
/// ```
pub trait Switch<S> {
    /// Why a switch failed. Everybody who waited for it shares the one value.
    type Error;

    /// Makes the value ready for `to`. It runs alone, and to its end while the resource lives.
    ///
    /// `from` is `None` on first use and after a switch that failed or panicked, when the value
    /// may be in any state that those left it in.
    ///
    /// The future is polled by whichever entrant is at hand, so it can move between tasks and
    /// threads. Its timers and sockets stay with the runtime that made them, which must keep
    /// running. Entering the resource from inside its own switch panics.
    fn switch(
        &mut self,
        from: Option<&S>,
        to: &S,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;
}

pub(super) type Panic = Box<dyn Any + Send>;

/// A switch in progress. It owns the value, so it can be put down and picked up by anybody.
pub(super) type Job<T> = Pin<Box<dyn Future<Output = Finished<T>> + Send>>;

pub(super) struct Finished<T> {
    pub(super) value: Arc<T>,
    pub(super) result: Result<(), Failure>,
    pub(super) panic: Option<Panic>,
}

pub(super) fn job<S, T>(mut value: Arc<T>, from: Option<Arc<S>>, to: Arc<S>) -> Job<T>
where
    S: Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    Box::pin(async move {
        let outcome = {
            let (value, from) = (&mut value, &from);
            let mut switch = pin!(async move { alone(value).switch(from.as_deref(), &to).await });
            poll_fn(|cx| match catch_unwind(AssertUnwindSafe(|| switch.as_mut().poll(cx))) {
                Ok(poll) => poll.map(Ok),
                Err(panic) => Poll::Ready(Err(panic)),
            })
            .await
        };
        discard(from);
        match outcome {
            Ok(result) => Finished { value, result: result.map_err(Failure::error), panic: None },
            Err(panic) => Finished { value, result: Err(Failure::Panicked), panic: Some(panic) },
        }
    })
}

/// Every other reference belongs to a guard, and a guard drops it before it leaves the lock.
pub(super) fn alone<T>(value: &mut Arc<T>) -> &mut T {
    Arc::get_mut(value).expect("a resource is in use by another session; is the key's `Eq` lawful?")
}
