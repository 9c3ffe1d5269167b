//! The futures that wait for a resource to be idle. They have no place in the lock.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::sync::Arc;
use std::time::Duration;

use super::effects::{AlarmFor, Effects};
use super::sleepers::{Executor, ExecutorId, Sleepers};
use crate::platform::alarm::Alarm;
use crate::platform::clock::{HAS_CLOCK, Instant};
use crate::platform::sync::AtomicBool;
use crate::platform::sync::Ordering::Relaxed;

/// A watcher that waits for the holders also looks again after this long, or after its idle time
/// if that is longer. An exit takes no fence, so one that overlaps a watcher's first poll may miss it.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// What the watchers share with the guards, which take no mutex unless there is a watcher.
pub(super) struct ExitFlags {
    is_watched: AtomicBool,
    /// A guard has begun to leave since the watchers' time was last restarted.
    has_exit: AtomicBool,
}

impl ExitFlags {
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed)
    }

    /// Called before leaving, so that the lock shows it to a watcher that enters after the exit, and
    /// before the guard's thread has taken the mutex to restart the time.
    pub(super) fn announce_exit(&self) {
        if !self.has_exit.load(Relaxed) {
            self.has_exit.swap(true, Relaxed);
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum WaitsFor {
    /// There is a request, a switch, a stay or an exclusive guard, or nothing to unload.
    Machine,
    Holders,
    /// This much of its idle time is left.
    Time(Duration),
}

struct Watcher {
    idle_for: Duration,
    since: Instant,
    waits_for: WaitsFor,
    alarm: Option<(ExecutorId, Alarm)>,
}

pub(super) struct Watchers {
    by_number: BTreeMap<u64, Watcher>,
    pub(super) flags: Arc<ExitFlags>,
}

impl Watchers {
    pub(super) fn new() -> Self {
        let [is_watched, has_exit] = [false; 2].map(AtomicBool::new);
        Watchers { by_number: BTreeMap::new(), flags: Arc::new(ExitFlags { is_watched, has_exit }) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_number.is_empty()
    }

    pub(super) fn insert(&mut self, number: u64, idle_for: Duration) {
        let (since, waits_for) = (Instant::now(), WaitsFor::Machine);
        self.by_number.insert(number, Watcher { idle_for, since, waits_for, alarm: None });
        self.flags.is_watched.store(true, Relaxed);
    }

    pub(super) fn remove<S>(&mut self, number: u64, effects: &mut Effects<S>) {
        effects.drop_later(self.by_number.remove(&number).and_then(|watcher| watcher.alarm));
        self.flags.is_watched.store(!self.is_empty(), Relaxed);
    }

    /// Somebody was inside or waiting until now.
    pub(super) fn restart_time(&mut self) {
        if !self.is_empty() {
            self.flags.has_exit.swap(false, Relaxed);
            let now = Instant::now();
            self.by_number.values_mut().for_each(|watcher| watcher.since = now);
        }
    }

    /// How much longer a resource that is idle now has to stay so.
    pub(super) fn remaining(&mut self, number: u64) -> Duration {
        if self.flags.has_exit.load(Relaxed) {
            self.restart_time();
        }
        let watcher = self.get(number);
        // It may have been restarted on another runtime's paused clock, which ran ahead.
        watcher.since = watcher.since.min(Instant::now());
        watcher.idle_for.saturating_sub(watcher.since.elapsed())
    }

    /// Notes what the watcher waits for. An alarm that is set already is early enough, and is kept.
    pub(super) fn wait<S>(
        &mut self,
        number: u64,
        waits_for: WaitsFor,
        executor: &Executor,
        effects: &mut Effects<S>,
    ) {
        let watcher = self.get(number);
        let delay = match waits_for {
            WaitsFor::Machine => None,
            WaitsFor::Holders => HAS_CLOCK.then(|| watcher.idle_for.max(LOOK_AGAIN)),
            WaitsFor::Time(remaining) => Some(remaining),
        };
        let is_unchanged = discriminant(&waits_for) == discriminant(&watcher.waits_for);
        effects.drop_later(watcher.alarm.take_if(|(id, _)| *id != executor.id() || !is_unchanged));
        watcher.waits_for = waits_for;
        if let (Some(delay), None) = (delay, &watcher.alarm) {
            let alarm =
                effects.set_alarm(executor.timer_runtime(), delay, AlarmFor::Watcher(number));
            watcher.alarm = Some((executor.id(), alarm));
        }
    }

    /// For a resource that is not at rest. The last to leave may then be a request and not a guard,
    /// so the watchers are woken when it is at rest again.
    pub(super) fn stop_waiting_for_holders(&mut self) {
        for watcher in self.by_number.values_mut().filter(|it| it.waits_for == WaitsFor::Holders) {
            watcher.waits_for = WaitsFor::Machine;
        }
    }

    pub(super) fn on_alarm<S>(
        &mut self,
        number: u64,
        sleepers: &mut Sleepers,
        effects: &mut Effects<S>,
    ) {
        effects
            .drop_later(self.by_number.get_mut(&number).and_then(|watcher| watcher.alarm.take()));
        sleepers.wake(number, effects);
    }

    pub(super) fn wake_if<S>(
        &self,
        test: impl Fn(WaitsFor) -> bool,
        sleepers: &mut Sleepers,
        effects: &mut Effects<S>,
    ) {
        for (number, _) in self.by_number.iter().filter(|(_, watcher)| test(watcher.waits_for)) {
            sleepers.wake(*number, effects);
        }
    }

    fn get(&mut self, number: u64) -> &mut Watcher {
        self.by_number.get_mut(&number).expect("the watcher is waiting")
    }
}
