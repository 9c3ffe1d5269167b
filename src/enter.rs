//! The futures that enter a lock.

use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use futures_core::FusedFuture;

use crate::raw::{Handle, Hold, Queued};
use crate::trace::Wait;
use crate::{ExclusiveGuard, Gme, Guard, OwnedExclusiveGuard, OwnedGuard, budget};

enum Stage<S, L: Handle<S>> {
    /// No request has been made yet. The key is `None` for an exclusive one.
    Unpolled(L, Option<S>),
    Queued(Queued<S, L>, Wait),
    /// Inside, but the task's budget is spent. It yields after entering, not before, so that the
    /// request is still made at the first poll (rule 1).
    Yielded(Hold<S, L>),
    Done,
}

impl<S: Eq + Hash, L: Handle<S>> Stage<S, L> {
    #[inline(always)]
    fn poll(&mut self, waker: &Waker) -> Poll<Hold<S, L>> {
        // The common entry stays in the caller's loop, and everything else out of it.
        if let Stage::Unpolled(lock, Some(key)) = self {
            if let Some(hold) = Hold::rejoin(lock, key) {
                *self = Stage::Done;
                return self.finish(hold, waker);
            }
        }
        self.poll_any_stage(waker)
    }

    #[inline(never)]
    fn poll_any_stage(&mut self, waker: &Waker) -> Poll<Hold<S, L>> {
        // If a key panics, the future is left `Done`, and has nothing to give back.
        match mem::replace(self, Stage::Done) {
            Stage::Unpolled(lock, key) => match Hold::try_new(lock, key) {
                Ok(hold) => self.finish(hold, waker),
                Err((lock, key)) => {
                    let mut queued = Queued::new(lock, key, waker);
                    match queued.check() {
                        Poll::Ready(hold) => self.finish(hold, waker),
                        Poll::Pending => self.suspend(Stage::Queued(queued, Wait::for_lock())),
                    }
                }
            },
            Stage::Queued(mut queued, wait) => match queued.poll(waker) {
                Poll::Ready(hold) => {
                    wait.end();
                    Poll::Ready(hold)
                }
                Poll::Pending => self.suspend(Stage::Queued(queued, wait)),
            },
            Stage::Yielded(hold) => Poll::Ready(hold),
            Stage::Done => panic!("an entry into a `Gme` was polled after it had completed"),
        }
    }

    /// Completes an entry that did not have to wait.
    #[inline]
    fn finish(&mut self, hold: Hold<S, L>, waker: &Waker) -> Poll<Hold<S, L>> {
        if budget::is_spent() {
            waker.wake_by_ref();
            return self.suspend(Stage::Yielded(hold));
        }
        Poll::Ready(hold)
    }

    #[inline]
    fn suspend(&mut self, stage: Self) -> Poll<Hold<S, L>> {
        // What it replaces is `Done`, which has nothing to drop.
        mem::forget(mem::replace(self, stage));
        Poll::Pending
    }
}

macro_rules! future {
    ($(#[$doc:meta])* $name:ident<$($life:lifetime,)? S>($lock:ty) -> $guard:ident) => {
        $(#[$doc])*
        ///
        /// The request is made at the first poll. Dropping the future cancels it at any point. A
        /// future that has been polled must be polled on or dropped: once admitted, it is inside.
        #[must_use = "a future does nothing unless it is awaited"]
        pub struct $name<$($life,)? S>(Stage<S, $lock>);

        impl<$($life,)? S> $name<$($life,)? S> {
            #[inline]
            pub(crate) fn new(lock: $lock, key: Option<S>) -> Self {
                Self(Stage::Unpolled(lock, key))
            }
        }

        impl<$($life,)? S: Eq + Hash> Future for $name<$($life,)? S> {
            type Output = $guard<$($life,)? S>;

            #[inline(always)]
            fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
                self.0.poll(cx.waker()).map($guard)
            }
        }

        impl<$($life,)? S: Eq + Hash> FusedFuture for $name<$($life,)? S> {
            fn is_terminated(&self) -> bool {
                matches!(self.0, Stage::Done)
            }
        }

        // The key is only ever moved, never pinned.
        impl<$($life,)? S> Unpin for $name<$($life,)? S> {}

        impl<$($life,)? S> fmt::Debug for $name<$($life,)? S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

future! {
    /// The future of [`Gme::enter`], which has an example.
    Enter<'a, S>(&'a Gme<S>) -> Guard
}

future! {
    /// The future of [`Gme::enter_owned`], which has an example.
    EnterOwned<S>(Arc<Gme<S>>) -> OwnedGuard
}

future! {
    /// The future of [`Gme::enter_exclusive`], which has an example.
    EnterExclusive<'a, S>(&'a Gme<S>) -> ExclusiveGuard
}

future! {
    /// The future of [`Gme::enter_exclusive_owned`], which has an example.
    EnterExclusiveOwned<S>(Arc<Gme<S>>) -> OwnedExclusiveGuard
}
