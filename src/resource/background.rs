//! What calls a resource without being one of its callers: the switch's waker, its task and alarms.
//!
//! They hold the resource weakly, so they keep neither it nor its value alive.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::{Poll, Wake, Waker};

use super::effects::AlarmFor;
use crate::platform::alarm::UnstartedAlarm;
use crate::platform::runtime::Runtime;

/// A resource without its type. That lets a guard's `Drop`, which has no bounds, start a task.
pub(super) trait Callbacks: Send + Sync {
    fn on_switch_woken(&self, attempt: u64);
    /// Ready when the attempt has ended.
    fn on_task_polled(&self, attempt: u64, waker: &Waker) -> Poll<()>;
    fn on_task_dropped(&self, attempt: u64);
    fn on_alarm(&self, alarm: AlarmFor);
}

pub(super) struct Background(pub(super) Weak<dyn Callbacks>);

struct SwitchWaker {
    resource: Weak<dyn Callbacks>,
    attempt: u64,
}

/// If this is dropped while the attempt is under way, its runtime has ended.
struct SwitchTask {
    resource: Weak<dyn Callbacks>,
    attempt: u64,
}

impl Background {
    pub(super) fn switch_waker(&self, attempt: u64) -> Waker {
        Arc::new(SwitchWaker { resource: self.0.clone(), attempt }).into()
    }

    pub(super) fn spawn_task(&self, runtime: &Runtime, attempt: u64) {
        let task = SwitchTask { resource: self.0.clone(), attempt };
        runtime.spawn(poll_fn(move |cx| task.poll(cx.waker())));
    }

    pub(super) fn start_alarm(&self, alarm: UnstartedAlarm, purpose: AlarmFor) {
        let resource = self.0.clone();
        alarm.start(Box::new(move || {
            if let Some(resource) = resource.upgrade() {
                resource.on_alarm(purpose);
            }
        }));
    }
}

impl Wake for SwitchWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(resource) = self.resource.upgrade() {
            resource.on_switch_woken(self.attempt);
        }
    }
}

impl SwitchTask {
    fn poll(&self, waker: &Waker) -> Poll<()> {
        let resource = self.resource.upgrade();
        resource.map_or(Poll::Ready(()), |resource| resource.on_task_polled(self.attempt, waker))
    }
}

impl Drop for SwitchTask {
    fn drop(&mut self) {
        if let Some(resource) = self.resource.upgrade() {
            resource.on_task_dropped(self.attempt);
        }
    }
}
