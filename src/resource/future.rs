//! The future of a resource's methods.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_core::FusedFuture;
use smallbox::space::S8;
use smallbox::{SmallBox, smallbox};

/// The future of [`Resource::enter`](crate::Resource::enter), which has an example, and of its
/// relatives. It is `Send` and `Unpin`, and may be dropped at any point.
// Named only by its output: the compiler cannot always see that an `impl Future` with
// bounds on a borrowed session is `Send`, which would break `tokio::spawn`.
#[must_use = "a future does nothing unless it is awaited"]
pub struct ResourceFuture<'a, O> {
    /// It gives up its place in the resource when it completes or panics, as an async block does.
    /// An entry whose session is no larger and no more aligned than a `String` is kept inline,
    /// since a box would take a third of its time.
    future: SmallBox<dyn Future<Output = O> + Send + Unpin + 'a, S8>,
    is_terminated: bool,
}

// After a panic it is terminated, so nobody can see what it held half changed.
impl<O> UnwindSafe for ResourceFuture<'_, O> {}
impl<O> RefUnwindSafe for ResourceFuture<'_, O> {}

impl<'a, O> ResourceFuture<'a, O> {
    #[inline]
    pub(super) fn new(future: impl Future<Output = O> + Send + Unpin + 'a) -> Self {
        ResourceFuture { future: smallbox!(future), is_terminated: false }
    }

    #[inline]
    pub(super) fn boxed(future: impl Future<Output = O> + Send + 'a) -> Self {
        Self::new(Box::pin(future))
    }
}

impl<O> Future for ResourceFuture<'_, O> {
    type Output = O;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<O> {
        assert!(!self.is_terminated, "a `ResourceFuture` was polled after it had completed");
        // Set first, so that a panic leaves the future terminated.
        self.is_terminated = true;
        let poll = Pin::new(&mut *self.future).poll(cx);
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
