//! Checks the crate where there is neither a clock nor a second thread. `host.mjs` calls every
//! exported function whose name starts with `check_`.

#[cfg(feature = "tracing")]
mod events;
mod host;
mod lock;
mod player;
mod resource;
mod task;
