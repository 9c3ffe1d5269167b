//! A value that is switched between sessions.
//!
//! The lock decides who is admitted and when. This layer adds one state machine under a mutex, in
//! `machine.rs`, which decides what an admitted request does next. The machine owns the switch, the
//! timers and each waiting request's place in the lock, so none of them depends on one caller.
//!
//! The mutex is never held while foreign code runs. A transition only collects its wakes and drops
//! as `Effects`, and `shared.rs` carries them out after unlocking. An entry to the loaded session
//! does not reach the machine at all: `reader.rs` joins the lock's current session directly.
//!
//! | files | job |
//! |---|---|
//! | `definition`, `methods`, `guard`, `future`, `status`, `error`, `switch` | the public types |
//! | `entering`, `entry`, `request`, `reader`, `writer` | a caller's side: waiting for the value, and holding it |
//! | `shared`, `background` | the mutex, and whatever calls the machine without a caller |
//! | `machine`, `polling` | the states and transitions, and a waiting future's next step in each |
//! | `attempt`, `requests`, `sleepers`, `watchers`, `store`, `timer` | the parts of the machine's state |
//! | `effects`, `job`, `session` | what those parts pass around |
#![deny(unsafe_code)]

mod attempt;
mod background;
pub(crate) mod definition;
mod effects;
mod entering;
mod entry;
pub(crate) mod error;
pub(crate) mod future;
pub(crate) mod guard;
mod job;
mod machine;
mod methods;
mod polling;
#[allow(unsafe_code)]
mod reader;
mod request;
mod requests;
mod session;
mod shared;
mod sleepers;
pub(crate) mod status;
mod store;
pub(crate) mod switch;
mod timer;
mod watchers;
mod writer;
