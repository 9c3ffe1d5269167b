//! The wakes and drops that a helper puts off until it has given up its role.

use std::mem::needs_drop;
use std::task::Waker;

use super::queue::Queue;
use super::request::RequestRef;
use crate::platform::foreign::contain;

/// The foreign code that a helper puts off until it has given up the role.
pub(super) struct PendingWakes<S> {
    /// To wake.
    pub(super) admitted: Queue<S>,
    /// To drop.
    pub(super) to_drop: Queue<S>,
    /// To drop: the keys of retired nodes.
    pub(super) keys: Vec<S>,
    /// To wake: the oldest request of a group that others may overtake until it is polled.
    pub(super) overtaken: Option<(Waker, RequestRef<S>)>,
}

impl<S> PendingWakes<S> {
    /// Returns `false` if the waker panicked, so that its task may never end the overtaking.
    #[inline]
    #[must_use]
    pub(super) fn wake_overtaken(&mut self) -> bool {
        self.overtaken.take().is_none_or(|(waker, request)| request.slot.wake_to_help(waker))
    }

    #[inline]
    pub(super) fn wake(&mut self) {
        while let Some(mut queued) = self.admitted.pop_front() {
            let waker = queued.take_waker();
            if needs_drop::<S>() && queued.key().is_some() {
                // A key's `Drop` may be slow, so it waits until everybody is awake.
                self.to_drop.push_back(queued);
            } else {
                // Before the wake, so that the waiter finds its reference is the last.
                drop(queued);
            }
            contain(|| waker.map(Waker::wake));
        }
    }
}
