//! Work that a resource has no task of its own for: driving a switch, and ending a stay.
//!
//! Each is done by one waiter. If that one is dropped, it puts the work back and wakes another.

use std::mem;
use std::sync::Arc;
use std::task::Poll;

use event_listener::IntoNotification;

use super::Resource;
use super::state::{Phase, Value};
use super::switch::{Finished, Job, Panic};
use crate::clock::{Instant, Timer};
use crate::trace;

enum Chore<'a, S, T> {
    Drive(Driver<'a, S, T>),
    Watch(Watch<'a, S, T>),
}

/// The right and the duty to poll the switch.
pub(super) struct Driver<'a, S, T> {
    resource: &'a Resource<S, T>,
    job: Option<Job<T>>,
}

/// The duty to end a stay on time.
struct Watch<'a, S, T> {
    resource: &'a Resource<S, T>,
    since: Instant,
    /// The count of switches, which tells this stay from a later one.
    switches: u64,
}

impl<S, T> Resource<S, T> {
    /// Waits for a chore and does it. Returns the panic of a switch that it drove, if any.
    pub(super) async fn do_a_chore(&self, timer: Timer) -> Option<Panic> {
        loop {
            let offered = self.chores.listen();
            match self.take_chore() {
                None => offered.await,
                Some(chore) => {
                    // An offer that came meanwhile goes to the next listener.
                    drop(offered);
                    return match chore {
                        Chore::Drive(driver) => driver.drive().await,
                        Chore::Watch(watch) => {
                            watch.keep(timer).await;
                            None
                        }
                    };
                }
            }
        }
    }

    fn take_chore(&self) -> Option<Chore<'_, S, T>> {
        let mut state = self.state();
        let switches = state.stats.switches;
        match &mut state.phase {
            Phase::Switching { job, .. } => Some(Chore::Drive(Driver::new(self, job.take()?))),
            Phase::Staying { since, watched: watched @ false, .. } => {
                *watched = true;
                Some(Chore::Watch(Watch { resource: self, since: *since, switches }))
            }
            _ => None,
        }
    }

    /// Wakes one more waiter. One that is dropped before it has looked passes the wake on.
    fn offer_chore(&self) {
        self.chores.notify(1.additional());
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

    fn end_switch(&self, Finished { value, result, panic }: Finished<T>) -> Option<Panic> {
        let mut state = self.state();
        let Phase::Switching { seat, since, attempt, .. } =
            mem::replace(&mut state.phase, Phase::Settled)
        else {
            unreachable!("only its driver ends a switch")
        };
        let (session, duration) = (Arc::clone(seat.session()), since.elapsed());
        let succeeded = result.is_ok();
        let stays = succeeded && !self.min_stay.is_zero();
        state.value = Value::Home(value);
        state.stats.time_switching += duration;
        if let Err(failure) = &result {
            state.stats.failures += 1;
            state.failed = Some((session, failure.clone()));
        } else {
            state.stats.switches += 1;
            state.loaded = Some(session);
        }
        if stays {
            let seat = seat.clone();
            state.phase = Phase::Staying { seat, since: Instant::now(), watched: false };
        }
        drop(state);

        attempt.result.get_or_init(|| result);
        attempt.ended.notify(usize::MAX);
        if stays {
            self.offer_chore();
        }
        drop(seat);
        trace::switched(duration, succeeded);
        panic
    }
}

impl<'a, S, T> Driver<'a, S, T> {
    pub(super) fn new(resource: &'a Resource<S, T>, job: Job<T>) -> Self {
        Driver { resource, job: Some(job) }
    }

    /// Returns the switch's panic, if any.
    pub(super) async fn drive(mut self) -> Option<Panic> {
        let poll = |cx: &mut std::task::Context<'_>| {
            self.job.as_mut().map_or(Poll::Pending, |job| job.as_mut().poll(cx))
        };
        let finished = std::future::poll_fn(poll).await;
        self.job = None;
        self.resource.end_switch(finished)
    }
}

impl<S, T> Drop for Driver<'_, S, T> {
    fn drop(&mut self) {
        if let Some(unfinished) = self.job.take() {
            if let Phase::Switching { job, .. } = &mut self.resource.state().phase {
                *job = Some(unfinished);
            }
            self.resource.offer_chore();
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
                self.resource.offer_chore();
            }
        }
    }
}
