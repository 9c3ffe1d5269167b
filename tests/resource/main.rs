//! `Resource`, on a paused clock.

mod cancelling;
#[path = "../common/mod.rs"]
mod common;
mod failing;
mod foreign;
mod player;
mod random;
#[cfg(feature = "tokio")]
mod staying;
mod switching;
mod tying;
