//! Work that a resource has no task of its own for: driving a switch, and ending a stay.
//!
//! Each is done by one waiter. If that one is dropped, it puts the work back and wakes another.

use std::future::poll_fn;
use std::mem;
use std::sync::{Arc, MutexGuard};
use std::task::{Context, Poll};
use std::time::Duration;

use super::Resource;
use super::bell::Bell;
use super::state::{Phase, State, Switching, Value};
use super::switch::{Finished, Job, Panic};
use crate::platform::clock::{Instant, Timer};
use crate::platform::foreign::discard;
use crate::platform::reentry::while_serving;
use crate::platform::trace;

enum Chore<'a, S, T> {
    Drive(Driver<'a, S, T>),
    Watch(Watch<'a, S, T>),
}

/// The right and the duty to poll the switch.
pub(super) struct Driver<'a, S, T> {
    resource: &'a Resource<S, T>,
    job: Option<Job<T>>,
    since: Instant,
}

/// The duty to end a stay on time.
struct Watch<'a, S, T> {
    resource: &'a Resource<S, T>,
    since: Instant,
    /// The count of switches, which tells this stay from a later one.
    switches: u64,
}

impl<S, T> Resource<S, T> {
    fn chores(&self) -> &Bell {
        self.chores.get_or_init(Bell::default)
    }

    /// For a request in line: waits for a chore and does it.
    pub(super) async fn do_a_chore(&self, timer: Timer) {
        loop {
            let offered = self.chores().listen();
            let Some(chore) = self.take_chore() else {
                offered.await;
                continue;
            };
            // An offer that came meanwhile goes to the next listener.
            drop(offered);
            return match chore {
                Chore::Drive(driver) => discard(driver.drive().await),
                Chore::Watch(watch) => watch.keep(timer).await,
            };
        }
    }

    fn take_chore(&self) -> Option<Chore<'_, S, T>> {
        let mut state = self.state();
        let switches = state.stats.switches;
        match &mut state.phase {
            Phase::Switching(Switching { job, members: 0, .. }) => {
                Some(Chore::Drive(Driver::new(self, job.take()?)))
            }
            Phase::Staying { since, watched: watched @ false, .. } => {
                *watched = true;
                // The stay may have begun on another runtime's paused clock, which ran ahead.
                *since = Instant::now().min(*since);
                Some(Chore::Watch(Watch { resource: self, since: *since, switches }))
            }
            _ => None,
        }
    }

    /// If the switch has no driver, wakes one of its members, or failing those one in line.
    pub(super) fn offer_switch(&self, state: MutexGuard<'_, State<S, T>>) {
        if let Phase::Switching(Switching { job: Some(_), members, attempt, .. }) = &state.phase {
            let attempt = (*members > 0).then(|| Arc::clone(attempt));
            drop(state);
            attempt.as_ref().map_or(self.chores(), |attempt| &attempt.bell).ring_one();
        }
    }

    /// Ends the stay, if there is one and `is_over` says so of its start and its number.
    pub(super) fn end_stay_if(&self, is_over: impl FnOnce(Instant, u64) -> bool) {
        let mut state = self.state();
        if matches!(state.phase, Phase::Staying { since, .. } if is_over(since, state.stats.switches))
        {
            let stay = mem::replace(&mut state.phase, Phase::Settled);
            // Leaving wakes others, so it comes after the mutex.
            drop(state);
            drop(stay);
        }
    }

    /// Returns the panic that its driver is to continue, if any.
    fn end_switch(&self, finished: Finished<T>, last_drive: Duration) -> Option<Panic> {
        let Finished { value, mut result, mut panic } = finished;
        let mut state = self.state();
        let Phase::Switching(Switching { seat, attempt, earlier_drives, .. }) =
            mem::replace(&mut state.phase, Phase::Settled)
        else {
            unreachable!("only its driver ends a switch")
        };
        let duration = earlier_drives.unwrap_or_default() + last_drive;
        let succeeded = result.is_ok();
        let stays = succeeded && !self.min_stay.is_zero();
        state.value = Value::Home(value);
        state.stats.time_switching += duration;
        *if succeeded { &mut state.stats.switches } else { &mut state.stats.failures } += 1;
        // A switch that has changed hands may panic for that very reason, as tokio's timers do
        // once their runtime has gone. Its members are not to blame, and begin a new one.
        let excused = panic.take_if(|_| earlier_drives.is_some());
        match &result {
            Ok(()) => state.loaded = Some(Arc::clone(seat.session())),
            Err(_) if excused.is_some() => result = Ok(()),
            Err(failure) => state.failed = Some((Arc::clone(seat.session()), failure.clone())),
        }
        if stays {
            let seat = seat.clone();
            state.phase = Phase::Staying { seat, since: Instant::now(), watched: false };
        }
        drop(state);

        attempt.result.get_or_init(|| result);
        attempt.bell.ring_all();
        if stays {
            self.chores().ring_one();
        }
        drop(seat);
        discard(excused);
        trace::switched(duration, succeeded);
        panic
    }
}

impl<'a, S, T> Driver<'a, S, T> {
    pub(super) fn new(resource: &'a Resource<S, T>, job: Job<T>) -> Self {
        Driver { resource, job: Some(job), since: Instant::now() }
    }

    /// Returns the switch's panic, if this driver began it.
    pub(super) async fn drive(mut self) -> Option<Panic> {
        let Driver { resource, job, .. } = &mut self;
        let poll = |cx: &mut Context<'_>| {
            while_serving(*resource, || {
                job.as_mut().map_or(Poll::Pending, |job| job.as_mut().poll(cx))
            })
        };
        let finished = poll_fn(poll).await;
        self.job = None;
        self.resource.end_switch(finished, self.since.elapsed())
    }
}

impl<S, T> Drop for Driver<'_, S, T> {
    fn drop(&mut self) {
        if let Some(unfinished) = self.job.take() {
            let mut state = self.resource.state();
            if let Phase::Switching(Switching { job, earlier_drives, .. }) = &mut state.phase {
                *job = Some(unfinished);
                *earlier_drives.get_or_insert_default() += self.since.elapsed();
            }
            self.resource.offer_switch(state);
        }
    }
}

impl<S, T> Watch<'_, S, T> {
    async fn keep(self, timer: Timer) {
        timer.sleep(self.resource.min_stay.saturating_sub(self.since.elapsed())).await;
        self.resource.end_stay_if(|_, switches| switches == self.switches);
    }
}

impl<S, T> Drop for Watch<'_, S, T> {
    fn drop(&mut self) {
        let mut state = self.resource.state();
        if state.stats.switches == self.switches {
            if let Phase::Staying { watched, .. } = &mut state.phase {
                *watched = false;
                drop(state);
                self.resource.chores().ring_one();
            }
        }
    }
}
