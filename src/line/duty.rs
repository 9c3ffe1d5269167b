//! Which lines this thread is helping, so that foreign code that would block on one is refused.

use std::cell::Cell;
use std::ptr;

use super::Line;
use crate::sync::local;

/// A line that this thread is helping or owes wakes for, and those of the calls further out.
struct Duty {
    line: *const (),
    outer: *const Duty,
}

impl Drop for Duty {
    #[inline]
    fn drop(&mut self) {
        let _ = DUTY.try_with(|innermost| innermost.set(self.outer));
    }
}

local! {
    static DUTY: Cell<*const Duty> = Cell::new(ptr::null());
}

#[inline]
pub(super) fn on_duty<S>(line: &Line<S>, work: impl FnOnce()) {
    let outer = DUTY.try_with(Cell::get).unwrap_or(ptr::null());
    let duty = Duty { line: ptr::from_ref(line).cast(), outer };
    let _ = DUTY.try_with(|innermost| innermost.set(&duty));
    work();
}

/// Whether the caller is a key's `Eq` or a waker that this thread runs as the line's helper. Such
/// a caller would wait for itself if it blocked on the line.
pub(super) fn is_on_duty<S>(line: &Line<S>) -> bool {
    let mut upcoming = DUTY.try_with(Cell::get).unwrap_or(ptr::null());
    // SAFETY: every duty in the chain lives in a frame of `on_duty` further up this stack.
    while let Some(duty) = unsafe { upcoming.as_ref() } {
        if duty.line == ptr::from_ref(line).cast() {
            return true;
        }
        upcoming = duty.outer;
    }
    false
}
