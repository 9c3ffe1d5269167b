//! An allocator that counts. Shared by the memory tests and the space benchmark.
#![allow(dead_code, reason = "each user takes its own share")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

struct Counting;

#[global_allocator]
static HEAP: Counting = Counting;
static BYTES: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// Runs before each release on its thread, until it returns `true`.
pub type Hook = fn(Layout) -> bool;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    pub static BEFORE_FREE: Cell<Option<Hook>> = const { Cell::new(None) };
}

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let bytes = BYTES.fetch_add(layout.size() as isize, Relaxed) + layout.size() as isize;
        if bytes > PEAK.load(Relaxed) {
            PEAK.fetch_max(bytes, Relaxed);
        }
        let _ = ALLOCATIONS.try_with(|count| count.set(count.get() + 1));
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if let Ok(Some(hook)) = BEFORE_FREE.try_with(Cell::take) {
            BEFORE_FREE.set((!hook(layout)).then_some(hook));
        }
        BYTES.fetch_sub(layout.size() as isize, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Bytes allocated and not freed, in the whole process.
pub fn bytes() -> isize {
    BYTES.load(Relaxed)
}

/// How many more bytes are allocated after `run` than before.
pub fn growth(run: impl FnOnce()) -> isize {
    let before = bytes();
    run();
    bytes() - before
}

/// The most bytes that were allocated at any moment of `run`, above those before it.
pub fn peak(run: impl FnOnce()) -> isize {
    let before = bytes();
    PEAK.store(before, Relaxed);
    run();
    PEAK.load(Relaxed) - before
}

/// How often `run` allocates on this thread.
pub fn allocations(run: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    run();
    ALLOCATIONS.get() - before
}
