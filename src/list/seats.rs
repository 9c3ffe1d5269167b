//! Proof of being counted in the head.
//!
//! Neither type borrows the list. Whoever keeps one must keep the list alive as well.

use std::ptr::NonNull;

use super::node::Node;
use super::state::Exit;

/// Places counted in the head, for the helper to hand out.
#[must_use]
pub(crate) struct Seats<S> {
    node: NonNull<Node<S>>,
    count: usize,
    /// Whether the leader's place is among them.
    leader: bool,
}

impl<S> Seats<S> {
    /// # Safety
    /// `node` is the head and counts `count` places, which the caller owns. The list outlives them.
    #[inline]
    pub(super) unsafe fn new(node: NonNull<Node<S>>, count: usize, leader: bool) -> Self {
        Seats { node, count, leader }
    }

    #[inline]
    pub(super) fn into_one(self) -> Seat<S> {
        debug_assert_eq!(self.count, 1);
        Seat(self.node.map_addr(|address| address | usize::from(self.leader)))
    }

    /// Offers a place, and says whether it is the leader's. If `accept` takes it, the taker gets
    /// it from `List::claim`.
    #[inline]
    pub(crate) fn offer(&mut self, accept: impl FnOnce(bool) -> bool) -> bool {
        assert!(self.count > 0);
        let taken = accept(self.leader);
        if taken {
            self.count -= 1;
            self.leader = false;
        }
        taken
    }

    /// Gives back the places that nobody took. The helper looks at the head again afterwards.
    #[inline]
    pub(crate) fn return_rest(self) {
        if self.count > 0 {
            // SAFETY: the places keep the node alive until they are counted out (L1).
            let _ = unsafe { &(*self.node.as_ptr()).state }.leave(self.count, self.leader);
        }
    }
}

/// One holder's place: its node, with the low bit set for the leader. As one word, it lets a guard
/// travel in two registers.
#[must_use]
pub(crate) struct Seat<S>(NonNull<Node<S>>);

// SAFETY: a seat reads the key by reference, and its exit may drop keys.
unsafe impl<S: Send + Sync> Send for Seat<S> {}
// SAFETY: as above; a shared seat can be turned into an owned one.
unsafe impl<S: Send + Sync> Sync for Seat<S> {}

impl<S> Seat<S> {
    #[inline]
    fn untagged(&self) -> NonNull<Node<S>> {
        // SAFETY: this takes back the offset that the tag added, within the node.
        unsafe { self.0.byte_sub(usize::from(self.is_leader())) }
    }

    #[inline]
    pub(crate) fn node(&self) -> &Node<S> {
        // SAFETY: a holder's node stays the head (L1).
        let node = unsafe { self.untagged().as_ref() };
        node.canary.read();
        node
    }

    #[inline]
    pub(crate) fn is_leader(&self) -> bool {
        self.0.addr().get() & 1 != 0
    }

    /// `None` in an exclusive session.
    #[inline]
    pub(crate) fn key(&self) -> Option<&S> {
        // SAFETY: the node is not retired while we hold the seat (L3).
        unsafe { self.node().key() }
    }

    /// Another seat in the same session, as a follower.
    #[inline]
    pub(crate) fn share(&self) -> Self {
        self.node().state.share();
        Seat(self.untagged())
    }

    /// # Safety
    /// The seat is not used again.
    #[inline]
    pub(crate) unsafe fn leave(&mut self) -> Exit {
        // Only the word stays borrowed: the node may be reused as soon as we are counted out.
        self.node().state.leave(1, self.is_leader())
    }
}
