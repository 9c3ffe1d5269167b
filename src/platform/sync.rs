//! Every atomic, cell and thread-local of the protocol, from std or from a checker.
//!
//! The checkers are selected by `--cfg gme_loom` and `--cfg gme_shuttle` in this crate's own unit
//! tests. The usual `--cfg loom` would also reconfigure our dependencies, and would reconfigure
//! us in the models of crates that depend on this one.

pub(crate) use std::sync::atomic::Ordering;

#[cfg(all(test, any(gme_loom, gme_shuttle)))]
pub(crate) use crate::checks::shim::*;
#[cfg(not(all(test, any(gme_loom, gme_shuttle))))]
pub(crate) use real::*;

#[cfg(not(all(test, any(gme_loom, gme_shuttle))))]
mod real {
    pub(crate) use super::plain::UnsafeCell;
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, fence};
    pub(crate) use std::thread;

    /// How many retired nodes a thread gathers, at least, before it scans the hazard slots.
    #[inline]
    pub(crate) fn scan_threshold(threads: usize) -> usize {
        (2 * threads).max(32)
    }

    /// How many rounds a helper works before it passes the rest on.
    #[inline]
    pub(crate) fn helper_rounds() -> usize {
        8
    }

    /// How often a blocking form looks for its wake before it parks.
    pub(crate) const SPINS_BEFORE_PARKING: usize = 200;

    /// Marks memory that is reused, so that a checker can see a reader that overlaps the reuse.
    pub(crate) struct Canary;

    impl Canary {
        #[inline]
        pub(crate) fn new() -> Self {
            Canary
        }

        #[inline]
        pub(crate) fn read(&self) {}

        #[inline]
        pub(crate) fn kill(&self) {}
    }

    macro_rules! local {
        ($(#[$doc:meta])* $vis:vis static $name:ident: $type:ty = $init:expr;) => {
            std::thread_local!($(#[$doc])* $vis static $name: $type = const { $init });
        };
    }

    macro_rules! global {
        ($vis:vis static $name:ident: $type:ty = $init:expr;) => {
            $vis static $name: $type = $init;
        };
    }

    /// A `const fn`, except under a checker, whose atomics are built at run time.
    macro_rules! const_fn {
        ($(#[$doc:meta])* $vis:vis fn $($rest:tt)*) => {
            $(#[$doc])* $vis const fn $($rest)*
        };
    }

    pub(crate) use {const_fn, global, local};
}

#[cfg(not(all(test, gme_loom)))]
pub(crate) mod plain {
    /// std's cell behind loom's interface.
    pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline]
        pub(crate) const fn new(value: T) -> Self {
            UnsafeCell(std::cell::UnsafeCell::new(value))
        }

        #[inline]
        pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
            read(self.0.get())
        }

        #[inline]
        pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
            write(self.0.get())
        }
    }
}
