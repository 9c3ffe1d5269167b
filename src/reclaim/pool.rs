//! A thread's retired blocks, and those it may reuse.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use super::registry::Registry;
use crate::sync::Ordering::SeqCst;
use crate::sync::{Canary, fence, scan_threshold};

/// A type that lives in pooled blocks.
///
/// # Safety
/// The type is `repr(C)`, is aligned to at least 8, is not zero-sized, and starts with a [`Canary`].
pub(crate) unsafe trait Pooled {}

/// An allocation that its owner has given up. Untyped, since one pool serves every kind of lock.
pub(super) struct Block {
    start: NonNull<Canary>,
    layout: Layout,
    /// Set during a scan that finds the block in a slot.
    protected: bool,
}

impl Block {
    /// # Safety
    /// `start` came from [`Pool::take`], holds a `T`, and becomes this block's to free.
    #[inline]
    pub(super) unsafe fn new<T: Pooled>(start: NonNull<T>) -> Self {
        Block { start: start.cast(), layout: Layout::new::<T>(), protected: false }
    }

    fn assert_unread(&self) {
        // SAFETY: the block is allocated, and starts with a canary (`Pooled`).
        unsafe { self.start.as_ref() }.kill();
    }

    /// Only for a block that nobody can still read (R2).
    pub(super) fn free(self) {
        self.assert_unread();
        // SAFETY: `Pool::take` allocated the block with this layout, and `self` owns it.
        unsafe { alloc::dealloc(self.start.as_ptr().cast(), self.layout) };
    }
}

pub(super) struct Pool {
    /// Blocks that a slot may still name.
    retired: Vec<Block>,
    /// Blocks that no slot named in a scan, on one shelf for each layout the thread has met.
    shelves: Vec<(Layout, Vec<Block>)>,
}

impl Pool {
    pub(super) const fn new() -> Self {
        Pool { retired: Vec::new(), shelves: Vec::new() }
    }

    /// Memory for a `T`.
    #[inline]
    pub(super) fn take<T: Pooled>(&mut self) -> NonNull<T> {
        let layout = Layout::new::<T>();
        if let Some(block) = self.shelf(layout).and_then(Vec::pop) {
            return block.start.cast();
        }
        // SAFETY: a `Pooled` type is not zero-sized.
        let start = unsafe { alloc::alloc(layout) };
        NonNull::new(start.cast()).unwrap_or_else(|| alloc::handle_alloc_error(layout))
    }

    #[inline]
    fn shelf(&mut self, layout: Layout) -> Option<&mut Vec<Block>> {
        self.shelves.iter_mut().find_map(|(kind, shelf)| (*kind == layout).then_some(shelf))
    }

    #[inline]
    pub(super) fn retire(&mut self, block: Block, registry: &Registry) {
        self.retired.push(block);
        // With twice as many blocks as slots, a scan releases at least half of them.
        let threshold = scan_threshold(registry.len());
        if self.retired.len() >= threshold {
            self.scan(registry, threshold);
        }
    }

    #[cold]
    fn scan(&mut self, registry: &Registry, threshold: usize) {
        // During a sweep the visit is refused, and the next retirement tries again.
        registry.visit(|hazards| {
            self.release_unprotected(hazards);
            // AddressSanitizer sees a use after free only if the block really is freed.
            self.shrink_to(if cfg!(gme_asan) { 0 } else { 2 * threshold });
        });
    }

    /// Makes every retired block that `hazards` does not name reusable. The iterator must be lazy:
    /// the slots have to be read after the fence.
    pub(super) fn release_unprotected(&mut self, hazards: impl Iterator<Item = *mut u8>) {
        // Pairs with the fence in `Hazard::protect`, which argues both outcomes.
        fence(SeqCst);
        let address = |block: &Block| block.start.addr().get();
        // Searching a short list costs less than sorting it.
        let sorted = self.retired.len() > 64;
        if sorted {
            self.retired.sort_unstable_by_key(address);
        }
        // The low bits of a hazard may be its source's flags.
        for hazard in hazards.map(|hazard| hazard.addr() & !7) {
            let found = if sorted {
                self.retired.binary_search_by_key(&hazard, address).ok()
            } else {
                self.retired.iter().position(|block| address(block) == hazard)
            };
            if let Some(at) = found {
                self.retired[at].protected = true;
            }
        }
        for at in (0..self.retired.len()).rev() {
            if !std::mem::take(&mut self.retired[at].protected) {
                let block = self.retired.swap_remove(at);
                block.assert_unread();
                match self.shelf(block.layout) {
                    Some(shelf) => shelf.push(block),
                    None => self.shelves.push((block.layout, vec![block])),
                }
            }
        }
    }

    /// Frees all but `keep` blocks of each shelf, and storage left over from a burst.
    pub(super) fn shrink_to(&mut self, keep: usize) {
        for (_, shelf) in &mut self.shelves {
            shelf.drain(keep.min(shelf.len())..).for_each(Block::free);
            shelf.shrink_to(4 * keep);
        }
        self.retired.shrink_to(4 * keep);
    }

    /// Takes over the retired blocks of a finished thread, and frees its reusable ones.
    pub(super) fn adopt(&mut self, orphaned: &mut Pool) {
        self.retired.append(&mut orphaned.retired);
        orphaned.shrink_to(0);
    }
}
