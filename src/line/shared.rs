//! The data that a lock's waiters and its helper share.

use std::hash::RandomState;

use super::allowance::Allowance;
use super::groups::Groups;
use super::inbox::Inbox;
use super::listeners::Listeners;
use crate::platform::sync::Ordering::Relaxed;
use crate::platform::sync::{AtomicBool, AtomicUsize, UnsafeCell};

/// A line is always used with the same list.
pub(crate) struct Line<S> {
    pub(super) inbox: Inbox<S>,
    /// Requests made, and neither admitted nor cancelled. Exclusion does not rest on it.
    pub(super) waiting: AtomicUsize,
    pub(crate) allowance: Allowance,
    /// Listeners made and not cancelled.
    pub(super) listening: AtomicUsize,
    /// Set by a downgrade before it calls the helper, and cleared by the helper.
    pub(super) downgraded: AtomicBool,
    pub(super) filed: UnsafeCell<Filed<S>>,
    /// std's, since sessions may be named by a service's clients.
    pub(super) hasher: RandomState,
}

/// What the helper has taken out of the inbox, and alone may touch (W3).
pub(super) struct Filed<S> {
    pub(super) groups: Groups<S>,
    pub(super) listeners: Listeners<S>,
}

impl<S> Line<S> {
    pub(crate) fn new(overtaking: u16) -> Self {
        Line {
            inbox: Inbox::new(),
            waiting: AtomicUsize::new(0),
            allowance: Allowance::new(overtaking),
            listening: AtomicUsize::new(0),
            downgraded: AtomicBool::new(false),
            filed: UnsafeCell::new(Filed { groups: Groups::new(), listeners: Listeners::new() }),
            hasher: RandomState::new(),
        }
    }

    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }
}
