//! The list of all hazard slots. It grows and shrinks with the threads, and nobody waits for it.
//!
//! Scans may visit the list at any time, so a thread that stalls here keeps no other from reusing
//! its blocks. A finished record marks a sweep as due, and whoever finds the list without visitors
//! does it. The sweeper unlinks such records, and frees them once it finds no visitor again.

use std::ptr::{self, NonNull};
use std::{iter, mem};

use super::pool::Pool;
use crate::platform::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::platform::sync::{AtomicBool, AtomicPtr, AtomicUsize, Canary, UnsafeCell, const_fn};

/// One thread's hazard slot and pool, on cache lines of its own.
#[repr(align(64))]
pub(crate) struct Record {
    pub(crate) slot: AtomicPtr<u8>,
    pub(crate) pool: UnsafeCell<Pool>,
    /// Always an older record, which acquiring `first` has covered. So it needs no ordering.
    next: AtomicPtr<Record>,
    finished: AtomicBool,
    canary: Canary,
}

/// How long a caller may be kept sweeping by records that finish meanwhile.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sweep {
    /// For a call on a lock, whose work must be bounded.
    Once,
    /// For the end of a thread.
    UntilClean,
}

// The gate: two flags and a count of visitors.
const DUE: usize = 1;
const SWEEPING: usize = 2;
const VISITOR: usize = 4;

pub(crate) struct Registry {
    first: AtomicPtr<Record>,
    gate: AtomicUsize,
    len: AtomicUsize,
    orphans: UnsafeCell<Orphans>,
}

/// What finished threads have left. The sweeper's.
struct Orphans {
    /// The blocks that a slot still named at the last sweep.
    pool: Pool,
    /// Unlinked, but a visitor may still be reading them.
    records: Vec<NonNull<Record>>,
}

// SAFETY: `orphans` is used by one sweeper at a time, and holds only memory that any thread may free.
unsafe impl Sync for Registry {}

impl Registry {
    const_fn! {
        pub(crate) fn new() -> Self {
            Registry {
                first: AtomicPtr::new(ptr::null_mut()),
                gate: AtomicUsize::new(0),
                len: AtomicUsize::new(0),
                orphans: UnsafeCell::new(Orphans { pool: Pool::new(), records: Vec::new() }),
            }
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Adds a record, which is the caller's until it calls [`finish`](Self::finish).
    pub(crate) fn register(&self) -> NonNull<Record> {
        let record = NonNull::from(Box::leak(Box::new(Record {
            slot: AtomicPtr::new(ptr::null_mut()),
            pool: UnsafeCell::new(Pool::new()),
            next: AtomicPtr::new(ptr::null_mut()),
            finished: AtomicBool::new(false),
            canary: Canary::new(),
        })));
        self.len.fetch_add(1, Relaxed);
        // As a visitor, so that the record we link to is not freed and replaced by another at its
        // address, which would leave us a pointer with the wrong provenance.
        self.counted(|| {
            let mut first = self.first.load(Relaxed);
            // Not `fetch_update`: shuttle's does not look again after a closure that uses an atomic.
            loop {
                // SAFETY: the record is ours, and not finished.
                unsafe { record.as_ref() }.next.store(first, Relaxed);
                // Release: pairs with the load of `first` in `records`, for the record.
                match self.first.compare_exchange(first, record.as_ptr(), Release, Relaxed) {
                    Ok(_) => break,
                    Err(now) => first = now,
                }
            }
        });
        record
    }

    /// Gives a record up, to be freed by the next sweep.
    ///
    /// # Safety
    /// The record is the caller's (R1), who does not use it again.
    #[cold]
    pub(crate) unsafe fn finish(&self, record: NonNull<Record>, sweep: Sweep) {
        // SAFETY: the record is not freed before this store (R3).
        let finished = unsafe { &(*record.as_ptr()).finished };
        // Release: pairs with the load in `sweep`, for the pool and our reads of protected blocks.
        finished.store(true, Release);
        // Release: pairs with the CAS in `sweep_if_due`, so that the sweep sees the store above.
        self.gate.fetch_or(DUE, Release);
        while self.sweep_if_due() && sweep == Sweep::UntilClean {}
    }

    /// Lends `scan` the published hazards.
    pub(crate) fn visit(&self, scan: impl FnOnce(&mut dyn Iterator<Item = *mut u8>)) {
        // SAFETY: we are a visitor.
        self.counted(|| scan(&mut unsafe { self.hazards() }));
    }

    fn counted(&self, visit: impl FnOnce()) {
        // Acquire: pairs with the look at the gate in `sweep`, so that we reach no record it frees.
        // A scan's fence would do as well, but `register` has none, and no checker sees provenance.
        self.gate.fetch_add(VISITOR, Acquire);
        visit();
        // Release: pairs with that same look, so our reads come before it frees records.
        if self.gate.fetch_sub(VISITOR, Release) == VISITOR | DUE {
            self.sweep_if_due();
        }
    }

    /// The linked records, newest first. Reads nothing before its first item is asked for.
    ///
    /// # Safety
    /// The caller is a visitor or the sweeper for as long as it uses the iterator and its items (R3).
    unsafe fn records(&self) -> impl Iterator<Item = NonNull<Record>> {
        let mut upcoming = None;
        iter::from_fn(move || {
            // Acquire: pairs with `register`.
            let record = NonNull::new(upcoming.unwrap_or_else(|| self.first.load(Acquire)))?;
            // SAFETY: a record that we can reach stays allocated (R3).
            let shared = unsafe { record.as_ref() };
            upcoming = Some(shared.next.load(Relaxed));
            shared.canary.read();
            Some(record)
        })
    }

    /// # Safety
    /// As for [`records`](Self::records).
    unsafe fn hazards(&self) -> impl Iterator<Item = *mut u8> {
        // Acquire: pairs with `Hazard::publish`.
        // SAFETY: the caller's promise.
        unsafe { self.records().map(|record| record.as_ref().slot.load(Acquire)) }
    }

    /// Returns whether it swept.
    fn sweep_if_due(&self) -> bool {
        // Acquire: pairs with every release of the gate.
        let alone = self.gate.compare_exchange(DUE, SWEEPING, Acquire, Relaxed).is_ok();
        if alone {
            // SAFETY: the CAS found no sweeper, and now turns others away.
            self.orphans.with_mut(|orphans| unsafe { self.sweep(&mut *orphans) });
            // Release: pairs with the next sweep.
            self.gate.fetch_sub(SWEEPING, Release);
        }
        alone
    }

    /// # Safety
    /// The caller is the sweeper.
    unsafe fn sweep(&self, orphans: &mut Orphans) {
        let mut link = &self.first;
        // SAFETY: the caller is the sweeper.
        for pointer in unsafe { self.records() } {
            // SAFETY: only the sweeper frees a record.
            let record = unsafe { pointer.as_ref() };
            // Acquire: pairs with `finish`.
            if record.finished.load(Acquire) {
                let next = record.next.load(Relaxed);
                if link.compare_exchange(pointer.as_ptr(), next, Relaxed, Relaxed).is_ok() {
                    // SAFETY: a finished record's pool is the sweeper's (R1).
                    record.pool.with_mut(|pool| orphans.pool.adopt(unsafe { &mut *pool }));
                    orphans.records.push(pointer);
                    continue;
                }
                // A new record has come in front of it.
                self.gate.fetch_or(DUE, Relaxed);
            }
            link = &record.next;
        }

        // Release and Acquire pair with `counted`: a later visitor sees the new links, and an
        // earlier one is either done or still counted.
        if self.gate.fetch_add(0, AcqRel) < VISITOR {
            for record in mem::take(&mut orphans.records) {
                // SAFETY: nobody can reach it any more (R3), and `register` boxed it.
                let record = unsafe { Box::from_raw(record.as_ptr()) };
                record.canary.kill();
                self.len.fetch_sub(1, Relaxed);
            }
        } else {
            self.gate.fetch_or(DUE, Relaxed);
        }
        // SAFETY: the caller is the sweeper.
        orphans.pool.release_unprotected(unsafe { self.hazards() });
        orphans.pool.shrink_to(0);
    }
}
