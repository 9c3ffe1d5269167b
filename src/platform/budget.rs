//! Taking part in tokio's cooperative budget.

/// Charges the running task for an entry, and says whether it must yield first.
///
/// Asking tokio costs about as much as the entry itself, so a thread asks at every fourth. A task
/// that does nothing but enter then yields after 512 entries, where tokio's own locks allow 128.
#[cfg(feature = "tokio")]
#[inline]
pub(crate) fn is_spent() -> bool {
    use std::cell::Cell;
    use std::task::{Context, Poll, Waker};

    thread_local! {
        static ENTRIES: Cell<u8> = const { Cell::new(0) };
    }

    #[inline(never)]
    fn charge() -> bool {
        // The caller wakes the task itself. tokio would put the wake off until its queue has run
        // dry, which is too long for a task that yields while inside.
        match tokio::task::coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(unit) => {
                unit.made_progress();
                false
            }
            Poll::Pending => true,
        }
    }

    let count = ENTRIES.try_with(|entries| entries.replace(entries.get().wrapping_add(1)));
    count.is_ok_and(|count| count % 4 == 0) && charge()
}

#[cfg(not(feature = "tokio"))]
#[inline]
pub(crate) fn is_spent() -> bool {
    false
}
