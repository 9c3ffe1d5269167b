//! Async group mutual exclusion.

mod blocking;
mod budget;
#[cfg(all(test, any(gme_loom, gme_shuttle)))]
mod checks;
mod clock;
#[cfg(doctest)]
mod compile_fail;
mod duty;
mod enter;
mod foreign;
mod gme;
mod guard;
mod line;
mod list;
#[cfg(all(test, not(any(gme_loom, gme_shuttle))))]
mod overflow_tests;
mod raw;
mod reclaim;
mod resource;
mod sync;
mod tied;
mod trace;

pub use enter::{Enter, EnterExclusive, EnterExclusiveOwned, EnterOwned};
pub use gme::Gme;
pub use guard::{ExclusiveGuard, Guard, OwnedExclusiveGuard, OwnedGuard};
pub use resource::{
    ExclusiveResourceGuard, OwnedExclusiveResourceGuard, OwnedResourceGuard, Resource,
    ResourceFuture, ResourceGuard, ResourceStats, Switch, SwitchError,
};
pub use tied::Tied;
