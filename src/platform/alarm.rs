//! A callback that runs after a delay, without anybody having to poll for it.
//!
//! An alarm waits in a task of the runtime that it was set for, so that a paused clock applies. It
//! waits in a thread if there is no runtime, or once that runtime ends or turns out to have no
//! timer. Either way it listens to one `Event`, which cancels it. Only our own task or thread ever
//! listens, so no user's waker runs under event-listener's mutex.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use event_listener::{Event, EventListener};

use super::runtime::Runtime;

/// An alarm this far ahead is not set at all, since adding it to a clock could overflow.
const NEVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// Dropping it cancels the alarm, and ends its task or thread.
pub(crate) struct Alarm(Event);

/// The other end of an [`Alarm`]. It is separate so that an alarm can be made under a mutex, and
/// started outside it.
#[must_use]
pub(crate) struct UnstartedAlarm {
    runtime: Option<Runtime>,
    delay: Duration,
    cancelled: EventListener,
}

type Callback = Box<dyn FnOnce() + Send>;

impl Alarm {
    pub(crate) fn new(runtime: Option<Runtime>, delay: Duration) -> (Self, UnstartedAlarm) {
        let event = Event::new();
        let cancelled = event.listen();
        (Alarm(event), UnstartedAlarm { runtime, delay, cancelled })
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.0.notify(1);
    }
}

impl UnstartedAlarm {
    pub(crate) fn start(self, callback: Callback) {
        match self.runtime {
            _ if self.delay >= NEVER => {}
            #[cfg(feature = "tokio")]
            Some(runtime) => wait_in_task(&runtime, self.delay, self.cancelled, callback),
            _ => wait_in_thread(self.delay, self.cancelled, callback),
        }
    }
}

#[cfg(feature = "tokio")]
fn wait_in_task(runtime: &Runtime, delay: Duration, cancelled: EventListener, callback: Callback) {
    use super::clock::Instant;

    /// Moves the wait to a thread if the task is dropped before its end.
    struct Waiting {
        since: Instant,
        delay: Duration,
        unfinished: Option<(EventListener, Callback)>,
    }

    impl Waiting {
        fn remaining(&self) -> Duration {
            self.delay.saturating_sub(self.since.elapsed())
        }

        async fn run(mut self) {
            let remaining = self.remaining();
            let Some((cancelled, _)) = &mut self.unfinished else { return };
            let is_due = tokio::time::timeout(remaining, cancelled).await.is_err();
            if let (Some((_, callback)), true) = (self.unfinished.take(), is_due) {
                callback();
            }
        }
    }

    impl Drop for Waiting {
        fn drop(&mut self) {
            if let Some((cancelled, callback)) = self.unfinished.take() {
                wait_in_thread(self.remaining(), cancelled, callback);
            }
        }
    }

    let since = runtime.enter(Instant::now);
    runtime.spawn(Waiting { since, delay, unfinished: Some((cancelled, callback)) }.run());
}

fn wait_in_thread(delay: Duration, mut cancelled: EventListener, callback: Callback) {
    // Only saves a thread. A runtime that ends can drop many tasks whose alarms were cancelled.
    if has_fired(&mut cancelled) {
        return;
    }
    let wait = move || {
        #[cfg(not(target_family = "wasm"))]
        let is_due = event_listener::Listener::wait_timeout(cancelled, delay).is_none();
        // event-listener has no blocking wait on these targets.
        #[cfg(target_family = "wasm")]
        let is_due = {
            thread::sleep(delay);
            !has_fired(&mut cancelled)
        };
        if is_due {
            callback();
        }
    };
    let thread = thread::Builder::new().name("async-gme alarm".into());
    thread.spawn(wait).expect("outside a tokio runtime, a resource needs a thread for its timer");
}

fn has_fired(listener: &mut EventListener) -> bool {
    Pin::new(listener).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}
