//! What a transition leaves to be done once the mutex has been released.
//!
//! Anything whose drop can run foreign code is moved in here, and never dropped under the mutex.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::job::Job;
use super::session::{Holder, Key, Place, Session};
use crate::platform::alarm::{Alarm, UnstartedAlarm};
use crate::platform::runtime::Runtime;
use crate::platform::trace::SwitchOutcome;

/// The fields are in the order in which they are carried out.
pub(super) struct Effects<S> {
    /// A task to spawn for the attempt with this number.
    pub(super) task: Option<(Runtime, u64)>,
    pub(super) alarms: Vec<(UnstartedAlarm, AlarmFor)>,
    pub(super) report: Option<(SwitchOutcome, Duration)>,
    /// Requests' places to give up. That comes before the wakes, so that a task which is told of a
    /// failure finds the lock free.
    pub(super) places: Vec<Place<S>>,
    /// The resource's own place. It is apart from the others so that `try_enter` allocates nothing.
    pub(super) own_place: Option<Holder<S>>,
    pub(super) wakes: Vec<Waker>,
    /// A cancelled switch, whose last poll drops it.
    pub(super) last_poll: Option<SwitchPoll>,
    pub(super) sessions: Vec<Arc<Session<S>>>,
    pub(super) others: Vec<Box<dyn Send>>,
}

#[derive(Clone, Copy)]
pub(super) enum AlarmFor {
    /// The timer with this number.
    Timer(u64),
    /// The watcher with this number.
    Watcher(u64),
}

/// The switch, taken out of the machine to be polled once.
#[must_use]
pub(super) struct SwitchPoll {
    pub(super) job: Job,
    pub(super) attempt: u64,
    /// The runtime that the switch belongs to, if it has one.
    pub(super) runtime: Option<Runtime>,
}

impl<S> Effects<S> {
    pub(super) fn new() -> Self {
        Effects {
            task: None,
            alarms: Vec::new(),
            report: None,
            places: Vec::new(),
            own_place: None,
            wakes: Vec::new(),
            last_poll: None,
            sessions: Vec::new(),
            others: Vec::new(),
        }
    }

    pub(super) fn set_alarm(
        &mut self,
        runtime: Option<&Runtime>,
        delay: Duration,
        purpose: AlarmFor,
    ) -> Alarm {
        let (alarm, unstarted) = Alarm::new(runtime.cloned(), delay);
        self.alarms.push((unstarted, purpose));
        alarm
    }

    pub(super) fn leave(&mut self, holder: Holder<S>) {
        self.places.extend(self.own_place.replace(holder).map(Place::Inside));
    }

    pub(super) fn drop_key(&mut self, key: Option<Key<S>>) {
        self.sessions.extend(key.map(|key| key.session));
    }

    pub(super) fn drop_later(&mut self, value: Option<impl Send + 'static>) {
        self.others.extend(value.map(|value| Box::new(value) as Box<dyn Send>));
    }
}
