//! The wakers of the futures that wait for a resource, sorted by the executor that last polled them.
//!
//! An executor can stop while others go on: a runtime may be blocked, or kept but no longer run.
//! So each executor that has a sleeper gets its own alarm, and its own wake when the switch needs
//! a poll. That costs O(1) for each executor, however many futures wait on it.

use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use super::effects::Effects;
use super::timer::Timer;
use crate::platform::alarm::Alarm;
use crate::platform::runtime::{Runtime, RuntimeId};

/// Where a future is being polled.
pub(super) struct Executor {
    pub(super) runtime: Option<Runtime>,
    /// Whether the caller blocks its thread, and with it perhaps that runtime.
    pub(super) blocks: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ExecutorId {
    Runtime(RuntimeId),
    /// All callers of the blocking forms.
    Blocking,
    /// All executors that are not tokio's.
    Other,
}

impl Executor {
    pub(super) fn id(&self) -> ExecutorId {
        match &self.runtime {
            _ if self.blocks => ExecutorId::Blocking,
            Some(runtime) => ExecutorId::Runtime(runtime.id()),
            None => ExecutorId::Other,
        }
    }

    /// The runtime whose timer can be relied on while the caller waits.
    pub(super) fn timer_runtime(&self) -> Option<&Runtime> {
        self.runtime.as_ref().filter(|_| !self.blocks)
    }
}

struct OnExecutor {
    id: ExecutorId,
    timer_runtime: Option<Runtime>,
    /// By the request's number. A wake takes the waker out.
    wakers: BTreeMap<u64, Waker>,
    last_polled: u64,
    /// With the number of its timer.
    alarm: Option<(u64, Alarm)>,
}

#[derive(Default)]
pub(super) struct Sleepers(Vec<OnExecutor>);

impl Sleepers {
    /// For a request that has no waker here.
    pub(super) fn insert(&mut self, request: u64, executor: &Executor, waker: Waker) {
        let id = executor.id();
        let at = self.0.iter().position(|on| on.id == id).unwrap_or_else(|| {
            let (timer_runtime, wakers) = (executor.timer_runtime().cloned(), BTreeMap::new());
            self.0.push(OnExecutor { id, timer_runtime, wakers, last_polled: 0, alarm: None });
            self.0.len() - 1
        });
        self.0[at].wakers.insert(request, waker);
        self.0[at].last_polled = request;
    }

    #[must_use]
    pub(super) fn remove(&mut self, request: u64) -> Option<Waker> {
        self.0.iter_mut().find_map(|on| on.wakers.remove(&request))
    }

    pub(super) fn wake<S>(&mut self, request: u64, effects: &mut Effects<S>) {
        effects.wakes.extend(self.remove(request));
    }

    pub(super) fn wake_all_outside<S>(
        &mut self,
        runtime: Option<RuntimeId>,
        effects: &mut Effects<S>,
    ) {
        let spared = runtime.map(ExecutorId::Runtime);
        for on in self.0.iter_mut().filter(|on| Some(on.id) != spared) {
            effects.wakes.extend(mem::take(&mut on.wakers).into_values());
        }
    }

    /// Chooses the one that was polled last, which is the likeliest to be polled again.
    pub(super) fn wake_one_on_each_executor<S>(&mut self, effects: &mut Effects<S>) {
        for OnExecutor { wakers, last_polled, .. } in &mut self.0 {
            let waker = wakers.remove(last_polled).or_else(|| Some(wakers.pop_last()?.1));
            effects.wakes.extend(waker);
        }
    }

    /// Gives each executor that has a sleeper an alarm for `timer`, and cancels any other alarm.
    pub(super) fn set_alarms<S>(
        &mut self,
        mut timer: Option<&mut Timer>,
        effects: &mut Effects<S>,
    ) {
        let number = timer.as_ref().map(|timer| timer.number);
        for on in &mut self.0 {
            effects.drop_later(on.alarm.take_if(|(theirs, _)| Some(*theirs) != number));
            if let (Some(timer), None, false) = (&mut timer, &on.alarm, on.wakers.is_empty()) {
                let alarm = timer.set_alarm(on.timer_runtime.as_ref(), effects);
                on.alarm = Some((timer.number, alarm));
            }
        }
    }

    /// Called when a poll or a drop ends, and not before, so that a poll keeps its executor's alarm.
    pub(super) fn forget_unused_executors<S>(&mut self, effects: &mut Effects<S>) {
        while let Some(at) = self.0.iter().position(|on| on.wakers.is_empty()) {
            effects.drop_later(Some(self.0.swap_remove(at)));
        }
    }
}
