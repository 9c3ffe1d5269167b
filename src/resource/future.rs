//! The future of a resource's methods.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_core::FusedFuture;

/// The future of [`Resource::enter`](crate::Resource::enter), which has an example, and of its
/// relatives. It is `Send` and `Unpin`, and may be dropped at any point.
// Boxed and named only by its output: the compiler cannot always see that an `impl Future` with
// bounds on a borrowed session is `Send`, which would break `tokio::spawn`.
#[must_use = "a future does nothing unless it is awaited"]
pub struct ResourceFuture<'a, O>(Option<Pin<Box<dyn Future<Output = O> + Send + 'a>>>);

impl<'a, O> ResourceFuture<'a, O> {
    #[inline]
    pub(super) fn new(future: impl Future<Output = O> + Send + 'a) -> Self {
        ResourceFuture(Some(Box::pin(future)))
    }
}

impl<O> Future for ResourceFuture<'_, O> {
    type Output = O;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<O> {
        // Taken out, so that a panic leaves the future terminated.
        let mut future =
            self.0.take().expect("a `ResourceFuture` was polled after it had completed");
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            self.0 = Some(future);
        }
        poll
    }
}

impl<O> FusedFuture for ResourceFuture<'_, O> {
    fn is_terminated(&self) -> bool {
        self.0.is_none()
    }
}

impl<O> fmt::Debug for ResourceFuture<'_, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResourceFuture").finish_non_exhaustive()
    }
}
