//! Records which locks and resources this thread is in the middle of serving.
//!
//! A lock calls wakers and keys' code while it still owes other requests their admission. If that
//! code blocked on the same lock, it would wait for its own caller. The blocking forms look here,
//! and panic instead.

use std::cell::Cell;
use std::ptr;

use crate::platform::sync::local;

/// One call of `while_serving` on this thread's stack. `lock` is an address that identifies a lock
/// or a resource.
struct Call {
    lock: usize,
    outer: *const Call,
}

local! {
    static INNERMOST: Cell<*const Call> = Cell::new(ptr::null());
}

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        let _ = INNERMOST.try_with(|innermost| innermost.set(self.outer));
    }
}

/// Runs `work`, during which this thread has the helper's role, owes wakes, or has a permit or a
/// place in line that its caller cannot yet give up. For a resource, it is polling the switch.
#[inline(always)]
pub(crate) fn while_serving<L, R>(lock: *const L, work: impl FnOnce() -> R) -> R {
    let outer = INNERMOST.try_with(Cell::get).unwrap_or(ptr::null());
    let call = Call { lock: lock.addr(), outer };
    let _ = INNERMOST.try_with(|innermost| innermost.set(&call));
    work()
}

pub(crate) fn is_serving<L>(lock: &L) -> bool {
    let mut upcoming = INNERMOST.try_with(Cell::get).unwrap_or(ptr::null());
    // SAFETY: every call in the chain lives in a frame of `while_serving` further up this stack.
    while let Some(call) = unsafe { upcoming.as_ref() } {
        if call.lock == ptr::from_ref(lock).addr() {
            return true;
        }
        upcoming = call.outer;
    }
    false
}
