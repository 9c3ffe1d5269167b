//! The durations that a resource is configured with, and the countdown of one of them.

use std::time::Duration;

use super::effects::{AlarmFor, Effects};
use crate::platform::alarm::Alarm;
use crate::platform::clock::Instant;
use crate::platform::runtime::Runtime;

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub(super) min_stay: Duration,
    pub(crate) cancel_after: Option<Duration>,
}

#[cfg(feature = "tokio")]
#[track_caller]
pub(super) const fn assert_can_measure(duration: Duration) {
    assert!(
        crate::platform::clock::HAS_CLOCK || duration.is_zero(),
        "a stay, a grace period or an idle time needs a clock, and this target has none"
    );
}

/// A stay, or the time for which a switch may be unwanted. It ends when any of its alarms goes off,
/// or when a request finds that the time has passed.
pub(super) struct Timer {
    /// Tells its alarms from those of an earlier timer.
    pub(super) number: u64,
    since: Instant,
    length: Duration,
}

impl Timer {
    pub(super) fn start(number: u64, length: Duration) -> Self {
        Timer { number, since: Instant::now(), length }
    }

    pub(super) fn is_due(&self) -> bool {
        self.since.elapsed() >= self.length
    }

    pub(super) fn set_alarm<S>(
        &mut self,
        runtime: Option<&Runtime>,
        effects: &mut Effects<S>,
    ) -> Alarm {
        // It may have begun on another runtime's paused clock, which ran ahead.
        self.since = self.since.min(Instant::now());
        let remaining = self.length.saturating_sub(self.since.elapsed());
        effects.set_alarm(runtime, remaining, AlarmFor::Timer(self.number))
    }
}
