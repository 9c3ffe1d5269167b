//! The list of all hazard slots. It grows and shrinks with the threads, and nobody waits for it.
//!
//! Scans visit the list together. Unlinking needs the list alone, so a finished record only marks
//! a sweep as due, and whoever finds the list without visitors does it.

use std::iter;
use std::ptr::{self, NonNull};

use super::pool::Pool;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicPtr, AtomicUsize, UnsafeCell, const_fn};

/// One thread's hazard slot and pool, on cache lines of its own.
#[repr(align(64))]
pub(super) struct Record {
    pub(super) slot: AtomicPtr<u8>,
    pub(super) pool: UnsafeCell<Pool>,
    /// Written before the record is pushed, and read while it is linked.
    next: UnsafeCell<*mut Record>,
    finished: AtomicBool,
}

/// How long a caller may be kept sweeping by records that finish meanwhile.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sweep {
    /// For a call on a lock, whose work must be bounded.
    Once,
    /// For the end of a thread.
    UntilClean,
}

// The gate: two flags and a count of visitors.
const DUE: usize = 1;
const SWEEPING: usize = 2;
const VISITOR: usize = 4;

pub(super) struct Registry {
    first: AtomicPtr<Record>,
    gate: AtomicUsize,
    len: AtomicUsize,
    /// Finished threads' blocks that a slot still named at the last sweep. The sweeper's.
    orphans: UnsafeCell<Pool>,
}

// SAFETY: `orphans` is used by one sweeper at a time, and holds only memory that any thread may free.
unsafe impl Sync for Registry {}

impl Registry {
    const_fn! {
        pub(super) fn new() -> Self {
            Registry {
                first: AtomicPtr::new(ptr::null_mut()),
                gate: AtomicUsize::new(0),
                len: AtomicUsize::new(0),
                orphans: UnsafeCell::new(Pool::new()),
            }
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Adds a record, which is the caller's until it calls [`finish`](Self::finish).
    pub(super) fn register(&self) -> NonNull<Record> {
        let record = NonNull::from(Box::leak(Box::new(Record {
            slot: AtomicPtr::new(ptr::null_mut()),
            pool: UnsafeCell::new(Pool::new()),
            next: UnsafeCell::new(ptr::null_mut()),
            finished: AtomicBool::new(false),
        })));
        self.len.fetch_add(1, Relaxed);
        // Counted even during a sweep, so that the record we link to is not freed and replaced by
        // another at its address, which would leave us a pointer with the wrong provenance.
        // SAFETY: the record is new.
        self.counted(|_| unsafe { self.push(record) });
        record
    }

    /// # Safety
    /// The record is allocated and not linked.
    unsafe fn push(&self, record: NonNull<Record>) {
        // Release: pairs with the loads of `first` in `hazards` and `sweep`, for the record.
        let _ = self.first.fetch_update(Release, Relaxed, |first| {
            // SAFETY: nobody else follows the link of a record that is not linked.
            unsafe { record.as_ref().next.with_mut(|next| *next = first) };
            Some(record.as_ptr())
        });
    }

    /// Gives a record up, to be freed by the next sweep.
    ///
    /// # Safety
    /// The record is the caller's (R1), who does not use it again.
    #[cold]
    pub(super) unsafe fn finish(&self, record: NonNull<Record>, sweep: Sweep) {
        // SAFETY: the record is not freed before this store (R3).
        let finished = unsafe { &(*record.as_ptr()).finished };
        // Release: pairs with the load in `sweep`, for the pool and our reads of protected blocks.
        finished.store(true, Release);
        // Release: pairs with the CAS in `sweep_if_due`, so that the sweep sees the store above.
        self.gate.fetch_or(DUE, Release);
        while self.sweep_if_due() && sweep == Sweep::UntilClean {}
    }

    /// Lends `scan` the published hazards, unless a sweep is under way.
    pub(super) fn visit(&self, scan: impl FnOnce(&mut dyn Iterator<Item = *mut u8>)) {
        self.counted(|sweeping| {
            if !sweeping {
                // SAFETY: no sweep starts while we are counted.
                scan(&mut unsafe { self.hazards() });
            }
        });
    }

    /// Runs `visit` as a visitor, and tells it whether a sweep is under way.
    fn counted(&self, visit: impl FnOnce(bool)) {
        // Acquire: pairs with the sweeper's releases of the gate, for the links it rewrote and as
        // `sweep` explains.
        visit(self.gate.fetch_add(VISITOR, Acquire) & SWEEPING != 0);
        // Release: pairs with the CAS in `sweep_if_due`, so our reads come before it frees records.
        if self.gate.fetch_sub(VISITOR, Release) == VISITOR | DUE {
            self.sweep_if_due();
        }
    }

    /// Every record's slot. Reads nothing before its first item is asked for.
    ///
    /// # Safety
    /// The caller is a visitor or the sweeper for as long as it uses the iterator (R3).
    unsafe fn hazards(&self) -> impl Iterator<Item = *mut u8> {
        let mut upcoming = None;
        iter::from_fn(move || {
            // Acquire: pairs with `push`.
            let record = upcoming.unwrap_or_else(|| self.first.load(Acquire));
            // SAFETY: linked records stay allocated, and their links unchanged (R3).
            let record = unsafe { record.as_ref() }?;
            // SAFETY: as above.
            upcoming = Some(record.next.with(|next| unsafe { *next }));
            // Acquire: pairs with `Hazard::publish`.
            Some(record.slot.load(Acquire))
        })
    }

    /// Returns whether it swept.
    fn sweep_if_due(&self) -> bool {
        // Acquire: pairs with every release of the gate.
        let alone = self.gate.compare_exchange(DUE, SWEEPING, Acquire, Relaxed).is_ok();
        if alone {
            // SAFETY: the CAS found no visitor and no sweeper, and now turns scans and sweeps away.
            self.orphans.with_mut(|orphans| unsafe { self.sweep(&mut *orphans) });
            // Release: pairs with the next visit or sweep.
            self.gate.fetch_sub(SWEEPING, Release);
        }
        alone
    }

    /// # Safety
    /// The caller is the sweeper.
    unsafe fn sweep(&self, orphans: &mut Pool) {
        // Acquire: pairs with `push`. Nobody scans while the live records are off the list.
        let mut upcoming = self.first.swap(ptr::null_mut(), Acquire);
        // Release and Acquire pair with `counted`: a thread that registers from now on sees the
        // swap. One that is already counted may have read any record, so all stay for now.
        // All this is for the sake of its link's provenance, which no checker here can see.
        let may_free = self.gate.fetch_add(0, AcqRel) < VISITOR;
        if !may_free {
            self.gate.fetch_or(DUE, Relaxed);
        }
        while let Some(record) = NonNull::new(upcoming) {
            // SAFETY: only the sweeper frees a record or rewrites its link (R3).
            let shared = unsafe { record.as_ref() };
            // SAFETY: as above.
            upcoming = shared.next.with(|next| unsafe { *next });
            // Acquire: pairs with `finish`.
            if may_free && shared.finished.load(Acquire) {
                // SAFETY: a finished record is the sweeper's (R1), and `register` boxed it.
                let record = unsafe { Box::from_raw(record.as_ptr()) };
                // SAFETY: as above.
                record.pool.with_mut(|pool| orphans.adopt(unsafe { &mut *pool }));
                self.len.fetch_sub(1, Relaxed);
            } else {
                // SAFETY: the swap unlinked it.
                unsafe { self.push(record) };
            }
        }
        // SAFETY: the caller is the sweeper.
        orphans.release_unprotected(unsafe { self.hazards() });
        orphans.shrink_to(0);
    }
}
