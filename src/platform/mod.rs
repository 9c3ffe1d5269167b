//! What comes from outside: atomics, the clock, tokio's budget, tracing and calls into foreign code.

pub(crate) mod budget;
pub(crate) mod clock;
pub(crate) mod duty;
pub(crate) mod foreign;
pub(crate) mod sync;
pub(crate) mod trace;
