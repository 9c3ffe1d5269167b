//! The shipped code under loom (`--cfg gme_loom`) and shuttle (`--cfg gme_shuttle`).
//!
//! Both checkers run all threads of a model on one real thread. So std's thread-locals are
//! per model, and std's atomics and mutexes are bookkeeping that the checker does not see and that
//! orders nothing for it.

mod harness;
#[cfg(gme_loom)]
mod models;
#[cfg(gme_shuttle)]
mod random;
pub(crate) mod shim;

#[cfg(gme_loom)]
pub(crate) use {harness::spawn, models::model_with};
