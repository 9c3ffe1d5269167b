//! A waiter's side of the line: making a request, leaving a waker with it, and cancelling it.

use std::hash::{BuildHasher, Hash};
use std::task::Waker;

use super::request::{Shared, Ticket};
use super::shared::Line;
use super::slot::{Admission, Status};
use crate::list::{Exit, List, Seat};
use crate::platform::foreign::discard;
use crate::platform::sync::Ordering::Relaxed;

/// The future's end of a request.
#[must_use]
pub(crate) struct Waiter<S>(Shared<S>);

impl<S: Eq + Hash> Line<S> {
    /// Makes a request. A panic in the key's `Hash` or the waker's clone leaves no trace.
    #[inline]
    pub(crate) fn announce(&self, list: &List<S>, key: Option<S>, waker: &Waker) -> Waiter<S> {
        let hash = key.as_ref().map_or(0, |key| self.hasher.hash_one(key));
        let (ticket, request) = Ticket::new(key, hash, waker.clone());
        self.waiting.fetch_add(1, Relaxed);
        self.call_helper(list, Some(ticket));
        Waiter(request)
    }
}

impl<S> Waiter<S> {
    /// The request's seat, if it has been admitted.
    ///
    /// # Safety
    /// `list` is the one the request was announced for. Once a seat has been returned, the waiter
    /// is only dropped.
    #[inline]
    pub(crate) unsafe fn seat(&self, list: &List<S>) -> Option<Seat<S>> {
        // SAFETY: the caller's promise.
        self.0.slot.admission().map(|Admission { leader }| unsafe { list.claim(leader) })
    }

    /// Leaves `waker` with the request, and helps if asked to. Look for the seat afterwards.
    pub(crate) fn register(&self, line: &Line<S>, list: &List<S>, waker: &Waker) {
        if self.0.slot.register(waker) == Status::Nudged {
            line.settle(list);
        }
    }

    /// Rule 6: leaves the line, or the session if already admitted.
    ///
    /// # Safety
    /// `line` and `list` are those the request was announced for, and its seat was not taken.
    pub(crate) unsafe fn cancel(self, line: &Line<S>, list: &List<S>) {
        let (admission, waker) = self.0.slot.cancel();
        if let Some(Admission { leader }) = admission {
            // SAFETY: the request was admitted, and this is its only claim.
            if unsafe { list.claim(leader).leave() } == Exit::HandOver {
                line.settle(list);
            }
        } else {
            line.waiting.fetch_sub(1, Relaxed);
            line.settle(list);
        }
        discard(waker);
    }
}
