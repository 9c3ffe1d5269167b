//! Time: tokio's where it is available, so that a paused clock applies.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;
#[cfg(not(feature = "tokio"))]
pub(crate) use std::time::Instant;

use event_listener::Event;
#[cfg(feature = "tokio")]
pub(crate) use tokio::time::Instant;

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
