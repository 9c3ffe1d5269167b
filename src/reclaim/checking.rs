//! Lets a model set up and tear down its threads' records outside the part that it explores.

use std::cell::Cell;
use std::ptr::NonNull;

use super::registry::Record;
use super::{RECORD, REGISTRY, THREAD_END};

pub(crate) struct Detached(Option<NonNull<Record>>);

// SAFETY: a record has one user at a time (R1), and the checker's spawn and join order them.
unsafe impl Send for Detached {}

impl Detached {
    pub(crate) fn new() -> Self {
        Detached(Some(REGISTRY.register()))
    }

    pub(crate) fn take() -> Self {
        Detached(RECORD.with(Cell::take))
    }

    pub(crate) fn attach(self) {
        THREAD_END.with(|end| end.armed.set(true));
        assert!(RECORD.with(|record| record.replace(self.0)).is_none());
    }
}

/// The number of records that the registry has not freed.
pub(crate) fn records() -> usize {
    REGISTRY.len()
}
