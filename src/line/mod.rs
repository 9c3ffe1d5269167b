//! The line of waiting requests, and the helper that serves it.
//!
//! A request that cannot enter at once announces itself in the inbox. The line has no thread of its
//! own. Whichever thread changes something takes the role of helper if that is free, and otherwise
//! leaves the change for the current helper. The helper sorts new requests into groups by session,
//! and admits the first group when the current session has emptied. On a lock with overtaking it
//! first only wakes that group's oldest request, and new requests may enter until that is polled.
//!
//! Invariants, cited by number in `SAFETY` comments:
//!
//! - **W1.** A request has one `QueuedRequest`, whose owner alone touches its key and queue link.
//! - **W2.** A request's link in the inbox, `below`, is written only before it is pushed there.
//! - **W3.** At most one thread has the helper's role, and only that thread touches the groups and
//!   the listeners.
//! - **W4.** A request pushed during a helper's last round carries a reference for that helper.
//! - **W5.** Every announcement, cancellation and last exit of a closed session is followed by a
//!   round, or by the wake of a waiter that will run one when it is polled or dropped. While
//!   nobody waits, a listener may stay in the inbox until the next of these.

mod allowance;
mod groups;
mod helper;
pub(crate) mod inbox;
mod key_ops;
mod listener;
mod listeners;
mod next_helper;
mod pending_wakes;
mod queue;
mod request;
mod round;
mod shared;
pub(crate) mod slot;
mod waiter;

pub(crate) use allowance::Stage;
pub(crate) use listener::Listener;
pub(crate) use shared::Line;
pub(crate) use waiter::Waiter;
