//! `Resource`, on a paused clock.

#[cfg(feature = "tokio")]
mod abandoning;
mod backend;
mod cancelling;
mod closing;
#[path = "../common/mod.rs"]
mod common;
mod failing;
mod foreign;
#[cfg(feature = "tokio")]
mod idling;
mod interfering;
mod invalidating;
#[cfg(feature = "tokio")]
mod model;
mod player;
mod random;
mod reporting;
mod runtimes;
#[cfg(feature = "tokio")]
mod staying;
mod switching;
mod tying;
mod unattended;
