//! A holder's side of listening for somebody in line.

use std::task::Waker;

use super::request::{QueuedRequest, RequestRef};
use super::shared::Line;
use crate::list::List;
use crate::platform::foreign::discard;
use crate::platform::sync::Ordering::Relaxed;

#[must_use]
pub(crate) struct Listener<S>(RequestRef<S>);

impl<S> Line<S> {
    /// Has `waker` woken once somebody is in line. It goes through the inbox as a request does, so
    /// whichever of the two comes second, the round that files it finds the other.
    pub(crate) fn listen(&self, list: &List<S>, waker: &Waker) -> Listener<S> {
        let (queued, request) = QueuedRequest::listener(waker.clone());
        self.listening.fetch_add(1, Relaxed);
        self.call_helper(list, Some(queued));
        Listener(request)
    }
}

impl<S> Listener<S> {
    /// Whether a helper has found somebody in line. It does not wake this listener again.
    pub(crate) fn is_notified(&self) -> bool {
        self.0.slot.admission().is_some()
    }

    /// Leaves `waker` with the listener. Ask [`is_notified`](Self::is_notified) afterwards.
    pub(crate) fn register(&self, waker: &Waker) {
        // A listener is never asked to help.
        let _ = self.0.slot.register(waker);
    }

    /// `line` and `list` are those that it listens to.
    pub(crate) fn cancel(self, line: &Line<S>, list: &List<S>) {
        let waker = self.0.slot.cancel().waker;
        line.listening.fetch_sub(1, Relaxed);
        // Also if it has been notified: the lower count may make a purge of other listeners due.
        line.settle(list);
        discard(waker);
    }
}
