//! The line of waiting requests, and the helper that serves it.
//!
//! Invariants, cited by number in `SAFETY` comments:
//!
//! - **W1.** A request has one ticket, and only the ticket's owner touches its key and queue link.
//! - **W2.** A request's `below` is written only before it is pushed on the inbox.
//! - **W3.** At most one thread has the helper's role, and only that thread touches the groups.
//! - **W4.** A request pushed during a helper's last round carries a reference for that helper.
//! - **W5.** Every announcement, cancellation and last exit of a closed session is followed by a
//!   round, or by the wake of a waiter that will run one when it is polled or dropped.

mod groups;
mod helper;
pub(crate) mod inbox;
mod queue;
mod relief;
mod request;
mod round;
pub(crate) mod slot;

use std::hash::{BuildHasher, Hash, RandomState};
use std::task::Waker;

use crate::list::{Exit, List, Seat};
use crate::platform::foreign::discard;
use crate::platform::sync::Ordering::Relaxed;
use crate::platform::sync::{AtomicUsize, UnsafeCell};
use groups::Groups;
use inbox::Inbox;
use request::{Shared, Ticket};
use slot::{Admission, Status};

/// A line is always used with the same list.
pub(crate) struct Line<S> {
    inbox: Inbox<S>,
    /// Requests made, and neither admitted nor cancelled. Exclusion does not rest on it.
    waiting: AtomicUsize,
    groups: UnsafeCell<Groups<S>>,
    /// std's, since sessions may be named by a service's clients.
    hasher: RandomState,
    /// Kept here so that dropping a guard needs no bounds on `S`.
    eq: fn(&S, &S) -> bool,
}

/// The future's end of a request.
#[must_use]
pub(crate) struct Waiter<S>(Shared<S>);

impl<S: Eq + Hash> Line<S> {
    pub(crate) fn new() -> Self {
        Line {
            inbox: Inbox::new(),
            waiting: AtomicUsize::new(0),
            groups: UnsafeCell::new(Groups::new()),
            hasher: RandomState::new(),
            eq: S::eq,
        }
    }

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

impl<S> Line<S> {
    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Sees to it that the head is settled against the line (W5).
    #[inline]
    pub(crate) fn settle(&self, list: &List<S>) {
        self.call_helper(list, None);
    }

    #[inline(always)]
    fn call_helper(&self, list: &List<S>, ticket: Option<Ticket<S>>) {
        if let Some((role, batch)) = self.inbox.announce(ticket) {
            helper::help(self, list, role, batch);
        }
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
