//! The shipped code under loom (`--cfg gme_loom`) and shuttle (`--cfg gme_shuttle`).
//!
//! Both checkers run all threads of a model on one real thread. So std's thread-locals are
//! per model, and std's atomics and mutexes are bookkeeping that the checker does not see and that
//! orders nothing for it.

#[cfg(doctest)]
mod compile_fail;
#[cfg(doctest)]
mod docs;
#[cfg(any(gme_loom, gme_shuttle))]
mod harness;
#[cfg(gme_loom)]
mod models;
#[cfg(all(test, not(any(gme_loom, gme_shuttle))))]
mod overflow;
#[cfg(gme_shuttle)]
mod random;
#[cfg(any(gme_loom, gme_shuttle))]
mod records;
#[cfg(any(gme_loom, gme_shuttle))]
pub(crate) mod shim;
