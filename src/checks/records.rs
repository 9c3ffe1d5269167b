//! Lets a model set up and tear down its threads' records outside the part that it explores.

use std::cell::Cell;
use std::ptr::NonNull;

use crate::reclaim::registry::Record;
use crate::reclaim::{OWNER, Owner, RECORD, REGISTRY};

pub(crate) struct Detached(Option<NonNull<Record>>);

// SAFETY: a record has one user at a time (R1), and the checker's spawn and join order them.
unsafe impl Send for Detached {}

impl Detached {
    pub(crate) fn new() -> Self {
        Detached(Some(REGISTRY.register()))
    }

    pub(crate) fn take() -> Self {
        OWNER.with(|owner| owner.0.take());
        Detached(RECORD.with(Cell::take))
    }

    pub(crate) fn attach(self) {
        OWNER.with(|owner| owner.0.set(self.0));
        assert!(RECORD.with(|record| record.replace(self.0)).is_none());
    }
}

/// The number of records that the registry has not freed.
pub(crate) fn records() -> usize {
    REGISTRY.len()
}

/// Does what the end of the thread would.
pub(crate) fn release_thread() {
    drop(Owner(Cell::new(OWNER.with(|owner| owner.0.take()))));
}
