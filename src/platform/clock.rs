//! Time: tokio's where it is available, so that a paused clock applies.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use event_listener::Event;
#[cfg(not(feature = "tokio"))]
use std::time::Instant as Reading;
#[cfg(feature = "tokio")]
use tokio::time::Instant as Reading;

/// Whether the target has a clock. Where it has none, asking std for the time panics.
pub(crate) const HAS_CLOCK: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));

/// A moment in time. On a target without a clock, no time ever passes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(Option<Reading>);

impl Instant {
    pub(crate) fn now() -> Self {
        Instant(HAS_CLOCK.then(Reading::now))
    }

    pub(crate) fn elapsed(self) -> Duration {
        self.0.map_or(Duration::ZERO, |reading| reading.elapsed())
    }
}

/// What a caller can sleep on.
#[derive(Clone, Copy)]
pub(crate) enum Timer {
    /// The current tokio runtime's, or a thread if there is none.
    Runtime,
    /// A thread, since the caller may be blocking the very runtime that it is in.
    Thread,
}

impl Timer {
    pub(crate) async fn sleep(self, duration: Duration) {
        #[cfg(feature = "tokio")]
        if matches!(self, Timer::Runtime) && tokio::runtime::Handle::try_current().is_ok() {
            return tokio::time::sleep(duration).await;
        }
        // Dropping the sender, with this future, ends the thread early.
        let (_cancel, cancelled) = mpsc::channel::<()>();
        let alarm = Event::new();
        let rung = alarm.listen();
        thread::spawn(move || {
            let _ = cancelled.recv_timeout(duration);
            alarm.notify(1);
        });
        rung.await;
    }
}
