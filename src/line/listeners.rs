//! The listeners, as the helper keeps them. A listener is a holder's request to be woken once
//! somebody is in line. It has no key and no place in the line.

use std::mem;

use super::pending_wakes::PendingWakes;
use super::queue::Queue;
use super::request::QueuedRequest;

pub(super) struct Listeners<S> {
    queue: Queue<S>,
    /// Cancelled or not.
    len: usize,
}

impl<S> Listeners<S> {
    pub(super) fn new() -> Self {
        Listeners { queue: Queue::default(), len: 0 }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push(&mut self, queued: QueuedRequest<S>) {
        self.queue.push_back(queued);
        self.len += 1;
    }

    /// Marks every listener's slot as admitted, which for a listener means only that it is woken.
    pub(super) fn notify(&mut self, pending: &mut PendingWakes<S>) {
        self.len = 0;
        while let Some(mut queued) = self.queue.pop_front() {
            let to = if queued.admit(false) { &mut pending.admitted } else { &mut pending.to_drop };
            to.push_back(queued);
        }
    }

    /// Keeps the queue in proportion to the `live` listeners, at O(1) amortised for each.
    pub(super) fn purge_if_due(&mut self, live: usize, to_drop: &mut Queue<S>) {
        if self.len > 2 * live {
            let mut all = mem::replace(self, Self::new()).queue;
            while let Some(queued) = all.pop_front() {
                if queued.is_cancelled() { to_drop.push_back(queued) } else { self.push(queued) }
            }
        }
    }
}
