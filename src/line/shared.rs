//! The data that a lock's waiters and its helper share.

use std::hash::{Hash, RandomState};

use super::groups::Groups;
use super::inbox::Inbox;
use crate::platform::sync::Ordering::Relaxed;
use crate::platform::sync::{AtomicUsize, UnsafeCell};

/// A line is always used with the same list.
pub(crate) struct Line<S> {
    pub(super) inbox: Inbox<S>,
    /// Requests made, and neither admitted nor cancelled. Exclusion does not rest on it.
    pub(super) waiting: AtomicUsize,
    pub(super) groups: UnsafeCell<Groups<S>>,
    /// std's, since sessions may be named by a service's clients.
    pub(super) hasher: RandomState,
    /// Kept here so that dropping a guard needs no bounds on `S`.
    pub(super) eq: fn(&S, &S) -> bool,
}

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
}

impl<S> Line<S> {
    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }
}
