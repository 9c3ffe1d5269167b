//! Calls into foreign code, which is any code that the user supplies: a waker, a key's `Eq`, `Hash`
//! and `Drop`, or a switch.

use std::any::Any;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::sync::rethrow_checker_report;

/// Runs foreign code whose panic must not reach the caller, and returns `None` if it panicked.
///
/// The caller is usually a bystander that owes other requests their admission or their wake. The
/// panic hook has reported the panic by the time it gets here.
#[inline]
pub(crate) fn contain<R>(foreign: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(foreign)).map_err(drop_payload).ok()
}

/// A payload's destructor is foreign too, and may panic with another. An endless chain is cut short.
#[cold]
fn drop_payload(mut payload: Box<dyn Any + Send>) {
    payload = rethrow_checker_report(payload);
    for _ in 0..4 {
        match catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            Ok(()) => return,
            Err(next) => payload = next,
        }
    }
    mem::forget(payload);
}

/// Drops a foreign value, containing a panic.
#[inline]
pub(crate) fn discard<T>(value: T) {
    contain(|| drop(value));
}
