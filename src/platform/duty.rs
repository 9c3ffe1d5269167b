//! Which locks and resources this thread is in the middle of serving, so that foreign code that would
//! wait on one of them is refused. It would be waiting for its own caller.

use std::cell::Cell;
use std::ptr;

use crate::platform::sync::local;

/// A lock, known by its list's address, or a resource, by its own; and those of the calls further out.
struct Duty {
    lock: usize,
    outer: *const Duty,
}

local! {
    static DUTY: Cell<*const Duty> = Cell::new(ptr::null());
}

impl Drop for Duty {
    #[inline]
    fn drop(&mut self) {
        let _ = DUTY.try_with(|innermost| innermost.set(self.outer));
    }
}

/// Runs `work`, during which this thread has the helper's role, owes wakes, or has a seat or a
/// place in line that its caller cannot yet give up. For a resource, it is polling the switch.
#[inline(always)]
pub(crate) fn on_duty<L, R>(lock: *const L, work: impl FnOnce() -> R) -> R {
    let outer = DUTY.try_with(Cell::get).unwrap_or(ptr::null());
    let duty = Duty { lock: lock.addr(), outer };
    let _ = DUTY.try_with(|innermost| innermost.set(&duty));
    work()
}

pub(crate) fn is_on_duty<L>(lock: &L) -> bool {
    let mut upcoming = DUTY.try_with(Cell::get).unwrap_or(ptr::null());
    // SAFETY: every duty in the chain lives in a frame of `on_duty` further up this stack.
    while let Some(duty) = unsafe { upcoming.as_ref() } {
        if duty.lock == ptr::from_ref(lock).addr() {
            return true;
        }
        upcoming = duty.outer;
    }
    false
}
