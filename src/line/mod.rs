//! The line of waiting requests, and the helper that serves it.
//!
//! Invariants, cited by number in `SAFETY` comments:
//!
//! - **W1.** A request has one ticket, and only the ticket's owner touches its key and queue link.
//! - **W2.** A request's `below` is written only before it is pushed on the inbox.
//! - **W3.** At most one thread has the helper's role, and only that thread touches the groups.
//! - **W4.** A request pushed during a helper's last round carries a reference for that helper.
//! - **W5.** Every announcement, cancellation and last exit of a closed session is followed by a
//!   round, or by the wake of a waiter that will run one when it is polled or dropped.

mod groups;
mod helper;
pub(crate) mod inbox;
mod pending_wakes;
mod queue;
mod relief;
mod request;
mod round;
mod shared;
pub(crate) mod slot;
mod waiter;

pub(crate) use shared::Line;
pub(crate) use waiter::Waiter;
