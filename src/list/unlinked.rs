//! A new session node that is not in the list yet, so that no other thread can see it.

use std::ptr::{self, NonNull};

use super::node::Node;
use super::state::State;
use crate::platform::sync::AtomicPtr;
use crate::platform::sync::Ordering::{Relaxed, Release};
use crate::reclaim::Hazard;

#[must_use]
pub(super) struct UnlinkedNode<S>(NonNull<Node<S>>);

impl<S> UnlinkedNode<S> {
    /// Takes the key, for a session of `size` holders of which one leads.
    #[inline(always)]
    pub(super) fn new(
        key: &mut Option<S>,
        size: usize,
        conflict: bool,
        hazard: &mut Hazard,
    ) -> Self {
        UnlinkedNode(hazard.alloc(|| Node::new(key.take(), State::new(size, conflict))))
    }

    /// Publishes the node in `link`, if that is null.
    #[inline(always)]
    pub(super) fn link(self, link: &AtomicPtr<Node<S>>) -> Result<NonNull<Node<S>>, Self> {
        // Release: pairs with the loads in `Head::finish_append` and `Hazard::protect`, for the
        // node and for the sessions before it.
        let linked = link.compare_exchange(ptr::null_mut(), self.0.as_ptr(), Release, Relaxed);
        if linked.is_ok() { Ok(self.0) } else { Err(self) }
    }

    /// Gives the key back.
    #[inline]
    pub(super) fn abandon(self, key: &mut Option<S>, hazard: &mut Hazard) {
        // SAFETY: the node was never published, so it is ours alone.
        unsafe {
            *key = self.0.as_ref().take_key();
            hazard.retire(self.0);
        }
    }
}
