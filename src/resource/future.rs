//! The future of a resource's methods.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_core::FusedFuture;

/// The future of [`Resource::enter`](crate::Resource::enter), which has an example, and of its
/// relatives. It is `Send` and `Unpin`, and may be dropped at any point.
// Boxed and named only by its output: the compiler cannot always see that an `impl Future` with
// bounds on a borrowed session is `Send`, which would break `tokio::spawn`.
#[must_use = "a future does nothing unless it is awaited"]
pub struct ResourceFuture<'a, O> {
    /// It gives up its place in the resource when it completes or panics, as an async block does.
    future: Pin<Box<dyn Future<Output = O> + Send + 'a>>,
    is_terminated: bool,
}

// After a panic it is terminated, so nobody can see what it held half changed.
impl<O> UnwindSafe for ResourceFuture<'_, O> {}
impl<O> RefUnwindSafe for ResourceFuture<'_, O> {}

impl<'a, O> ResourceFuture<'a, O> {
    #[inline]
    pub(super) fn new(future: impl Future<Output = O> + Send + 'a) -> Self {
        ResourceFuture { future: Box::pin(future), is_terminated: false }
    }
}

impl<O> Future for ResourceFuture<'_, O> {
    type Output = O;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<O> {
        assert!(!self.is_terminated, "a `ResourceFuture` was polled after it had completed");
        // Set first, so that a panic leaves the future terminated.
        self.is_terminated = true;
        let poll = self.future.as_mut().poll(cx);
        self.is_terminated = poll.is_ready();
        poll
    }
}

impl<O> FusedFuture for ResourceFuture<'_, O> {
    fn is_terminated(&self) -> bool {
        self.is_terminated
    }
}

impl<O> fmt::Debug for ResourceFuture<'_, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResourceFuture").finish_non_exhaustive()
    }
}
